# `s(x)`: a penalised smooth, on a basis from mgcv. What its penalty leaves free joins the fixed
# effects, and the rest has independent coefficients (Wood 2017, 5.8). See model-shrunk.R.

parse_smooth <- function(code, env) {
  label <- code_text(code)
  call <- replace(code, 1, list(quote(mgcv::s)))
  smooth <- blaming(eval(call, env), "formula", "{.code {label}} is not a valid smooth.")
  if (!is.null(c(smooth$sp, smooth$id)) || smooth$fixed) {
    refuse_term(code, "Each smooth's penalty is estimated, so leave out `sp`, `id` and `fx`.")
  }
  if (inherits(smooth, c("re.smooth.spec", "fs.smooth.spec"))) {
    refuse_term(code, "Write the effects of groups as (1 | g), and their smooths as s(x, by = g).")
  }
  check_shrunk_count(smooth$bs.dim, 1, label)
  list(list(type = "s", label = label, smooth = smooth))
}

smooth_variables <- function(term, ...) {
  names <- c(term$smooth$term, setdiff(term$smooth$by, "NA"))
  lapply(stats::setNames(nm = names), str2lang)
}

# mgcv takes dates and logicals as numbers only, and text as factors only.
smooth_data <- function(points, levels) {
  data <- lapply(points, function(x) if (is.matrix(x)) x else as.vector(unclass(x)))
  for (name in names(points)) {
    if (name %in% names(levels)) {
      data[[name]] <- as_categories(points[[name]], levels[[name]])
      if (anyNA(data[[name]])) {
        unseen <- unique(points[[name]][is.na(data[[name]])])
        stop_pbsae("data", "{.var {name}} has categories that no sampled row has ({some(unseen)}).")
      }
    } else if (is_category(points[[name]])) {
      as_numbers(points[[name]], backtick(name))
    } else {
      data[[name]] <- data[[name]] + 0
    }
  }
  data
}

# With `by` a factor, each category has a term. Those may have no intercepts to make up for how they
# are centred, so they are centred over the rows, as in mgcv.
learn_smooth <- function(term, points) {
  if (is_category(points[[term$smooth$by]])) {
    points <- lapply(points, take_rows, rep(seq_along(term$repeats), term$repeats))
  }
  levels <- lapply(Filter(is_category, points), function(x) levels(factor(x)))
  categories <- intersect(term$smooth$term, names(levels))
  if (length(categories) > 0 && !inherits(term$smooth, "mrf.smooth.spec")) {
    stop_pbsae(
      "formula",
      "{.code {term$label}} needs numbers, and {.var {categories}} has categories."
    )
  }
  data <- smooth_data(points, levels)
  ordered <- names(Filter(is.ordered, points))
  data[ordered] <- lapply(data[ordered], as.ordered)
  smooths <- blaming(
    mgcv::smoothCon(term$smooth, data, n = NROW(data[[1]]), absorb.cons = TRUE),
    "formula",
    c(
      "The basis of {.code {term$label}} could not be made from the sample.",
      i = "It needs at least {.arg k} distinct values."
    )
  )
  lapply(smooths, function(smooth) {
    if (length(smooth$S) != 1) {
      refuse_term(str2lang(term$written), "Choose a basis with one penalty.")
    }
    check_shrunk_count(ncol(smooth$X), nrow(smooth$X), term$label)
    basis <- c(penalty_axes(smooth), list(levels = levels))
    # The basis at the sample is no longer needed.
    basis$smooth <- replace(smooth, "X", list(smooth$X[0, , drop = FALSE]))
    replace(term, c("name", "basis"), list(smooth$label, basis))
  })
}

# Maps from the basis to the columns that are `free` of the penalty, and to the others' `axes`.
penalty_axes <- function(smooth) {
  found <- eigen(smooth$S[[1]], symmetric = TRUE)
  penalised <- seq_len(min(smooth$rank, ncol(smooth$X)))
  if (!isTRUE(min(found$values[penalised]) > 1e-14 * found$values[1])) {
    stop_pbsae(
      "data",
      "The values in {.code {smooth$label}} are spread too unevenly for a smooth.",
      i = "Look for a wild value. Or take their log, or put them in {.fn many}, which cuts it off."
    )
  }
  map <- sweep(found$vectors[, penalised, drop = FALSE], 2, sqrt(found$values[penalised]), "/")
  free <- found$vectors[, -penalised, drop = FALSE]
  list(free = free, axes = map %*% principal_axes(smooth$X %*% map))
}

smooth_columns <- function(basis, points) {
  count <- NROW(points[[1]])
  check_memory(24 * count * nrow(basis$axes), paste("The columns of", basis$smooth$label))
  x <- in_blocks(count, function(rows) {
    data <- smooth_data(lapply(points, take_rows, rows), basis$levels)
    mgcv::PredictMat(basis$smooth, data, n = length(rows))
  })
  fixed <- x %*% basis$free
  colnames(fixed) <- sprintf("%s.%d", basis$smooth$label, seq_len(ncol(fixed)))
  list(block = x %*% basis$axes, fixed = fixed)
}

register_term(
  "s",
  usage = "s(x)",
  parse = parse_smooth,
  select = smooth_variables,
  learn = learn_smooth,
  columns = smooth_columns,
  curves = function(fit, terms) lapply(terms, smooth_curve, spec = fit$spec)
)
