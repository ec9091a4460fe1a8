# Each model's error, with its interval and the error that it claims.

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_validation <- function(object, ...) {
  check_dots(...)
  check_plot_columns(object, validation_columns)
  data <- data.frame(as.list(object)[validation_columns])
  data$part <- validated_parts(object)
  data$model <- factor(data$model, rev(unique(data$model)))
  verdicts <- c("Best", "Not shown to be worse", "Worse than the best")
  data$verdict <- factor(
    ifelse(is.na(data$p_worse), 1, 2 + (data$p_worse < worse_level)),
    1:3,
    verdicts
  )
  new_plot(data, y = .data$model, colour = .data$verdict) +
    ggplot2::geom_pointrange(
      ggplot2::aes(.data$rmse, xmin = .data$rmse_lower, xmax = .data$rmse_upper),
      size = 0.3
    ) +
    ggplot2::geom_point(
      ggplot2::aes(.data$claimed, shape = "The error that the model claims"),
      data[!is.na(data$claimed) & data$model != "direct", ],
      colour = "grey20",
      size = 2.5
    ) +
    ggplot2::scale_shape_manual(NULL, values = 4) +
    ggplot2::scale_colour_manual(
      NULL,
      values = stats::setNames(c(plot_colours[1], "grey50", plot_colours[2]), verdicts),
      guide = ggplot2::guide_legend(order = 1)
    ) +
    ggplot2::expand_limits(x = 0) +
    list(if (any(data$part != "")) validation_panels(nlevels(data$part))) +
    ggplot2::labs(x = "Root mean squared error, with its 95% interval", y = NULL)
}

# More than three abreast leave no room for their titles and axes.
validation_panels <- function(count) {
  list(
    ggplot2::facet_wrap(~part, ncol = if (count > 9) 3, scales = "free_x"),
    ggplot2::scale_x_continuous(n.breaks = 4, guide = ggplot2::guide_axis(check.overlap = TRUE))
  )
}
