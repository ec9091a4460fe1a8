# Whether models describe the same data, and whether one is a special case of another.

# Each model's fitted rows, in an order that they share. Stops if their data differ.
shared_rows <- function(specs) {
  has_areas <- all(vapply(specs, function(spec) !is.null(spec$places$area), TRUE)) &&
    length(unique(lapply(specs, `[[`, "area_name"))) == 1
  rows <- lapply(specs, function(spec) {
    rows <- sort(spec$observed)
    if (has_areas) rows[order(id_text(spec$places$area[rows]), method = "radix")] else rows
  })
  data <- Map(
    function(spec, rows) {
      areas <- if (has_areas) id_text(spec$places$area[rows])
      c(list("numbers of rows" = length(rows), areas = areas), kind_of(spec)$compared(spec, rows))
    },
    specs,
    rows
  )
  for (other in names(specs)[-1]) {
    is_same <- function(name) same_values(data[[1]][[name]], data[[other]][[name]])
    differing <- Filter(Negate(is_same), union(names(data[[1]]), names(data[[other]])))
    differing <- c(intersect(c("families", "transforms"), differing), differing)
    if (length(differing) > 0) {
      stop_pbsae(
        "comparison",
        "{.code {c(names(specs)[1], other)}} have different {differing[1]}, so their \\
        likelihoods cannot be compared.",
        i = "Fit them to the same rows, in the same order and on the same scale."
      )
    }
  }
  rows
}

# Whether the first of two `specs` is a special case of the second, at their shared `rows`.
is_nested <- function(specs, rows) {
  parts <- Map(model_parts, specs, rows)
  small <- parts[[1]]
  large <- parts[[2]]
  has_term <- function(term) any(vapply(large$terms, contains_term, TRUE, term))
  spans(large$x, cbind(small$x, small$offset - large$offset)) &&
    isTRUE(all.equal(small$errors, large$errors)) &&
    (is.null(small$series) || identical(small$series, large$series)) &&
    all(vapply(small$terms, has_term, TRUE))
}

model_parts <- function(spec, rows) {
  errors <- spec$errors
  term_parts <- function(term) {
    list(
      structure = methods_of(term)$structure,
      links = term[c("weights", "steps", "block")],
      groups = match(term$index[rows], term$index[rows]),
      values = if (is.null(term$values)) matrix(1, length(rows)) else take_rows(term$values, rows)
    )
  }
  known <- kind_of(spec)$known_parts(spec)
  list(
    x = spec$x[rows, , drop = FALSE],
    offset = known$offset[rows],
    errors = list(
      kind_of(spec)$estimates_scale,
      spec$transform,
      known$variances[rows],
      sort(errors$parts[[1]]$values)
    ),
    series = errors$time,
    terms = lapply(spec$random, term_parts)
  )
}

# Independent effects are a spatial or serial term with no correlation.
contains_term <- function(large, small) {
  is_plain <- small$structure == "identity" && length(small$groups) > 0
  identical(small$groups, large$groups) &&
    (is_plain || identical(unname(small$links), unname(large$links))) &&
    spans(large$values, small$values)
}

spans <- function(x, columns) {
  all(colSums(qr.resid(qr(x), columns)^2) <= 1e-14 * colSums(columns^2))
}
