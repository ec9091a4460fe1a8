# Random terms. Each kind has a file `term-*.R`. Outside migrations, only methods_of() reads a
# term's `type`.
#
# A parsed term has its `type`, a `label` for messages, a `name` for its variance, and the code of
# its `groups`, `time` and `slopes`. A bound one loads its effects on the rows in one of two ways.
# It has each row's level as `index`, with the levels' `labels` or their `count`, and any slopes as
# `values`. Or it has a `block`: a matrix, dense or sparse, with a column for each effect.

term_kinds <- new.env()

# A kind gives the methods in which it differs from these.
register_term <- function(type, ...) {
  methods <- list(
    # From the code `type(...)` and the formula's environment, a list of terms. `usage` shows it.
    parse = NULL,
    usage = NULL,
    # The variables of that code that need not be columns.
    outside = function(code) NULL,
    # From a term with its `keys`, `index` and `labels`, a list of bound terms. This takes `slopes`.
    bind = bind_slopes,
    # The `term` with any levels that new rows add, and its loadings on those `rows`.
    extend = extend_slopes,
    # What must be worked out again when only the `observed` rows are fitted.
    subset = function(term, observed) term,
    check = function(term, spec) NULL,
    # The names of its variance and its correlation, or else its own `name` is used.
    parameters = NULL,
    # The engine's name for its covariance, and what that is made of.
    structure = "identity",
    to_engine = function(term) NULL,
    # A term of covariates has these in place of `bind`, `extend` and `subset`: see model-shrunk.R.
    # select(term, inputs, env, taken) gives the named code of its variables.
    select = NULL,
    # learn(term, points) gives a list of terms, each with a `basis`, from their sampled values.
    learn = NULL,
    # columns(basis, points) gives the matrices `block` and, if it has any, `fixed`.
    columns = NULL,
    # For print(), from all that one written term has made: a count, named by what it counts.
    size = function(terms) c(column = length(unlist(lapply(terms, column_names)))),
    # For tidy(): each coefficient's `term`, its loadings on the `block`, and its covariate's `sd`.
    coefficients = function(term) {
      list(term = column_names(term)$shrunk, block = diag(ncol(term$block)), sd = NA_real_)
    },
    # For plot(): see fit-shrunk-curves.R.
    curves = function(fit, terms) NULL,
    # How many of the sample's ranges beyond it one new value may lie, with no warning.
    reach = 1,
    # Whether a parsed term gives each of its groups an independent intercept.
    has_independent = function(term) FALSE,
    # Whether its groups have independent effects, or else each row has one.
    is_grouping = FALSE,
    is_own = FALSE,
    least_correlation = -1
  )
  term_kinds[[type]] <- replace(methods, ...names(), list(...))
}

methods_of <- function(term) {
  term_kinds[[term$type]]
}

is_grouping <- function(term) {
  methods_of(term)$is_grouping
}

is_own <- function(term) {
  !is.null(term) && methods_of(term)$is_own
}

is_intercept <- function(term) {
  (is_grouping(term) || is_own(term)) && is.null(term$values)
}

# A Fay-Herriot model, with or without shrunk covariates and the effects for `N`.
has_only_own_effects <- function(spec) {
  terms <- Filter(Negate(is_sized), spec$random)
  spec$fay_herriot ||
    is.null(c(spec$sampling$parts, spec$sampling$links)) &&
      length(terms) == 1 &&
      (is_own(terms[[1]]) || has_estimates(spec) && is_one_each(terms[[1]], spec))
}

# Whether a term gives each sampled row an intercept of its own.
is_one_each <- function(term, spec) {
  is_intercept(term) && !anyDuplicated(term$index[spec$observed])
}

has_one_intercept <- function(spec) {
  length(all_terms(spec)) == 1 && is_intercept(spec$random[[1]])
}

effect_names <- function(term) {
  colnames(term$values) %||% "(Intercept)"
}

term_dim <- function(term) {
  if (is.null(term$values)) 1L else ncol(term$values)
}

term_levels <- function(term) {
  term$count %||% ncol(term$block) %||% length(term$labels)
}

# Its columns in Z.
term_width <- function(term) {
  term_dim(term) * term_levels(term)
}

bind_term <- function(term, values, spec) {
  term$keys <- values[names(key_variables(term))]
  term[c("index", "labels")] <- group_codes(term$keys)
  methods_of(term)$bind(term, values, spec)
}

