# Maps of results that have geometry.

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

map_intervals <- function(object, shapes, data, labels, uncertainty, title) {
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
  values <- list(data$estimate, spread)
  map_pairs(object, shapes, data, labels, values, c("Estimate", titles[[uncertainty]]))
}

# A row of two maps for each indicator. A ggplot has one scale of colour, so each map is a plot.
map_pairs <- function(object, shapes, data, labels, values, titles, palette = "magma") {
  check_installed("sf", "to draw maps")
  check_installed("patchwork", "to draw maps side by side")
  data <- sf::st_sf(data, geometry = shapes[data$row])
  data$series <- map_panels(data, result_ids(object))
  data <- with_place_names(data, result_ids(object), labels)
  is_change <- "contrast" %in% names(object) && !inherits(object, "pb_ranks")
  palettes <- c(if (is_change) "diverging" else "viridis", palette)
  maps <- lapply(split(seq_len(nrow(data)), data$indicator, drop = TRUE), function(rows) {
    prefix <- if (has_indicators(data)) paste0(data$indicator[rows[1]], ": ")
    lapply(1:2, function(side) {
      own <- values[[side]][rows]
      cap <- if (palettes[side] == "magma" && is.numeric(own)) colour_cap(own)
      capped <- if (!is.null(cap)) paste0("(darkest: ", legend_numbers(cap), " or more)")
      title <- c(strwrap(paste0(prefix, titles[side]), 30), capped)
      one_map(data[rows, ], own, palettes[side], cap) +
        ggplot2::labs(subtitle = paste(title, collapse = "\n"))
    })
  })
  patchwork::wrap_plots(unlist(unname(maps), recursive = FALSE), ncol = 2)
}

# The panel tells a shape's rows apart, so its name leaves out the identifiers that do.
with_place_names <- function(data, ids, labels) {
  ids <- lapply(ids[!names(ids) %in% parts_among(ids)], take_rows, data$row)
  place <- ids[!names(ids) %in% names(varying_ids(ids, shape_codes(data)))]
  if (length(place) > 0 && length(place) < length(ids)) {
    data$shape_name <- id_labels(place)
  }
  data$named <- is_asked_for(sf::st_drop_geometry(data), labels)
  data$label <- data[["shape_name"]] %||% data$label
  data
}

shape_codes <- function(data) {
  ifelse(sf::st_is_empty(data), -data$row, first_copies(data$geometry))
}

# A few huge values would leave all the others one colour. The cap is Tukey's outer fence.
colour_cap <- function(values) {
  quartiles <- stats::quantile(values[is.finite(values)], c(0.25, 0.75), names = FALSE)
  fence <- signif(quartiles[2] + 3 * diff(quartiles), 2)
  if (isTRUE(fence > quartiles[2] && max(values, na.rm = TRUE) > fence)) fence
}

# Rows with one shape, such as an area's years, would hide each other. The identifiers that tell
# them apart give each of their combinations a panel.
map_panels <- function(data, ids) {
  spot <- paste(shape_codes(data), data$series, data$indicator)
  if (!anyDuplicated(spot)) {
    return(data$series)
  }
  ids <- varying_ids(lapply(ids, take_rows, data$row), spot)
  tries <- c(lapply(seq_along(ids), function(at) ids[at]), list(ids[names(ids) != "row"]))
  for (panel in lapply(Filter(length, tries), panels_of)) {
    if (nlevels(panel) <= most_panels && !anyDuplicated(paste(spot, panel))) {
      return(if (nlevels(data$series) > 1) panels_of(list(data$series, panel)) else panel)
    }
  }
  warn_pbsae(
    "data",
    "Several rows have the same geometry, and the map shows only the last of them.",
    i = "Choose the rows to map, or use {.code map = FALSE}."
  )
  data$series
}

one_map <- function(data, value, palette, cap) {
  data$value <- value
  new_plot(data) +
    map_shapes(data) +
    map_scale(value, palette, cap) +
    map_names(data[data$named, ]) +
    (if (nlevels(data$series) > 1) {
      ggplot2::facet_wrap("series", nrow = min(4, nlevels(data$series)))
    }) +
    ggplot2::coord_sf(datum = NA) +
    ggplot2::labs(x = NULL, y = NULL) +
    ggplot2::theme(plot.subtitle = ggplot2::element_text(size = 9))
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

map_scale <- function(value, palette, cap) {
  both <- c("fill", "colour")
  if (is.factor(value)) {
    return(ggplot2::scale_fill_manual(
      NULL,
      values = verdict_colours(),
      aesthetics = both,
      guide = ggplot2::guide_legend(ncol = 1, keyheight = 0.8)
    ))
  }
  if (palette == "chance") {
    return(chance_scale(NULL, both))
  }
  scale <- function(make, ...) {
    bar <- ggplot2::guide_colourbar(barwidth = bar_lines, barheight = 0.5)
    make(NULL, ..., breaks = legend_breaks, labels = legend_numbers, aesthetics = both, guide = bar)
  }
  if (palette == "diverging") {
    return(scale(
      ggplot2::scale_fill_gradientn,
      colours = c("#8C3D00", plot_colours[5], "#F7F7F7", plot_colours[6], "#004C78"),
      limits = c(-1, 1) * max(abs(value))
    ))
  }
  scale(
    ggplot2::scale_fill_viridis_c,
    option = palette,
    direction = -1,
    begin = 0.1,
    end = 0.95,
    limits = c(NA, cap %||% NA),
    oob = function(x, range) pmin(x, range[2])
  )
}

# Always from 0 to 1, so that a colour means the same in every plot.
chance_scale <- function(title, aesthetics) {
  ggplot2::scale_fill_gradientn(
    title,
    colours = c("grey80", plot_colours[5], plot_colours[2], "#4A1400"),
    limits = c(0, 1),
    breaks = c(0, 0.5, 1),
    labels = legend_numbers,
    aesthetics = aesthetics,
    guide = ggplot2::guide_colourbar(barwidth = bar_lines, barheight = 0.5)
  )
}

# The width of a colour bar, in lines of text. A line is as wide as nearly three digits.
bar_lines <- 7

# Round numbers, as many as leave two digits' room between their labels.
legend_breaks <- function(limits) {
  if (!isTRUE(diff(limits) > 0)) {
    return(limits[1])
  }
  rounds <- pretty(limits, 6)
  step <- rounds[2] - rounds[1]
  rounds <- rounds[rounds >= limits[1] & rounds <= limits[2]]
  room <- 2.8 * bar_lines * step / diff(limits)
  every <- ceiling((max(nchar(legend_numbers(rounds))) + 2) / room)
  kept <- rounds[round(rounds / step) %% every == 0]
  if (length(kept) > 1) kept else unique(range(rounds))
}

legend_numbers <- function(values) {
  vapply(values, format, "", digits = 12, big.mark = ",", scientific = 2)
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
