#' Plots
#'
#' `autoplot()` returns a ggplot, and `plot()` draws it. Both need the ggplot2 package. A result
#' with a `response`, `category` or `indicator` column gives each its own panel and scale.
#'
#' * **Intervals** are drawn in order of their estimates, with a cross at each direct estimate.
#'   Contrasts get a line at zero. Several types of interval, as from [pb_compare()], each have a
#'   colour. Above 100 rows, the targets are not named and their intervals form a band. Several
#'   types are then compared by their lengths.
#' * **Groups within areas**, such as sex and age, each get a panel, up to 24 panels.
#' * **Estimates over time** are drawn as a line with a band, in a panel for each of up to 100
#'   areas. `labels` chooses among the areas. The time is an identifier that is a date, or that is
#'   named `year`, `time`, `date`, `period`, `quarter`, `month` or `wave`.
#' * **Ranks** are drawn with their confidence sets. If the result has `p_top`, each set is coloured
#'   by it, from grey at 0 to dark brown at 1.
#' * **Tests** show each estimate and its null value. The colour says whether the null is rejected.
#' * **A fit** gives a normal quantile plot of its standardised residuals, and a plot of them
#'   against the fitted regression \eqn{x'\hat\beta}, which should show no trend. With [estimated()]
#'   variances, a third panel has the raw and the smoothed variances against the sample size `n`.
#' * **Each `s()`** of a fit adds a panel with its curve and a pointwise 95% band, on the model's
#'   scale. A smooth of two variables has a curve for each quartile of the second.
#' * **`many()`** adds panels for its six most important covariates, in order. Importance is how
#'   much the fitted regression changes when the covariate's values are permuted. Each curve is a
#'   partial dependence: the covariate is set to one value in 60 of the sampled rows, and the linear
#'   and the nonlinear parts of `many()` are added and averaged over those rows. It is centred at 0.
#' * **A [pb_diagnose()] result** gives each check's p-value, coloured by its verdict. Checks are
#'   grouped by how a failure would affect the intervals. A check with no p-value has its verdict in
#'   words.
#' * **A [pb_validate()] result** gives each model's `rmse` with its interval, coloured by whether
#'   it is worse than the best. A cross marks the error that the model claims.
#' * **A `pb_boot`** gives a histogram of one target's pivot,
#'   \eqn{(T^* - \hat\mu^*) / \hat\sigma^*}, with the standard normal density. The pivot is a
#'   replicate's prediction error, divided by its estimated standard deviation.
#' * **A [pb_coverage()] result** gives each target's coverage against its mean length. A grey band
#'   shows the Monte Carlo error: if the interval has its nominal coverage, 95% of the points should
#'   be in it. For simultaneous intervals, compare the band with the line of the joint coverage.
#'
#' @section Maps:
#' An sf result gives two maps side by side. So does any result with `map = shapes`.
#'
#' | result | left map | right map |
#' | --- | --- | --- |
#' | intervals | the estimate | its `uncertainty` |
#' | ranks | the rank | `p_top`, or without that column the number of ranks in the set |
#' | tests | the estimate | whether the null is rejected, and on which side |
#'
#' Maps need the patchwork package, whose `&` adds a theme or a layer to both. Each type of interval
#' has a panel. If an area has several rows, such as years or ages, each of those has a panel too.
#' Changes and other contrasts are white at zero, brown below it and blue above.
#'
#' The rows of `map` are matched to the result by the columns that have the identifiers' names. A
#' column of `map` such as `year` is used only if `map` has an area's shapes for several years.
#'
#' You can filter a result, stack it with others or join it to its shapes, and still plot it. In a
#' join with any other table, put the result first. An sf table that is not a result goes to another
#' package's `autoplot()` method, if there is one.
#'
#' In three cases `plot()` is the sf package's own: if you give it sf's arguments, if you choose
#' columns as in `plot(result["upper"])`, and after sf or dplyr has changed the table. In the last
#' case, use `autoplot()` for the two maps. Without patchwork, `plot()` maps the estimates alone.
#'
#' @section Names:
#' A target's name is its identifiers, joined by `:`. If several rows have the same identifiers, as
#' do the days of subject 308 in `lme4::sleepstudy`, the row's number is added: `"308 (row 2)"`. To
#' get `"308:1"` instead, ask for the targets with `by = c(Subject, Days)`. A contrast with no name
#' and up to four terms is written out: `"Orange - Fresno"`. In `labels`, an area's name alone
#' stands for all its rows.
#'
#' @param object,x A result of [pb_interval()], [mspe_interval()], [pb_compare()], [pb_rank()],
#'   [pb_test()], [pb_fit()], [pb_boot()], [pb_diagnose()] or [pb_coverage()].
#' @param labels The targets to name: `TRUE` for all, `FALSE` for none, or a character vector of
#'   names. `NULL` names up to 100 rows of a chart, and a fit's extreme residuals. To read hundreds
#'   of names, save the plot with a height of about 3 mm for each.
#' @param map An sf table of the areas, which is matched to the result by its identifiers. Or `TRUE`
#'   for the result's own shapes, or `FALSE` for a chart. `NULL` maps a result that has shapes.
#' @param uncertainty A string: what the second map shows. `"length"` is that of the interval,
#'   `"se"` the standard error, and `"cv"` the coefficient of variation. Values more than three
#'   interquartile ranges above the third quartile all get the darkest colour. The title then gives
#'   that limit.
#' @param significance A number between 0 and 1: the p-value below which the null is rejected.
#' @param area The target to show: its name (a string) or its position (a whole number).
#' @param ... For `plot()`, passed to `autoplot()`, where it must be empty.
#' @return A ggplot, invisibly from `plot()`.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' plot(pb_interval(boot), labels = c("Orange", "Fresno"))
#' \donttest{
#' plot(pb_rank(boot, decreasing = TRUE))
#' plot(pb_test(boot, null = 700))
#' plot(boot, area = "Fresno")
#' plot(boot$fit)
#' plot(pb_diagnose(boot, B = 99))
#' }
#' @examplesIf all(vapply(c("ggplot2", "patchwork", "sf"), requireNamespace, TRUE, quietly = TRUE))
#' \donttest{
#' nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
#' plot(pb_interval(SID74 ~ offset(log(BIR74 / 1000)), nc, family = poisson, B = 200, seed = 1))
#' }
#' @name plots
NULL