extend_term <- function(term, values, base, spec) {
  if (is_implicit(term)) {
    return(list(term = term, rows = list()))
  }
  for (name in intersect(names(term$keys), names(values))) {
    check_codes(values[[name]], term$keys[[name]], backtick(name), c("newdata", "data"))
  }
  extended <- methods_of(term)$extend(term, values, base, spec)
  if (is.null(extended$rows$values) != is.null(term$values)) {
    stop_pbsae("internal", "{.code {term$label}} has no loadings for new rows.")
  }
  extended
}

subset_term <- function(term, rows, observed) {
  term$keys <- if (!is.null(term$keys)) lapply(term$keys, take_rows, rows)
  methods_of(term)$subset(subset_fields(term, c("index", "values", "block"), rows), observed)
}

# diag(x | g) is a term for each of its columns.
bind_slopes <- function(term, values, spec) {
  if (identical(term$slopes %||% 1, 1)) {
    return(list(term))
  }
  term$recipe <- matrix_recipe(one_sided_terms(term$slopes), values)
  term$values <- recipe_matrix(term$recipe, values, spec$places)
  if (ncol(term$values) == 0) {
    refuse_term(str2lang(term$label), "It has no effects.")
  }
  if (!isTRUE(term$is_diagonal) || term_dim(term) == 1) {
    return(list(term))
  }
  lapply(seq_len(term_dim(term)), function(column) {
    replace(term, c("column", "values"), list(column, term$values[, column, drop = FALSE]))
  })
}

extend_slopes <- function(term, values, base, spec) {
  extended <- extend_levels(term, values)
  if (!is.null(term$recipe)) {
    slopes <- recipe_matrix(term$recipe, values, base$places)
    extended$rows$values <- slopes[, term$column %||% TRUE, drop = FALSE]
  }
  extended
}

# Levels that a term lacks are added after its own. `first` has a row of each.
extend_levels <- function(term, values) {
  codes <- group_codes(values[names(term$keys)])
  unseen <- which(!codes$labels %in% term$labels)
  term$labels <- c(term$labels, codes$labels[unseen])
  index <- match(codes$labels, term$labels)[codes$index]
  list(term = term, rows = list(index = index), first = match(unseen, codes$index))
}

engine_term <- function(term) {
  methods <- methods_of(term)
  c(
    list(structure = methods$structure, dim = term_dim(term), levels = term_levels(term)),
    presence = term$presence %||% 1,
    is_shrunk = is_shrunk(term),
    methods$to_engine(term)
  )
}

# How many effects come before those of the term `at`.
effects_before <- function(terms, at) {
  sum(vapply(terms[seq_len(at - 1)], term_width, 0))
}

# Z at some `rows` of the `loadings`, which hold each term's `index` and `values`, or its `block`.
random_rows <- function(terms, loadings, rows, for_targets = FALSE) {
  widths <- vapply(terms, term_width, 0)
  of_term <- function(term, loading, before) {
    if (!is.null(loading$block)) {
      used <- if (!for_targets || !isFALSE(term$in_signal)) rows else integer()
      entries <- triplets(loading$block[used, , drop = FALSE])
      return(list(entries$i, before + entries$j, entries$x))
    }
    dim <- term_dim(term)
    values <- if (is.null(loading$values)) rep(1, length(rows)) else loading$values[rows, ]
    columns <- (loading$index[rows] - 1L) * dim + rep(seq_len(dim), each = length(rows))
    entries <- list(rep(seq_along(rows), dim), as.integer(before) + columns, as.vector(values))
    if (anyNA(columns)) lapply(entries, `[`, !is.na(columns)) else entries
  }
  pieces <- Map(of_term, terms, loadings, cumsum(widths) - widths)
  part <- function(k) c(integer(), unlist(lapply(pieces, `[[`, k), use.names = FALSE))
  sparse_rows(part(1), part(2), part(3), length(rows), sum(widths))
}

check_terms <- function(spec) {
  terms <- Filter(function(term) !is.null(term$groups), spec$random)
  for (term in terms) {
    if (sum(tabulate(term$index[spec$observed]) > 0) < 2) {
      stop_pbsae(
        "unidentifiable",
        "The term {.code {term$label}} has a single sampled group, so its variance cannot \\
        be estimated."
      )
    }
  }
  check_distinct_terms(Filter(is_grouping, terms), spec$observed)
  kind_of(spec)$check_terms(spec)
  for (term in terms) {
    methods_of(term)$check(term, spec)
  }
}
