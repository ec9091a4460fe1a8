# Effects of variance C / N: those of `sized(1 | area, N)`, and one for each row that
# `estimated(N =)` adds. A term's `size` is the code that gave N.

# Where the greatest N is under the first of these times the least, C cannot be told from A. From
# there to the second, its term fades in.
population_ratios <- c(1.05, 2)

# The variance grows without bound as N falls. So an unsampled area counts as having at least this
# share of the smallest sampled population.
least_population_share <- 0.1

# The intercept of variance A is a term of its own, which another may make needless.
parse_sized <- function(code, env) {
  is_intercept <- length(code) == 3 &&
    rlang::is_call(code[[2]], "|") &&
    identical(code[[2]][[2]], 1)
  if (!is_intercept) {
    refuse_term(code, "Write sized(1 | area, N), where N is each area's population.")
  }
  term <- list(type = "sized", label = code_text(code), name = "C", size_code = code[[3]])
  term$groups <- single_grouping(code)
  list(c(parse_bar(code[[2]])[[1]], gives_way = TRUE), term)
}

without_needless <- function(terms) {
  groups <- lapply(terms, function(term) sort(names(key_variables(term))))
  has_own <- vapply(terms, function(term) methods_of(term)$has_independent(term), TRUE)
  gives_way <- vapply(terms, function(term) isTRUE(term$gives_way), TRUE)
  terms[!(gives_way & groups %in% groups[has_own & !gives_way])]
}

bind_sized <- function(term, values, spec) {
  quosure <- rlang::new_quosure(term$size_code, rlang::f_env(spec$formula))
  term$size <- freeze_argument(quosure, spec$table)
  N <- numeric_column(quosure, spec$table, "N")$values
  term$values <- size_loadings(N, term, term$index, spec$places)
  term$values <- within_reach(term$values, term, spec, spec$places)
  Filter(length, list(with_presence(term, spec$observed)))
}

within_reach <- function(loadings, term, spec, places) {
  most <- max(term$values[spec$observed]) / sqrt(least_population_share)
  warn_if(
    any(loadings > most),
    "data",
    "The population of {name_rows(places, which(loadings > most))} is far below any in the \\
    sample, so {.fn sized} takes it as {signif(most^-2, 3)}.",
    i = "The intervals there may be too short."
  )
  pmin(loadings, most)
}

size_loadings <- function(N, term, index, places, hint = NULL) {
  what <- if (is.null(term$groups)) "`N`" else paste("The population in", backtick(term$label))
  refuse_rows(!is.finite(N) | N <= 0, places, what, "is missing or not positive", hint)
  refuse_rows(
    abs(N / N[match(index, index)] - 1) > 1e-9,
    places,
    what,
    "differs from that in the area's first row",
    "It is the whole area's population, so give all its rows the same."
  )
  cbind(1 / sqrt(N))
}

# `newdata` finds its rows by the other terms' columns, or else by `area`.
sized_term <- function(spec, area) {
  N <- spec$sampling$estimated[["N"]]
  if (is.null(N)) {
    return(NULL)
  }
  names_rows <- function(keys) length(keys) > 0 && !anyDuplicated(row_keys(keys))
  keys <- Find(names_rows, list(term_keys(spec), area$columns))
  term <- area_term(keys, canonical_order(spec, seq_len(row_count(spec)), NULL))
  term[c("type", "label", "name", "values")] <- list("sized", "C / N", "C", cbind(1 / sqrt(N)))
  with_presence(term, spec$observed)
}

with_presence <- function(term, observed) {
  spread <- 2 * diff(log(range(term$values[observed])))
  term$presence <- min(1, (spread - log(population_ratios[1])) / diff(log(population_ratios)))
  if (term$presence > 0) term
}

# Areas that the data have keep their N.
extend_sized <- function(term, values, base, spec) {
  is_written <- !is.null(term$groups)
  extended <- if (is_written) {
    extend_levels(term, values)
  } else {
    extend_areas(term, values, base, spec)
  }
  loadings <- term$values[match(extended$rows$index, term$index)]
  new <- which(is.na(loadings))
  code <- term[["size"]] %||% spec$sampling$estimated$N_code
  N <- if (length(new) > 0 && applies_to(code, base$table$columns)) {
    numeric_column(thaw_argument(code), base$table, "N")$values[new]
  }
  hint <- if (is_written) {
    paste0("Give `newdata` the column ", backtick(code_text(code$code)), ", for its new areas.")
  } else {
    "Give `newdata` the column that `N` of estimated() came from."
  }
  places <- lapply(base$places, `[`, new)
  loadings[new] <- size_loadings(N %||% loadings[new], term, extended$rows$index[new], places, hint)
  if (is_written) {
    loadings[new] <- within_reach(loadings[new], term, spec, places)
  }
  extended$rows$values <- cbind(loadings)
  extended
}

is_sized <- function(term) {
  is_own(term) && !is.null(term$values %||% term$size_code)
}

register_term(
  "sized",
  usage = "sized(1 | area, N)",
  parse = parse_sized,
  bind = bind_sized,
  extend = extend_sized,
  subset = with_presence,
  is_own = TRUE
)
