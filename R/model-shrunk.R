# Terms whose effects are the coefficients of covariates: many() and s(). They count as covariates,
# so a spec has them as `shrunk`, apart from its `random` terms. The engine takes them after those.
#
# A bound one has its `variables`, the `basis` that was learnt from their sampled values, and its
# loadings: the distinct `points` of the variables, each row's `index` among those, and for each
# point the `block` of shrunk columns and any `fixed` ones, which join the fixed effects.

all_terms <- function(spec) {
  c(spec$random, spec$shrunk)
}

# The places in `spec$shrunk` of the terms that each written one has made.
written_places <- function(spec) {
  split(seq_along(spec$shrunk), in_order_seen(vapply(spec$shrunk, `[[`, "", "written")))
}

is_shrunk <- function(term) {
  !is.null(methods_of(term)$learn)
}

# The code of each term's variables.
select_variables <- function(parts, inputs, env, request) {
  lapply(parts$shrunk, function(term) {
    methods_of(term)$select(term, inputs, env, taken_columns(parts, inputs, env, request))
  })
}

# Adds the `terms`, given the `values` of each one's variables.
set_shrunk <- function(spec, terms, values) {
  bind <- function(term, own) {
    learn_term(c(term, list(variables = names(own)), find_points(own)), spec$observed)
  }
  spec$shrunk <- do.call(c, unname(Map(bind, terms, values)))
  spec
}

# Only the sampled points make the basis, each once, whatever its `repeats` among the rows. So it is
# the same whether unsampled areas are rows of `data` or of `newdata`, and whether units are listed
# or counted.
learn_term <- function(term, observed) {
  counts <- tabulate(term$index[observed])
  sampled <- lapply(term$points, take_rows, which(counts > 0))
  term$repeats <- counts[counts > 0]
  lapply(methods_of(term)$learn(term, sampled), with_columns)
}

with_columns <- function(term, loading = term) {
  columns <- methods_of(term)$columns(term$basis, loading$points)
  replace(loading, c("block", "fixed"), list(columns$block, columns$fixed))
}

# Points are numbered in their own order, as random numbers may go with them.
find_points <- function(values) {
  columns <- do.call(c, lapply(unname(values), single_columns))
  found <- distinct_values(columns[[1]])
  for (column in columns[-1]) {
    # In a census, most columns say nothing that the first did not.
    if (!identical(column, column[found$first][found$index])) {
      found <- distinct_rows(list(found$index, column))
    }
  }
  sorted <- do.call(order, c(lapply(columns, `[`, found$first), method = "radix"))
  list(points = lapply(values, take_rows, found$first[sorted]), index = order(sorted)[found$index])
}

single_columns <- function(x) {
  if (is.matrix(x)) lapply(seq_len(ncol(x)), function(j) x[, j]) else list(as.vector(x))
}

shrunk_variables <- function(spec) {
  unique(unlist(lapply(spec$shrunk, `[[`, "variables")))
}

# Each term's loadings on the rows of a `table`. The variables that are not among its `values` are
# joined from `covariates`, without being written out for each row.
extend_shrunk <- function(spec, values, table, places) {
  joined <- if (!all(shrunk_variables(spec) %in% names(values))) {
    list(columns = spec$covariates$columns, index = covariate_rows(spec$covariates, table))
  }
  found <- NULL
  lapply(spec$shrunk, function(term) {
    if (!identical(names(found$points), term$variables)) {
      found <<- joined_points(values, joined, term$variables)
      check_points(found, term, places)
    }
    with_columns(term, found)
  })
}

joined_points <- function(values, joined, names) {
  own <- intersect(names, names(values))
  if (length(own) == length(names)) {
    return(find_points(values[names]))
  }
  rows <- find_points(c(values[own], list(joined$index)))
  areas <- lapply(joined$columns[setdiff(names, own)], take_rows, rows$points[[length(own) + 1]])
  found <- find_points(c(rows$points[own], areas)[names])
  list(points = found$points, index = found$index[rows$index])
}

