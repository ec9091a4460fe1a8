# What plots call intervals and targets, and how names are put beside points.

type_words <- c(
  equal_tailed = "Bootstrap",
  shortest = "Shortest bootstrap",
  level2 = "Level-2 bootstrap",
  mspe = "MSPE",
  cox = "Cox",
  direct = "Direct",
  synthetic = "Synthetic"
)

# Each row's interval, as a factor. A bootstrap or direct one names its estimator only to tell it
# from another.
interval_words <- function(result) {
  # A type or method that the user has reworded stays as it is.
  word <- function(codes, words) {
    codes <- as.character(codes)
    ifelse(codes %in% names(words), words[codes], codes)
  }
  repeated <- function(...) {
    kinds <- unique(data.frame(..., type = result$type, method = result$method))
    kinds$type[duplicated(kinds[names(kinds) != "method"])]
  }
  # Responses of different families have different estimators for the same interval.
  is_plain <- result$type %in%
    setdiff(
      c(bootstrap_types, "direct", repeated()),
      repeated(response = result[["response"]] %||% "")
    )
  method <- paste0(" (", word(result$method, method_labels), ")")
  level <- if (length(unique(result[["level"]])) > 1) paste0(", ", 100 * result$level, "%")
  in_order_seen(paste0(
    word(result$type, type_words),
    ifelse(is_plain | is.na(result$method), "", method),
    level
  ))
}

# The identifiers, with each unnamed contrast written out.
described_ids <- function(targets) {
  ids <- targets$ids
  if (identical(targets$contrast, "given")) {
    areas <- id_labels(without_indicators(targets$signal_ids, targets))
    formulas <- contrast_formulas(targets$rows$contrast, areas)
    is_numbered <- ids$contrast %in%
      setdiff(seq_along(formulas), colnames(targets$arguments$contrast$value))
    ids$contrast[is_numbered] <- formulas[as.integer(ids$contrast[is_numbered])]
  }
  ids
}

# The same for a result to keep, by each row's `contrast_keys()`: those survive sorting, and no row
# from another result takes them for its own.
described_contrasts <- function(targets, result) {
  described <- described_ids(targets)[["contrast"]]
  if (!identical(described, targets$ids[["contrast"]])) {
    stats::setNames(rep_len(described, nrow(result)), contrast_keys(result))
  }
}

contrast_keys <- function(result) {
  paste(result[["contrast"]], signif(result[["estimate"]] %||% result[["length"]], 6))
}

target_names <- function(ids, result) {
  formulas <- attr(result, "contrasts")
  if (!is.null(formulas) && !is.null(ids[["contrast"]])) {
    formulas <- unname(formulas[contrast_keys(result)])
    ids$contrast <- ifelse(is.na(formulas), ids$contrast, formulas)
  }
  id_labels(ids)
}

number_repeats <- function(names, rows = seq_along(names)) {
  repeated <- names %in% names[duplicated(names)]
  replace(names, repeated, paste0(names, " (row ", rows, ")")[repeated])
}

# The rows of `data` that the argument `labels` names.
is_asked_for <- function(data, labels) {
  if (is.null(labels) || rlang::is_bool(labels)) {
    return(rep(isTRUE(labels), nrow(data)))
  }
  if (!(is.character(labels) || is.factor(labels)) || anyNA(labels)) {
    refuse_argument("labels", labels, "NULL, TRUE, FALSE or a character vector of names")
  }
  names <- data[intersect(c("label", "name", "area", "shape_name"), names(data))]
  known <- unique(unlist(names, use.names = FALSE))
  match_labels(unique(as.character(labels)), known, "labels", "argument")
  Reduce(`|`, lapply(names, `%in%`, labels))
}

# What names each row's area: the identifier with most values, other than a time or a contrast.
area_names <- function(ids) {
  ids <- ids[!as.logical(Map(is_time, ids, names(ids))) & names(ids) != "contrast"]
  if (length(ids) > 0) id_labels(main_id(ids))
}

# Layers that ring the `named` rows of `data` at their `x` and `y`, and write their `label` towards
# the middle of their panel. `lift` takes names clear of a curve: it is a share of the height that
# the columns `extent` span. ggrepel would do this, but it moves the user's random stream.
name_points <- function(data, named, panels, lift = 0, extent = "y") {
  if (!any(named)) {
    return(NULL)
  }
  data$named <- named
  data <- do.call(rbind, lapply(split(data, panels, drop = TRUE), place_names, lift, extent))
  list(
    ggplot2::geom_point(ggplot2::aes(.data$x, .data$y), data, shape = 1, inherit.aes = FALSE),
    ggplot2::geom_segment(
      ggplot2::aes(.data$x, .data$y, xend = .data$text_x, yend = .data$text_y),
      data,
      linewidth = 0.2,
      inherit.aes = FALSE
    ),
    ggplot2::geom_label(
      ggplot2::aes(.data$text_x, .data$text_y, label = .data$label, hjust = .data$side),
      data,
      size = 2.8,
      fill = "#FFFFFFC0",
      label.padding = ggplot2::unit(0.1, "lines"),
      inherit.aes = FALSE
    )
  )
}

# Names keep their vertical order, and move as little as leaves a line between each and the next.
place_names <- function(panel, lift, extent) {
  named <- panel[panel$named, ]
  height <- diff(range(panel[extent], na.rm = TRUE))
  named$text_y <- named$y + lift * height
  named <- named[order(named$text_y), ]
  named$side <- as.numeric(named$x > mean(range(panel$x)))
  named$text_x <- named$x + (0.5 - named$side) * 0.1 * diff(range(panel$x))
  if (nrow(named) > 1) {
    lines <- height * min(0.075, 1 / nrow(named)) * seq_len(nrow(named))
    named$text_y <- stats::isoreg(named$text_y - lines)$yf + lines
  }
  named
}
