#' Plots
#'
#' `autoplot()` returns a ggplot, and `plot()` draws it. Both need the ggplot2 package.
#'
#' * Intervals are drawn in order of their estimates, beside the direct estimates. With several
#'   types, as from [pb_compare()], each has a colour. With many targets, names give way to a band,
#'   and several types are compared by their lengths.
#' * A fit gives its standardised residuals against normal quantiles and against the fixed
#'   part, with which they should be uncorrelated. With [estimated()] variances, a third panel has
#'   the raw and the smoothed ones against `n`.
#' * A `pb_boot` gives one target's pivot beside the standard normal law.
#' * A [pb_coverage()] result gives each target's coverage against its mean length.
#'
#' @param object,x A result of [pb_interval()], [mspe_interval()], [pb_compare()], [pb_fit()],
#'   [pb_boot()] or [pb_coverage()].
#' @param area The target to show: its name (a string) or its position (a whole number).
#' @param ... For `plot()`, passed to `autoplot()`, where it must be empty.
#' @return A ggplot, invisibly from `plot()`.
#' @examplesIf requireNamespace("ggplot2", quietly = TRUE)
#' boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' plot(pb_interval(boot))
#' plot(boot, area = "Fresno")
#' plot(boot$fit)
#' @name plots
NULL

# Names stay legible up to this many rows of a plot.
most_named_rows <- 60

# Okabe and Ito's colours, which stay distinct under colour blindness.
plot_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

new_plot <- function(data, ...) {
  check_installed("ggplot2", "to draw plots")
  ggplot2::ggplot(data, ggplot2::aes(...)) +
    ggplot2::theme_minimal() +
    ggplot2::theme(legend.position = "bottom", panel.grid.minor = ggplot2::element_blank())
}

colour_scale <- function(groups) {
  ggplot2::scale_colour_manual(NULL, values = rep_len(plot_colours, nlevels(groups)))
}