# The bases are learnt again, and so are the columns that they leave unshrunk.
relearn_shrunk <- function(spec) {
  written <- unname(spec$shrunk[vapply(written_places(spec), min, 0)])
  spec$shrunk <- do.call(c, lapply(written, learn_term, spec$observed))
  if (any(vapply(spec$shrunk, function(term) length(term$fixed) > 0, TRUE))) {
    x <- fixed_columns(spec, own_values(spec)$values, spec$places, spec$shrunk)
    spec <- suppressMessages(set_fixed(spec, x))
  }
  without_absorbed(spec)
}

# The fixed effects' columns: the formula's, and then those that the terms' `loadings` leave
# unshrunk in these `rows`. The latter are of no term in `assign`.
fixed_columns <- function(spec, values, places, loadings, rows = TRUE, has_assign = FALSE) {
  x <- recipe_matrix(spec$recipe, values, places, has_assign)
  own <- lapply(loadings, function(loading) loading$fixed[loading$index[rows], , drop = FALSE])
  own <- do.call(cbind, own)
  if (length(own) == 0) {
    return(x)
  }
  structure(cbind(x, own), assign = if (has_assign) c(attr(x, "assign"), rep(NA, ncol(own))))
}

# Gives the engine's rows, which have `z`, their shrunk columns after the others.
with_shrunk_columns <- function(fields, loadings, rows = TRUE) {
  for (loading in loadings) {
    own <- list(index = loading$index[rows], block = loading$block, before = fields$z$width)
    fields$shrunk <- c(fields$shrunk, list(own))
    fields$z$width <- fields$z$width + ncol(loading$block)
  }
  if (!is.null(fields$composites)) {
    fields$composites$sums$width <- fields$z$width
  }
  fields
}

# What the shrunk coefficients add to each row's fixed part.
shrunk_part <- function(fit, terms = seq_along(fit$spec$shrunk)) {
  of_term <- function(at) {
    term <- fit$spec$shrunk[[at]]
    drop(term$block %*% term_effects(fit, shrunk_places(fit$spec)[at]))[term$index]
  }
  Reduce(`+`, lapply(terms, of_term), 0)
}

# Independent coefficients of one variance may be rotated at will. This rotation depends only on
# what the columns say: not on their order, signs or units. It also gives a mean square of 1 to the
# part of a row that they make, so that a term's variance is on the scale of the areas'.
principal_axes <- function(x) {
  axes <- eigen(crossprod(x), symmetric = TRUE)$vectors
  scores <- x %*% axes
  # The third moment sets each sign, unless the scores are symmetric.
  tilt <- colSums(scores^3) + 1e-7 * colSums(scores * sin(seq_len(nrow(x)))) * colMeans(scores^2)
  sweep(axes, 2, ifelse(tilt < 0, -1, 1) * sqrt(sum(x^2) / nrow(x)), "/")
}

# The engine's cost grows with the cube of the number of columns.
check_shrunk_count <- function(width, rows, label) {
  limit <- 2 * positive_option("pbsae.max_covariates", 500)
  if (width > limit) {
    stop_pbsae(
      "too_large",
      "{.code {label}} has {format_count(width)} columns, and the limit is {format_count(limit)}.",
      i = "A factor with many levels is better as a random term.",
      i = "The limit is twice {.code options(pbsae.max_covariates = )}."
    )
  }
  check_memory(160 * width * rows, paste("The columns of", backtick(label)))
}

# A term that the fixed effects absorb has nothing left to shrink.
without_absorbed <- function(spec) {
  rows <- spec$observed
  fixed <- if (!is.null(spec$shrunk)) qr(spec$x[rows, , drop = FALSE])
  adds <- function(term) {
    probe <- drop(term$block %*% sin(seq_len(ncol(term$block))))[term$index[rows]]
    length(term$fixed) > 0 || sum(qr.resid(fixed, probe)^2) > 1e-10 * sum(probe^2)
  }
  terms <- Filter(adds, spec$shrunk)
  spec$shrunk <- if (length(terms) > 0) terms
  spec
}

# The matrix that `of_rows` makes, a few thousand rows at a time.
in_blocks <- function(count, of_rows) {
  starts <- seq(1, count, by = 5000)
  do.call(rbind, lapply(starts, function(from) of_rows(from:min(count, from + 4999))))
}
