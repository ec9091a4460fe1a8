# Maps of results that have geometry.

most_map_panels <- 24

#' @rdname plots
#' @export
plot.pb_map <- function(x, ...) {
  ours <- c("labels", "map", "uncertainty", "significance")
  if (inherits(x, "sf") && !all(rlang::names2(rlang::enexprs(...)) %in% ours)) {
    return(NextMethod())
  }
  if (...length() == 0 && all(inherits(x, "sf"), "estimate" %in% names(x), !can_draw_maps())) {
    return(plot(x["estimate"]))
  }
  draw_plot(x, ...)
}

can_draw_maps <- function() {
  requireNamespace("patchwork", quietly = TRUE)
}

wants_map <- function(object, map) {
  if (check_flag(map, "map") && !inherits(object, "sf")) {
    stop_pbsae(
      "argument",
      "A map needs geometry, and this result has none.",
      i = "Give {.arg data}, {.arg newdata} or {.arg covariates} as an sf object."
    )
  }
  map
}

map_intervals <- function(object, data, labels, uncertainty, title) {
  if (uncertainty != "length") {
    check_plot_columns(object, "se")
  }
  spread <- switch(
    uncertainty,
    length = data$upper - data$lower,
    se = object$se[data$row],
    cv = 100 * object$se[data$row] / abs(data$estimate)
  )
  titles <- c(
    length = paste("Length of the", title),
    se = "Standard error",
    cv = "Coefficient of variation (%)"
  )
  map_pairs(object, data, labels, list(data$estimate, spread), c("Estimate", titles[[uncertainty]]))
}

# A row of two maps for each indicator. A ggplot has one scale of colour, so each map is a plot.
map_pairs <- function(object, data, labels, values, titles) {
  check_installed("sf", "to draw maps")
  check_installed("patchwork", "to draw maps side by side")
  data$named <- is_asked_for(data, labels)
  data <- sf::st_sf(data, geometry = sf::st_geometry(object)[data$row])
  data$series <- map_panels(data, result_ids(object))
  maps <- lapply(split(seq_len(nrow(data)), data$indicator, drop = TRUE), function(rows) {
    prefix <- if (has_indicators(data)) paste0(data$indicator[rows[1]], ": ")
    lapply(1:2, function(side) {
      one_map(data[rows, ], values[[side]][rows], c("viridis", "magma")[side]) +
        ggplot2::labs(subtitle = paste0(prefix, titles[side]))
    })
  })
  patchwork::wrap_plots(unlist(unname(maps), recursive = FALSE), ncol = 2)
}

# Rows with one shape, such as an area's years, would hide each other. An identifier that tells
# them apart gives each of its values a panel.
map_panels <- function(data, ids) {
  shapes <- ifelse(sf::st_is_empty(data), data$row, vapply(data$geometry, rlang::hash, ""))
  spot <- paste(shapes, data$series, data$indicator)
  if (!anyDuplicated(spot)) {
    return(data$series)
  }
  for (id in ids) {
    panel <- in_order_seen(id_text(id)[data$row])
    if (nlevels(panel) <= most_map_panels && !anyDuplicated(paste(spot, panel))) {
      several <- nlevels(data$series) > 1
      return(if (several) in_order_seen(paste0(data$series, ", ", panel)) else panel)
    }
  }
  warn_pbsae(
    "data",
    "Several rows have the same geometry, and the map shows only the last of them.",
    i = "Choose the rows to map, or use {.code map = FALSE}."
  )
  data$series
}

one_map <- function(data, value, palette) {
  data$value <- value
  new_plot(data) +
    map_shapes(data) +
    map_scale(value, palette) +
    map_names(data[data$named, ]) +
    (if (nlevels(data$series) > 1) {
      ggplot2::facet_wrap("series", nrow = min(4, nlevels(data$series)))
    }) +
    ggplot2::coord_sf(datum = NA) +
    ggplot2::labs(x = NULL, y = NULL)
}

# Points and lines have no inside to fill. Borders would hide the smallest of many areas.
map_shapes <- function(data) {
  has_borders <- length(unique(data$label)) <= 500 &&
    all(sf::st_is(data, c("POLYGON", "MULTIPOLYGON")))
  if (has_borders) {
    ggplot2::geom_sf(ggplot2::aes(fill = .data$value), colour = "grey90", linewidth = 0.1)
  } else {
    ggplot2::geom_sf(ggplot2::aes(fill = .data$value, colour = .data$value), linewidth = 0.1)
  }
}

map_scale <- function(value, palette) {
  both <- c("fill", "colour")
  if (is.factor(value)) {
    return(ggplot2::scale_fill_manual(NULL, values = verdict_colours(), aesthetics = both))
  }
  ggplot2::scale_fill_viridis_c(
    NULL,
    option = palette,
    direction = -1,
    begin = 0.1,
    end = 0.95,
    aesthetics = both,
    guide = ggplot2::guide_colourbar(barwidth = 10, barheight = 0.5)
  )
}

map_names <- function(data) {
  if (nrow(data) > 0) {
    ggplot2::geom_sf_label(
      ggplot2::aes(label = .data$label),
      data,
      size = 2.5,
      alpha = 0.8,
      label.padding = ggplot2::unit(0.1, "lines"),
      # A name needs no spherical geometry, for want of which sf would warn.
      fun.geometry = function(shapes) sf::st_point_on_surface(sf::st_set_crs(shapes, NA))
    )
  }
}
