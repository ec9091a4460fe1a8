# `total = TRUE`: each target times the size of its population. The engine works on means, so a
# total's limits are exactly its mean's times that size. A contrast's weights carry the sizes.

is_total <- function(targets) {
  isTRUE(targets$arguments$total$value)
}

# A `pb_boot`'s targets, which are `kept`, stay totals unless the request says otherwise.
wants_total <- function(request, kept = NULL) {
  if ("total" %in% request$given) request$total else is_total(kept)
}

# Whether `pop_size` has a use beside `by` and `benchmark`.
needs_sizes <- function(request, kept = NULL) {
  wants_total(request, kept) || is_overall(request$contrast %||% kept$arguments$contrast$value)
}

with_total <- function(targets, total) {
  targets$arguments$total <- if (total) list(value = TRUE)
  if (!total) {
    return(targets)
  }
  if (is.null(targets$sizes)) {
    refuse_without_sizes("`total = TRUE`")
  }
  kinds <- indicator_kinds(targets$census$indicators[targets$groups$shown])
  others <- names(kinds)[!kinds %in% additive_indicators]
  if (length(others) > 0) {
    stop_pbsae(
      "unsupported",
      "{.val {others}} ha{?s/ve} no total.",
      i = "With {.code total = TRUE}, give an {.arg indicator} among {.val {additive_indicators}}."
    )
  }
  targets
}

refuse_without_sizes <- function(what) {
  stop_pbsae(
    "argument",
    "{what} needs the size of each population.",
    i = "Give {.arg pop_size}. Under a unit-level {.arg transform}, give a census as \\
    {.arg newdata}, with {.arg by}."
  )
}

# What takes the engine's values to the results'.
total_scales <- function(targets) {
  if (is_total(targets) && is.null(targets$rows$contrast)) targets$sizes else 1
}

in_totals <- function(columns, targets, power = 1) {
  scales <- total_scales(targets)
  if (identical(scales, 1)) columns else lapply(columns, `*`, scales^power)
}
