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
      response <- subset_response(spec$response, rows)
      list(
        families = response$family,
        # A likelihood of units is taken back to their own scale.
        transforms = if (has_estimates(spec)) response$transform,
        "numbers of rows" = length(rows),
        areas = areas,
        responses = if (has_units(spec)) response$values else response$y,
        "numbers of trials" = if (response$family == "binomial") response$trials
      )
    },
    specs,
    rows
  )
  for (other in names(specs)[-1]) {
    is_same <- function(name) same_values(data[[1]][[name]], data[[other]][[name]])
    differing <- Filter(Negate(is_same), names(data[[1]]))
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
  has_block <- function(block) any(vapply(large$blocks, same_values, TRUE, block))
  spans(large$x, cbind(small$x, small$offset - large$offset)) &&
    isTRUE(all.equal(small$errors, large$errors)) &&
    (is.null(small$series) || identical(small$series, large$series)) &&
    all(vapply(small$terms, has_term, TRUE), vapply(small$blocks, has_block, TRUE))
}

model_parts <- function(spec, rows) {
  errors <- spec$sampling
  term_parts <- function(term) {
    list(
      structure = methods_of(term)$structure,
      links = term[c("weights", "steps", "block")],
      groups = match(term$index[rows], term$index[rows]),
      values = if (is.null(term$values)) matrix(1, length(rows)) else take_rows(term$values, rows)
    )
  }
  # A block's prior is U U', which one product stands for.
  block_parts <- function(term) {
    block <- term$block[term$index[rows], , drop = FALSE]
    drop(block %*% crossprod(block, sin(seq_along(rows))))
  }
  variances <- if (!has_counts(spec)) errors$estimated$raw %||% errors$variances
  list(
    x = spec$x[rows, , drop = FALSE],
    offset = (spec$response$offset + log(spec$response$trials %||% 1))[rows],
    errors = list(
      has_units(spec),
      spec$response$transform,
      variances[rows],
      sort(errors$parts[[1]]$values)
    ),
    series = errors$time,
    terms = lapply(spec$random, term_parts),
    blocks = lapply(spec$shrunk, block_parts)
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
