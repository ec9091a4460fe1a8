# Results with several identifiers. Those that vary within an area give panels, and time gives
# lines.

most_panels <- 24
most_timelines <- 100

# The identifiers that take several values within some of the `groups`.
varying_ids <- function(ids, groups) {
  leaders <- match(groups, groups)
  Filter(function(id) any(id_text(id) != id_text(id)[leaders]), ids)
}

# A factor with a level for each combination, in the identifiers' own order.
panels_of <- function(ids) {
  text <- do.call(paste, c(unname(lapply(ids, id_text)), sep = ", "))
  factor(text, unique(text[do.call(order, unname(ids))]))
}

# The identifiers of the rows of `data`, if there are several and they tell its targets apart.
crossed_ids <- function(data, object) {
  ids <- result_ids(object)
  ids <- lapply(ids[!names(ids) %in% c("row", parts_among(ids))], take_rows, data$row)
  if (length(ids) > 0 && !anyDuplicated(paste(row_keys(ids), data$series, data$indicator))) ids
}

main_id <- function(ids) {
  ids[which.max(vapply(ids, function(id) length(unique(id)), 0))]
}

# The identifier with most values names the rows. The others make panels, which share their scale.
with_panels <- function(data, ids) {
  main <- main_id(ids)
  others <- if (length(ids) > 1) varying_ids(ids, main[[1]])
  if (length(others) == 0 || nlevels(panels_of(others)) > most_panels) {
    return(data)
  }
  data$label <- id_labels(ids[setdiff(names(ids), names(others))])
  data$shares_scale <- !has_indicators(data)
  data$indicator <- panels_of(c(if (has_indicators(data)) list(data$indicator), others))
  data
}

is_time <- function(id, name) {
  words <- "(^|[._])(year|yr|time|date|period|quarter|month|wave)s?($|[._])"
  is_date(id) || grepl(words, tolower(name))
}

# The rows to draw over `time`, with their `panel`. NULL if there is no time, or too many areas.
timeline_rows <- function(data, ids, labels) {
  time <- names(ids)[as.logical(Map(is_time, ids, names(ids)))][1]
  if (is.null(ids) || is.na(time)) {
    return(NULL)
  }
  areas <- ids[names(ids) != time]
  data$time <- ids[[time]]
  data$label <- if (length(areas) > 0) id_labels(areas) else ""
  is_series <- length(varying_ids(ids[time], data$label)) > 0
  if (is_series && inherits(labels, c("character", "factor"))) {
    data <- data[is_asked_for(data, labels), ]
  }
  data$panel <- in_order_seen(trimws(paste(data$label, data$indicator)))
  if (is_series && nlevels(data$panel) <= most_timelines) structure(data, time = time)
}

# Each area's estimates over time, with a band.
plot_timelines <- function(data, title) {
  new_plot(data, .data$time, .data$estimate, group = .data$series) +
    ggplot2::geom_ribbon(
      ggplot2::aes(ymin = .data$lower, ymax = .data$upper, fill = .data$series),
      alpha = 0.25,
      show.legend = FALSE
    ) +
    ggplot2::geom_line(ggplot2::aes(colour = .data$series)) +
    direct_crosses(data) +
    colour_scale(data$series) +
    ggplot2::scale_fill_manual(values = rep_len(plot_colours, nlevels(data$series))) +
    time_axis(data$time) +
    (if (nlevels(data$panel) > 1) {
      ggplot2::facet_wrap("panel", scales = if (has_indicators(data)) "free_y" else "fixed")
    }) +
    ggplot2::labs(x = attr(data, "time"), y = paste("Estimate and", title)) +
    (if (nlevels(data$panel) > most_panels) crowded_theme())
}

direct_crosses <- function(data) {
  if (!all(is.na(data$direct))) {
    list(
      ggplot2::geom_point(
        ggplot2::aes(y = .data$direct, shape = "Direct estimate"),
        data[!is.na(data$direct), ],
        colour = "grey25",
        size = 1
      ),
      ggplot2::scale_shape_manual(NULL, values = 4)
    )
  }
}

# Breaks at the times themselves, so that no axis shows half a year.
time_axis <- function(time) {
  guide <- ggplot2::guide_axis(check.overlap = TRUE)
  if (is.numeric(time)) {
    ggplot2::scale_x_continuous(breaks = sort(unique(time)), expand = c(0.12, 0), guide = guide)
  }
}

crowded_theme <- function() {
  ggplot2::theme(
    axis.text = ggplot2::element_text(size = 5),
    strip.text = ggplot2::element_text(size = 6, margin = ggplot2::margin(1, 1, 1, 1)),
    panel.spacing = ggplot2::unit(0.4, "lines")
  )
}