check_plot_columns <- function(object, columns) {
  lacking <- setdiff(columns, names(object))
  if (length(lacking) > 0 || nrow(object) == 0) {
    stop_pbsae(
      "argument",
      c(
        "There is nothing to plot.",
        x = if (length(lacking) > 0) "The table lacks {.var {lacking}}."
      )
    )
  }
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_intervals <- function(object, ...) {
  check_dots(...)
  check_plot_columns(object, c("direct", "estimate", "lower", "upper", "level", "type", "method"))
  columns <- as.list(object)
  ids <- columns[seq_len(match("direct", names(columns)) - 1)]
  data <- data.frame(
    columns[c("direct", "estimate", "lower", "upper")],
    interval = interval_names(object)
  )
  label <- if (length(ids) > 0) id_labels(ids) else character(nrow(data))
  data$target <- stats::ave(label, data$interval, FUN = make.unique)
  data <- data[!is.na(data$estimate), ]
  first <- data[!duplicated(data$target), ]
  data$target <- factor(data$target, first$target[order(first$estimate)])
  title <- paste0(100 * object$level[1], "% interval")
  several <- nlevels(data$interval) > 1
  if (nrow(first) * (1 + several) <= most_named_rows) {
    plot_named_intervals(data, title)
  } else if (several) {
    plot_lengths(data, title)
  } else {
    plot_band(data, title)
  }
}

direct_points <- function(data, mapping, ...) {
  data <- data[!duplicated(data$target) & !is.na(data$direct), ]
  if (nrow(data) > 0) {
    list(
      ggplot2::geom_point(mapping, data, colour = "grey35", ...),
      ggplot2::scale_shape_manual(NULL, values = 4)
    )
  }
}

plot_named_intervals <- function(data, title) {
  new_plot(data, y = .data$target) +
    ggplot2::geom_pointrange(
      ggplot2::aes(
        x = .data$estimate,
        xmin = .data$lower,
        xmax = .data$upper,
        colour = .data$interval
      ),
      position = ggplot2::position_dodge(0.7),
      size = 0.15,
      orientation = "y"
    ) +
    direct_points(data, ggplot2::aes(x = .data$direct, shape = "direct estimate")) +
    colour_scale(data$interval) +
    ggplot2::labs(x = paste("Estimate and", title), y = NULL) +
    ggplot2::theme(axis.text.y = ggplot2::element_text(size = min(9, 330 / nlevels(data$target))))
}

plot_band <- function(data, title) {
  new_plot(data, x = as.integer(.data$target)) +
    ggplot2::geom_linerange(
      ggplot2::aes(ymin = .data$lower, ymax = .data$upper),
      colour = "#9CC7E0"
    ) +
    direct_points(
      data,
      ggplot2::aes(y = .data$direct, shape = "direct estimate"),
      size = 0.4,
      alpha = 0.5
    ) +
    ggplot2::geom_line(ggplot2::aes(y = .data$estimate, colour = .data$interval)) +
    colour_scale(data$interval) +
    ggplot2::labs(x = "Targets, in order of their estimates", y = paste("Estimate and", title))
}

plot_lengths <- function(data, title) {
  data$length <- data$upper - data$lower
  first <- data[!duplicated(data$target), ]
  data$place <- match(data$target, first$target[order(first$length)])
  new_plot(data, x = .data$place, y = .data$length, colour = .data$interval) +
    ggplot2::geom_point(size = if (nrow(first) > 500) 0.4 else 1.2) +
    colour_scale(data$interval) +
    ggplot2::expand_limits(y = 0) +
    ggplot2::guides(colour = ggplot2::guide_legend(override.aes = list(size = 2))) +
    ggplot2::labs(
      x = paste0("Targets, in order of their length under ", first$interval[1]),
      y = paste("Length of the", title)
    )
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_fit <- function(object, ...) {
  check_dots(...)
  object <- upgrade(object)
  rows <- diagnose(object)
  used <- !is.na(rows$residual)
  residual <- rows$residual[used]
  variances <- variance_table(object$spec)
  panels <- c("Against normal quantiles", "Against the regression")
  if (!is.null(variances)) {
    panels <- c(paste("Residuals", tolower(panels)), "Sampling variances against n")
  }
  panel <- function(at) factor(panels[at], panels)
  data <- data.frame(
    panel = panel(rep(1:2, each = length(residual))),
    residual = rep(residual, 2),
    x = c(
      stats::qnorm(stats::ppoints(length(residual)))[rank(residual, ties.method = "first")],
      (object$spec$x %*% object$coefficients + object$spec$offset)[used]
    )
  )
  guides <- data.frame(panel = panel(1:2), slope = 1:0)
  size <- if (sum(used) > 500) 0.5 else 1.5
  plot <- new_plot(data, x = .data$x, y = .data$residual) +
    ggplot2::geom_abline(
      ggplot2::aes(intercept = 0, slope = .data$slope),
      guides,
      colour = "grey55"
    ) +
    ggplot2::geom_point(colour = plot_colours[1], size = size, alpha = 0.7)
  if (is.null(variances)) {
    return(
      plot +
        ggplot2::facet_wrap("panel", scales = "free_x") +
        ggplot2::labs(x = NULL, y = "Standardised residual")
    )
  }
  plot +
    variance_points(variances, panel(3), size) +
    ggplot2::facet_wrap("panel", scales = "free") +
    ggplot2::labs(x = NULL, y = NULL)
}

variance_points <- function(variances, panel, size) {
  kinds <- c("raw variance", "smoothed")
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
  labels <- id_labels(object$targets$ids)
  target <- if (rlang::is_string(area)) {
    match_labels(area, make.unique(labels), "area", "argument")
  } else {
    check_whole(area, "area", 1, length(labels))
  }
  pivots <- joint_draws(object, target, "pivot")[, 1]
  reach <- max(4, quantile(abs(pivots), 0.99))
  grid <- seq(-reach, reach, length.out = 201)
  normal <- data.frame(pivot = grid, density = stats::dnorm(grid), law = factor("standard normal"))
  # Bars are shares of all draws, so leaving the far tails out of view does not inflate them.
  width <- reach / 20
  bars <- data.frame(
    pivot = width * (-19.5:19.5),
    density = tabulate(ceiling(pivots[abs(pivots) < reach] / width) + 20, 40) /
      length(pivots) /
      width
  )
  new_plot(bars, x = .data$pivot, y = .data$density) +
    ggplot2::geom_col(ggplot2::aes(fill = "bootstrap"), width = width, colour = "white") +
    ggplot2::geom_line(ggplot2::aes(colour = .data$law), normal) +
    ggplot2::scale_fill_manual(NULL, values = "#9CC7E0") +
    ggplot2::scale_colour_manual(NULL, values = plot_colours[2]) +
    ggplot2::labs(x = paste("Pivot of", labels[target]), y = "Density")
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_coverage <- function(object, ...) {
  check_dots(...)
  check_plot_columns(object, c("type", "method", "coverage", "length"))
  data <- data.frame(
    coverage = 100 * object$coverage,
    length = object$length,
    interval = interval_names(object)
  )
  data <- data[!is.na(data$coverage), ]
  nominal <- if (!"joint_coverage" %in% names(object)) 100 * attr(object, "level")
  new_plot(data, x = .data$length, y = .data$coverage, colour = .data$interval) +
    ggplot2::geom_hline(yintercept = as.numeric(nominal), colour = "grey55", linetype = "dashed") +
    ggplot2::geom_point(alpha = 0.7) +
    colour_scale(data$interval) +
    ggplot2::labs(x = "Mean length", y = "Coverage (%)")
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
