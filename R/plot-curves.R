# The panels of a fit's plot that show s() and many(). See fit-shrunk-curves.R.

curve_layers <- function(curves, panels) {
  curves$panel <- factor(curves$panel, panels)
  curves$y <- curves$estimate
  curves[c("low", "high")] <- curves$y + outer(curves$se, stats::qnorm(c(0.025, 0.975)))
  band <- ggplot2::aes(ymin = .data$low, ymax = .data$high, group = paste(.data$line))
  lines <- curves[is.na(curves$label), ]
  categories <- curves[!is.na(curves$label), ]
  several <- lines[!is.na(lines$line), ]
  several$line <- in_order_seen(several$line)
  styles <- rep_len(c("dotted", "solid", "dashed"), nlevels(several$line))
  names <- ggplot2::aes(label = .data$label)
  c(
    if (nrow(lines) > 0) {
      list(
        ggplot2::geom_ribbon(band, lines, fill = plot_colours[1], alpha = 0.2),
        ggplot2::geom_line(data = lines[is.na(lines$line), ], colour = plot_colours[1])
      )
    },
    if (nrow(several) > 0) {
      list(
        ggplot2::geom_line(ggplot2::aes(linetype = .data$line), several, colour = plot_colours[1]),
        ggplot2::scale_linetype_manual(NULL, values = styles)
      )
    },
    if (nrow(categories) > 0) {
      list(
        ggplot2::geom_pointrange(band, categories, colour = plot_colours[1], size = 0.2),
        ggplot2::geom_text(names, categories, size = 2.8, angle = 90, nudge_x = -0.25)
      )
    }
  )
}