# Okabe and Ito's colours, which stay distinct under colour blindness.
plot_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
pale_blue <- "#9CC7E0"

new_plot <- function(data, ...) {
  check_installed("ggplot2", "to draw plots")
  ggplot2::ggplot(data, ggplot2::aes(...)) +
    ggplot2::theme_minimal() +
    ggplot2::theme(
      legend.position = "bottom",
      legend.box = "vertical",
      legend.spacing.y = ggplot2::unit(0.2, "lines"),
      legend.margin = ggplot2::margin(),
      panel.grid.minor = ggplot2::element_blank(),
      strip.text.y = ggplot2::element_text(angle = 0),
      panel.spacing = ggplot2::unit(1, "lines")
    )
}

colour_scale <- function(groups, colours = plot_colours) {
  ggplot2::scale_colour_manual(
    NULL,
    values = stats::setNames(rep_len(colours, nlevels(groups)), levels(groups)),
    guide = ggplot2::guide_legend(
      order = 1,
      # A row of about 50 letters fits a narrow page. Each key takes the room of five.
      ncol = max(1, min(nlevels(groups), 50 %/% (5 + max(nchar(levels(groups)))))),
      override.aes = list(size = 2, alpha = 1)
    )
  )
}

point_size <- function(count) {
  if (count > 500) 0.5 else 1.5
}

in_order_seen <- function(values) {
  factor(values, unique(values))
}

# A result's identifiers come before its `first` column of its own.
result_ids <- function(object, first = "direct") {
  as.list(object)[seq_len(match(first, names(object)) - 1)]
}

# A result's `columns` as a plain table, with each row's `series`, `indicator`, `name`, `area` and
# unique `label`. `indicator` is its panel, by its `part_columns`. Rows with no `columns[1]` are
# left out.
plot_rows <- function(object, columns, series, first = "direct") {
  ids <- result_ids(object, first)
  data <- data.frame(
    as.list(object)[columns],
    series,
    row = seq_len(nrow(object)),
    row.names = NULL
  )
  parts <- parts_among(ids)
  data$indicator <- part_labels(ids[parts], nrow(data))
  ids[parts] <- NULL
  data$name <- if (length(ids) > 0) target_names(ids, object) else ""
  data$area <- area_names(ids)
  # A test's series are its verdicts, which share out one set of targets.
  copy <- if (inherits(object, "pb_tests")) data$indicator else list(data$indicator, data$series)
  data$label <- unsplit(lapply(split(data$name, copy), number_repeats), copy)
  data <- data[!is.na(data[[columns[1]]]), ]
  check_plot_columns(data, columns)
  data
}

has_indicators <- function(data) {
  any(data$indicator != "")
}

check_plot_columns <- function(object, columns) {
  lacking <- setdiff(columns, names(object))
  if (length(lacking) > 0 || nrow(object) == 0) {
    stop_pbsae(
      "argument",
      "There is nothing to plot.",
      x = if (length(lacking) > 0) "The table lacks {.var {lacking}}."
    )
  }
}

draw_plot <- function(x, ...) {
  check_installed("ggplot2", "to draw plots")
  plot <- ggplot2::autoplot(x, ...)
  print(plot)
  invisible(plot)
}

#' @rdname plots
#' @export
plot.pb_intervals <- draw_plot

#' @rdname plots
#' @export
plot.pb_fit <- draw_plot

#' @rdname plots
#' @export
plot.pb_boot <- draw_plot

#' @rdname plots
#' @export
plot.pb_coverage <- draw_plot

#' @rdname plots
#' @export
plot.pb_diagnosis <- draw_plot

#' @rdname plots
#' @export
plot.pb_ranks <- draw_plot

#' @rdname plots
#' @export
plot.pb_tests <- draw_plot

#' @rdname plots
#' @export
plot.pb_validation <- draw_plot
