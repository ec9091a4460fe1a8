# The checks of pb_diagnose(), each with its p-value.

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_diagnosis <- function(object, ...) {
  check_dots(...)
  columns <- c("check", "p.value", "verdict", "effect")
  check_plot_columns(object, columns)
  data <- data.frame(as.list(object)[columns], part = diagnosed_parts(object))
  data <- data[order(object$effect, object$p.value), ]
  data$check <- factor(data$check, rev(unique(data$check)))
  data$outcome <- in_order_seen(sub(":.*", "", data$verdict))
  colours <- c(
    Doubtful = plot_colours[2],
    Passed = plot_colours[1],
    "Allowed for" = plot_colours[3]
  )
  colours <- unname(colours[levels(data$outcome)])
  has_p <- !is.na(data$p.value)
  data$p.value[has_p] <- pmax(data$p.value[has_p], .Machine$double.eps)
  least <- min(data$p.value, check_level / 5, na.rm = TRUE)
  new_plot(data, y = .data$check, colour = .data$outcome) +
    ggplot2::geom_blank(ggplot2::aes(x = !!least)) +
    ggplot2::geom_vline(xintercept = check_level, linetype = "dashed", colour = "grey45") +
    ggplot2::geom_segment(
      ggplot2::aes(.data$p.value, xend = 1, yend = .data$check),
      data[has_p, ],
      show.legend = FALSE
    ) +
    ggplot2::geom_point(ggplot2::aes(.data$p.value), data[has_p, ], size = 2) +
    ggplot2::geom_text(
      ggplot2::aes(1, label = .data$outcome),
      data[!has_p, ],
      hjust = 1,
      size = 3,
      show.legend = FALSE
    ) +
    ggplot2::scale_x_log10(
      labels = legend_numbers,
      breaks = c(check_level, 1, 10^(-2:floor(log10(least)))),
      guide = ggplot2::guide_axis(check.overlap = TRUE)
    ) +
    colour_scale(data$outcome, replace(colours, is.na(colours), "grey45")) +
    ggplot2::facet_grid(
      if (any(data$part != "")) effect ~ part else effect ~ .,
      scales = "free_y",
      space = "free_y",
      labeller = ggplot2::labeller(effect = effect_titles)
    ) +
    ggplot2::labs(x = "p-value", y = NULL)
}

effect_titles <- function(effects) {
  vapply(strwrap(effect_headings[effects], 22, simplify = FALSE), paste, "", collapse = "\n")
}
