# The effects of variance C / N that `estimated(N =)` adds, one for each row.

# Where the greatest N is under the first of these times the least, C cannot be told from A. From
# there to the second, its term fades in.
population_ratios <- c(1.05, 2)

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

# Rows that the data have keep their `N`.
extend_sized <- function(term, values, base, spec) {
  extended <- extend_areas(term, values, base, spec)
  loadings <- term$values[match(extended$rows$index, term$index)]
  code <- spec$sampling$estimated$N_code
  if (anyNA(loadings) && applies_to(code, base$table$columns)) {
    N <- numeric_column(thaw_argument(code), base$table, "N")$values
    loadings[is.na(loadings)] <- 1 / sqrt(replace(N, N <= 0, NA)[is.na(loadings)])
  }
  hint <- "Give `newdata` the column that `N` of estimated() came from."
  refuse_rows(is.na(loadings), base$places, "`N`", "is missing or not positive", hint)
  extended$rows$values <- cbind(loadings)
  extended
}

is_sized <- function(term) {
  is_own(term) && !is.null(term$values)
}

register_term("sized", extend = extend_sized, subset = with_presence, is_own = TRUE)
