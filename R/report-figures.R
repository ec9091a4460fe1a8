# The report's maps, or else its charts: one figure for each response, category and indicator.

can_plot <- function() {
  requireNamespace("ggplot2", quietly = TRUE)
}

figures_section <- function(result, map, folder) {
  if (inherits(map, "sf")) {
    check_installed("ggplot2", "to draw maps")
  }
  if (!can_plot()) {
    return("There are no figures, since the package ggplot2 was not installed.")
  }
  is_map <- !isFALSE(map) && (!is.null(map) || any(vapply(result, is_shapes, TRUE)))
  caption <- if (is_map) {
    "The estimates, and the lengths of their intervals."
  } else {
    "The estimates with their intervals."
  }
  one <- function(rows, name) {
    if (all(is.na(result$estimate[rows]))) {
      return(NULL)
    }
    plot <- ggplot2::autoplot(result[rows, ], map = map)
    height <- if (is_map) map_height(plot) else chart_height(length(rows))
    md_figure(plot, folder, paste0(name, if (nzchar(name)) ". ", caption), height)
  }
  blocks <- rows_by(result, parts_among(result_ids(result)))
  md_blocks(each_said_once(Map(one, blocks, names(blocks))))
}

# In inches, as the rest. A figure must fit on a page with its caption.
most_height <- 8

# Up to 100 targets are named, each on a line.
chart_height <- function(count) {
  if (count > 100) 4.5 else min(most_height, max(3.3, 1.6 + 0.115 * count))
}

# Two maps stand side by side, each with a title and a legend.
map_height <- function(plot) {
  layout <- ggplot2::ggplot_build(plot)$layout
  aspect <- layout$coord$aspect(layout$panel_params[[1]])
  panels <- max(layout$layout$ROW) / max(layout$layout$COL)
  min(most_height, 1.3 + max(1, 3 * aspect * panels, na.rm = TRUE))
}
