# Charts with a place for each target: intervals, ranks and tests. Targets are listed by name down
# the side, or else run unnamed along the bottom.

# Names stay legible up to this many rows of a plot.
most_named_rows <- 100

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_intervals <- function(
  object,
  ...,
  labels = NULL,
  map = NULL,
  uncertainty = "length"
) {
  check_dots(...)
  columns <- c("estimate", "direct", "lower", "upper")
  check_plot_columns(object, c(columns, "level", "type", "method"))
  data <- plot_rows(object, columns, interval_words(object))
  level <- unique(object$level)
  title <- if (length(level) == 1) paste0(100 * level, "% interval") else "interval"
  check_choice(uncertainty, c("length", "se", "cv"), "uncertainty")
  shapes <- mapped_shapes(object, map)
  if (!is.null(shapes)) {
    return(map_intervals(object, shapes, data, labels, uncertainty, title))
  }
  warn_unused(if (!missing(uncertainty)) "uncertainty", "on a plot that is not a map")
  ids <- crossed_ids(data, object)
  timelines <- timeline_rows(data, ids, labels)
  if (!is.null(timelines)) {
    return(plot_timelines(timelines, title) + zero_line(object, FALSE))
  }
  data <- with_panels(data, ids)
  several <- nlevels(data$series) > 1
  listed <- is_listed(data, labels, 1 + several)
  if (several && !listed) {
    return(plot_lengths(data, labels, title))
  }
  data <- place_targets(data, data$estimate, listed)
  target_chart(data, listed, paste("Estimate and", title), "estimates") +
    zero_line(object, listed) +
    range_layers(data, listed) +
    reference_points(data, "direct", "Direct estimate", listed) +
    estimate_points(data, listed) +
    colour_scale(data$series) +
    chosen_names(data, labels, listed, columns)
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_ranks <- function(object, ..., labels = NULL, map = NULL) {
  check_dots(...)
  columns <- c(estimate = "rank", lower = "rank_lower", upper = "rank_upper")
  check_plot_columns(object, c(columns, "direct", "level"))
  has_top <- is.numeric(object[["p_top"]])
  data <- plot_rows(object, c(columns, "p_top"[has_top]), factor("Rank"))
  data[names(columns)] <- data[columns]
  set <- paste0(100 * object$level[1], "% confidence set")
  shapes <- mapped_shapes(object, map)
  title <- rank_title(data, object[["estimate"]][data$row])
  if (!is.null(shapes) && has_top) {
    values <- list(data$rank, data$p_top)
    return(map_pairs(object, shapes, data, labels, values, c(title, top_title(object)), "chance"))
  }
  if (!is.null(shapes)) {
    values <- list(data$rank, data$upper - data$lower + 1)
    return(map_pairs(object, shapes, data, labels, values, c(title, paste("Size of its", set))))
  }
  listed <- is_listed(data, labels)
  data <- place_targets(data, if (listed) -data$rank else data$rank, listed)
  target_chart(data, listed, paste("Rank and its", set), "ranks") +
    (if (has_top) top_layers(data, listed, top_title(object)) else rank_layers(data, listed)) +
    chosen_names(data, labels, listed, columns)
}

rank_layers <- function(data, listed) {
  list(
    range_layers(data, listed),
    estimate_points(data, listed),
    colour_scale(data$series),
    ggplot2::theme(legend.position = "none")
  )
}

# The colour is the whole set's, since thousands of points would hide one another.
top_layers <- function(data, listed, title) {
  list(
    ggplot2::geom_linerange(
      target_aes(listed, "estimate", c("lower", "upper"), colour = .data$p_top),
      data[order(data$p_top), ],
      orientation = if (listed) "y" else "x",
      linewidth = if (listed) 0.9 else 0.5
    ),
    ggplot2::geom_point(
      target_aes(listed, "estimate"),
      size = if (listed) 1.2 else 0.5 * point_size(max(data$place))
    ),
    chance_scale(title, "colour")
  )
}

top_title <- function(object) {
  counts <- unique(vapply(selections(object), `[[`, 0, "count"))
  if (length(counts) != 1) {
    "Chance of being among the highest"
  } else if (counts == 1) {
    "Chance of being the highest"
  } else {
    paste("Chance of being among the", format_count(counts), "highest")
  }
}

#' @rdname plots
#' @exportS3Method ggplot2::autoplot
autoplot.pb_tests <- function(
  object,
  ...,
  labels = NULL,
  map = NULL,
  significance = 0.05
) {
  check_dots(...)
  check_plot_columns(object, c("direct", "estimate", "null", "statistic", "p.value", "adjust"))
  check_share(significance, "significance", 0.05)
  data <- plot_rows(object, c("estimate", "null"), verdicts(object, significance))
  adjusted <- if (any(object$adjust != "none")) ", adjusted for their number"
  title <- paste0("Tests at the ", 100 * significance, "% level", adjusted)
  shapes <- mapped_shapes(object, map)
  if (!is.null(shapes)) {
    values <- list(data$estimate, data$series)
    data$series <- factor("")
    return(map_pairs(object, shapes, data, labels, values, c("Estimate", title)))
  }
  data <- with_panels(data, crossed_ids(data, object))
  listed <- is_listed(data, labels)
  data <- place_targets(data, data$estimate, listed)
  nulls <- unique(data[c("indicator", "null")])
  has_one_null <- !anyDuplicated(nulls$indicator)
  target_chart(data, listed, "Estimate", "estimates") +
    (if (has_one_null) {
      value_lines(nulls, "null", listed)
    } else {
      reference_points(data, "null", "Null value", listed)
    }) +
    verdict_points(data, listed) +
    chosen_names(data, labels, listed, c("estimate", "null")) +
    ggplot2::labs(subtitle = title)
}

verdict_colours <- function() {
  c(
    "Below the null" = plot_colours[2],
    "Not rejected" = "grey65",
    "Above the null" = plot_colours[1]
  )
}

verdicts <- function(tests, significance) {
  side <- ifelse(tests$p.value < significance, sign(tests$statistic), 0)
  factor(side, -1:1, names(verdict_colours()))
}

# Among thousands of targets the verdicts mingle, so each gets a panel.
verdict_points <- function(data, listed) {
  list(
    estimate_points(data, listed),
    colour_scale(data$series, verdict_colours()),
    if (length(unique(data$label)) > 500 && !listed) series_panels(data)
  )
}

is_listed <- function(data, labels, rows_each = 1) {
  if (is.null(labels)) {
    length(unique(data$label)) * rows_each <= most_named_rows
  } else {
    isTRUE(labels)
  }
}

# Adds each row's `place`, by the `value` of its target's first row. Indicators have their own
# orders, unless they share a list of names.
place_targets <- function(data, value, listed) {
  panel <- if (listed) numeric(nrow(data)) else data$indicator
  data$place <- stats::ave(seq_along(value), panel, FUN = function(rows) {
    rows_in_turn <- rows[order(data$indicator[rows])]
    first <- rows_in_turn[!duplicated(data$label[rows_in_turn])]
    match(data$label[rows], data$label[first[order(value[first])]])
  })
  data
}

# Maps the columns `value`, and perhaps its `ends`, to the axis that the targets are not on.
target_aes <- function(listed, value, ends = NULL, ...) {
  axes <- if (listed) c("y", "x") else c("x", "y")
  columns <- c("place", value, ends)
  names(columns) <- c(axes[1], paste0(axes[2], c("", "min", "max")))[seq_along(columns)]
  ggplot2::aes(!!!rlang::data_syms(columns), ...)
}

target_chart <- function(data, listed, title, order) {
  chart <- new_plot(data)
  if (has_indicators(data)) {
    scales <- if (listed) "free_x" else "free"
    is_shared <- isTRUE(data[["shares_scale"]][1])
    chart <- chart + ggplot2::facet_wrap("indicator", scales = if (is_shared) "fixed" else scales)
  }
  if (!listed) {
    return(chart + ggplot2::labs(x = paste("Targets, in order of their", order), y = title))
  }
  first <- data[!duplicated(data$label), ]
  size <- if (nrow(first) > most_named_rows) 7 else max(4.5, min(9, 330 / nrow(first)))
  chart +
    ggplot2::scale_y_continuous(
      NULL,
      breaks = first$place,
      labels = first$label,
      limits = c(0.5, nrow(first) + 0.5),
      expand = c(0, 0.1)
    ) +
    ggplot2::labs(x = title) +
    ggplot2::theme(axis.text.y = ggplot2::element_text(size = size))
}

# A target's intervals are set apart, in the legend's order from the top.
dodged <- function(data) {
  shift <- (nlevels(data$series) + 1) / 2 - as.integer(data$series)
  data$place <- data$place + 0.7 * shift / nlevels(data$series)
  data
}

range_layers <- function(data, listed) {
  mapping <- target_aes(listed, "estimate", c("lower", "upper"), colour = .data$series)
  if (listed) {
    ggplot2::geom_linerange(mapping, dodged(data), orientation = "y")
  } else {
    ggplot2::geom_linerange(mapping, colour = pale_blue, orientation = "x")
  }
}

estimate_points <- function(data, listed) {
  ggplot2::geom_point(
    target_aes(listed, "estimate", colour = .data$series),
    if ("lower" %in% names(data)) dodged(data) else data,
    size = if (listed) 1.2 else point_size(max(data$place))
  )
}

# Among thousands of targets they are faint, so that the band shows through them.
reference_points <- function(data, column, name, listed) {
  data <- data[!duplicated(data[c("label", "indicator")]) & !is.na(data[[column]]), ]
  if (nrow(data) > 0) {
    crowded <- !listed && max(data$place) > 500
    list(
      ggplot2::geom_point(
        target_aes(listed, column, shape = !!name),
        data,
        colour = "grey25",
        size = if (crowded) 0.3 else 1.2,
        alpha = if (crowded) 0.35 else 1
      ),
      ggplot2::scale_shape_manual(NULL, values = 4),
      ggplot2::guides(shape = ggplot2::guide_legend(override.aes = list(size = 2, alpha = 1)))
    )
  }
}

value_lines <- function(data, column, listed) {
  if (listed) {
    ggplot2::geom_vline(ggplot2::aes(xintercept = .data[[column]]), data, linetype = "dashed")
  } else {
    ggplot2::geom_hline(ggplot2::aes(yintercept = .data[[column]]), data, linetype = "dashed")
  }
}

zero_line <- function(object, listed) {
  if ("contrast" %in% names(object)) value_lines(data.frame(zero = 0), "zero", listed)
}

# Names go at the first of the columns `extent`.
chosen_names <- function(data, labels, listed, extent, panels = "indicator") {
  if (!listed) {
    data$x <- data$place
    data$y <- data[[extent[1]]]
    name_points(data, is_asked_for(data, labels), data[panels], lift = 0.2, extent)
  }
}

series_panels <- function(data) {
  if (has_indicators(data)) {
    ggplot2::facet_grid(indicator ~ series, scales = "free_y")
  } else {
    ggplot2::facet_grid(. ~ series)
  }
}

# Each interval has a panel, so that none hides another, and the first runs through all as a line.
plot_lengths <- function(data, labels, title) {
  data$length <- data$upper - data$lower
  data <- place_targets(data, data$length, listed = FALSE)
  first <- as.character(data$series[1])
  target_chart(data, FALSE, paste("Length of the", title), paste("length under", first)) +
    ggplot2::geom_point(
      target_aes(FALSE, "length", colour = .data$series),
      size = point_size(max(data$place)),
      show.legend = FALSE
    ) +
    ggplot2::geom_line(
      target_aes(FALSE, "length", linetype = !!first, group = 1),
      data[data$series == first, c("place", "length", "indicator")],
      linewidth = 0.3
    ) +
    chosen_names(data, labels, FALSE, "length", c("indicator", "series")) +
    colour_scale(data$series) +
    series_panels(data) +
    ggplot2::expand_limits(y = 0) +
    ggplot2::labs(linetype = NULL)
}

# A map has no axis to show which end has rank 1.
rank_title <- function(data, estimates) {
  rises <- if (is.numeric(estimates)) {
    about_mean <- function(x) x - stats::ave(x, data$indicator)
    sign(sum(about_mean(data$rank) * about_mean(estimates)))
  }
  paste0("Rank", c(" (1 = highest)", "", " (1 = lowest)")[2 + rises])
}
