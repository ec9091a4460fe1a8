# Plots that check a model or a method: residuals, pivots and coverage.

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_fit <- function(object, ..., labels = NULL) {
  check_dots(...)
  object <- upgrade(object)
  rows <- kind_of(object$spec)$residuals(object)
  used <- !is.na(rows$residual)
  residual <- rows$residual[used]
  variances <- variance_table(object$spec)
  panels <- c("Against normal quantiles", "Against the regression")
  curves <- shrunk_curves(object)
  others <- c(if (!is.null(variances)) "Sampling variances against n", unique(curves$panel))
  is_alone <- length(others) == 0
  if (!is_alone) {
    panels <- c(paste("Residuals", tolower(panels)), others)
  }
  panel <- function(at) factor(panels[at], panels)
  data <- data.frame(
    panel = panel(rep(1:2, each = length(residual))),
    y = residual,
    name = rows$label[used],
    label = number_repeats(rows$label, object$spec$table$row)[used],
    x = c(
      stats::qnorm(stats::ppoints(length(residual)))[rank(residual, ties.method = "first")],
      fitted_line(object, used)
    )
  )
  guides <- data.frame(panel = panel(1:2), slope = 1:0)
  size <- point_size(sum(used))
  named <- if (is.null(labels)) rep(is_extreme(residual), 2) else is_asked_for(data, labels)
  new_plot(data, x = .data$x, y = .data$y) +
    ggplot2::geom_abline(
      ggplot2::aes(intercept = 0, slope = .data$slope),
      guides,
      colour = "grey55"
    ) +
    ggplot2::geom_point(colour = plot_colours[1], size = size, alpha = 0.7) +
    (if (!is.null(variances)) variance_points(variances, panel(3), size)) +
    (if (!is.null(curves)) curve_layers(curves, panels)) +
    name_points(data, named, data$panel) +
    ggplot2::facet_wrap(
      "panel",
      scales = if (is_alone) "free_x" else "free",
      labeller = ggplot2::label_wrap_gen(if (is_alone) 40 else 20)
    ) +
    ggplot2::labs(x = NULL, y = if (is_alone) "Standardised residual")
}

# The three largest, and up to eight if they pass Bonferroni's bound, as summary()'s outliers do.
is_extreme <- function(residual) {
  place <- rank(-abs(residual), ties.method = "first")
  place <= 3 | (place <= 8 & 2 * stats::pnorm(-abs(residual)) * length(residual) < 0.05)
}

variance_points <- function(variances, panel, size) {
  kinds <- c("Raw variance", "Smoothed")
  data <- data.frame(
    panel,
    n = variances$n,
    variance = c(variances$raw, variances$smoothed),
    kind = rep(kinds, each = nrow(variances))
  )
  mapping <- ggplot2::aes(.data$n, .data$variance, colour = .data$kind, shape = .data$kind)
  list(
    ggplot2::geom_point(mapping, data[is.finite(data$n + data$variance), ], size = size),
    ggplot2::scale_colour_manual(
      NULL,
      values = stats::setNames(c("grey35", plot_colours[2]), kinds)
    ),
    ggplot2::scale_shape_manual(NULL, values = stats::setNames(c(4, 16), kinds))
  )
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_boot <- function(object, area = 1, ...) {
  check_dots(...)
  object <- upgrade(object)
  labels <- number_repeats(id_labels(described_ids(object$targets)))
  target <- if (rlang::is_string(area)) {
    # Pairwise contrasts spell a repeated name as "308.1", so that is understood too.
    codes <- make.unique(id_labels(object$targets$ids))
    match_labels(area, if (area %in% codes) codes else labels, "area", "argument")
  } else {
    check_whole(area, "area", 1, length(labels))
  }
  pivots <- joint_draws(object, target, "pivot")[, 1]
  reach <- max(4, quantile(abs(pivots), 0.99))
  grid <- seq(-reach, reach, length.out = 201)
  normal <- data.frame(pivot = grid, density = stats::dnorm(grid), law = factor("Standard normal"))
  # Bars are shares of all draws, so leaving the far tails out of view does not inflate them.
  width <- reach / 20
  bars <- data.frame(
    pivot = width * (-19.5:19.5),
    density = tabulate(ceiling(pivots[abs(pivots) < reach] / width) + 20, 40) /
      length(pivots) /
      width
  )
  new_plot(bars, x = .data$pivot, y = .data$density) +
    ggplot2::geom_col(ggplot2::aes(fill = "Bootstrap"), width = width, colour = "white") +
    ggplot2::geom_line(ggplot2::aes(colour = .data$law), normal) +
    ggplot2::scale_fill_manual(NULL, values = pale_blue) +
    ggplot2::scale_colour_manual(NULL, values = plot_colours[2]) +
    ggplot2::labs(x = paste("Pivot of", labels[target]), y = "Density")
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_coverage <- function(object, ..., labels = NULL) {
  check_dots(...)
  check_plot_columns(object, c("type", "method", "coverage", "length"))
  columns <- intersect(c("coverage", "length", "joint_coverage"), names(object))
  data <- plot_rows(object, columns, interval_words(object), first = "type")
  data$x <- data$length
  data$y <- 100 * data$coverage
  band <- coverage_band(attr(object, "level"), attr(object, "runs"))
  new_plot(data, x = .data$x, y = .data$y) +
    band$shade +
    ggplot2::geom_point(
      ggplot2::aes(colour = .data$series),
      size = point_size(nrow(data) / nlevels(data$series)),
      alpha = 0.7,
      show.legend = FALSE
    ) +
    band$lines +
    joint_coverage_lines(data) +
    name_points(data, is_asked_for(data, labels), data[c("series", "indicator")]) +
    colour_scale(data$series) +
    (if (has_indicators(data)) {
      ggplot2::facet_grid(series ~ indicator, scales = "free_x")
    } else {
      ggplot2::facet_grid(. ~ series)
    }) +
    ggplot2::labs(x = "Mean length", y = "Coverage (%)")
}

# Where chance puts 95% of the simulated coverages of an exact interval. Its `lines` go over the
# points, which may be dense enough to hide its `shade`. Some table verbs drop `level` and `runs`.
coverage_band <- function(level, runs) {
  if (is.null(level) || is.null(runs)) {
    return(NULL)
  }
  ends <- 100 * stats::qbinom(c(0.025, 0.975), runs, level) / runs
  name <- paste0("Monte Carlo band around ", 100 * level, "% (", format_count(runs), " runs)")
  list(
    shade = list(
      ggplot2::geom_rect(
        ggplot2::aes(xmin = -Inf, xmax = Inf, ymin = .data$low, ymax = .data$high, fill = !!name),
        data.frame(low = ends[1], high = ends[2]),
        inherit.aes = FALSE
      ),
      ggplot2::scale_fill_manual(NULL, values = "#00000020")
    ),
    lines = list(
      ggplot2::geom_hline(yintercept = ends, colour = "grey35", linewidth = 0.2),
      ggplot2::geom_hline(yintercept = 100 * level, colour = "grey20", linetype = "dashed")
    )
  )
}

joint_coverage_lines <- function(data) {
  if ("joint_coverage" %in% names(data)) {
    list(
      ggplot2::geom_hline(
        ggplot2::aes(yintercept = 100 * .data$joint_coverage, linetype = "All targets at once"),
        unique(data[c("series", "indicator", "joint_coverage")]),
        linewidth = 1
      ),
      ggplot2::scale_linetype_manual(NULL, values = "solid")
    )
  }
}
