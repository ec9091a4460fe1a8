# `family = "multinomial"`: the categories, and the chain of binomials that gives their shares.

# The `categories` in the user's order, the same as a `chain`, and a function that fits each part.
category_parts <- function(request) {
  refuse_given(request, c("D", "transform", "weights", "residual"), "`family = \"multinomial\"`")
  response <- read_whole_response(request)
  read <- if (NCOL(response$values) > 1) counted_categories else labelled_categories
  found <- read(response, request)
  totals <- colSums(found$counts, na.rm = TRUE)
  check_categories(totals, response$what)
  chain <- names(totals)[order(totals, tie_breakers(found$counts, response$table, request))]
  chain <- chain[totals[chain] > 0]
  steps <- stats::setNames(seq_along(chain[-1]), chain[-length(chain)])
  parts <- lapply(steps, function(at) function() found$fit(chain[at], chain[-seq_len(at)]))
  list(categories = names(totals)[totals > 0], chain = chain, parts = parts)
}

check_categories <- function(totals, what) {
  seen <- names(totals)[totals > 0]
  if (length(seen) < 2) {
    stop_pbsae("unidentifiable", "{what} needs two categories or more, and has {length(seen)}.")
  }
  if (length(seen) > most_categories) {
    stop_pbsae(
      "data",
      "{what} has {length(seen)} categories, and the limit is {most_categories}.",
      i = "Each has a model of its own. Merge the rare ones."
    )
  }
  if (any(totals == 0)) {
    inform_pbsae(
      "dropped",
      "{what} is never {some(names(totals)[totals == 0])} in the sample, so that is left out."
    )
  }
}

most_categories <- 100

# Categories that are equally common are sorted by where their units are, and not by their names.
tie_breakers <- function(counts, table, request) {
  used <- c(all.vars(request$formula[[3]]), all.vars(rlang::quo_squash(request$area %||% 0)))
  columns <- do.call(
    c,
    lapply(table$columns[intersect(used, names(table$columns))], single_columns)
  )
  place <- if (length(columns) > 0) {
    vctrs::vec_rank(list2DF(columns), ties = "dense")
  } else {
    seq_len(nrow(counts))
  }
  signif(colSums(counts * sqrt(place), na.rm = TRUE), 12)
}

# For a row of each unit. `fit` fits one category against the `later` ones.
labelled_categories <- function(response, request) {
  values <- response$values
  if (is.numeric(values)) {
    stop_pbsae(
      "data",
      "{response$what} is numbers, and not categories.",
      i = "If they are codes, write {.code factor({code_text(response$code)})}. For a table of \\
      counts, write {.code cbind(a, b, c)}."
    )
  }
  refuse_given(request, "n_eff", "a category for each row")
  hint <- "Make it `NA`, or give it a name."
  refuse_rows(is_blank(values) & !is.na(values), response$places, response$what, "is blank", hint)
  values <- if (is.factor(values)) factor(values, setdiff(levels(values), NA)) else factor(values)
  check_categories(pmax(table(values), 1), response$what)
  counts <- outer(as.integer(values), seq_len(nlevels(values)), `==`)
  colnames(counts) <- levels(values)
  fit <- function(own, later) {
    is_own <- call("==", response$code, own)
    among <- function(names) call("%in%", response$code, as.call(c(quote(c), names)))
    code <- if (has_design_areas(request)) {
      ratio_call(is_own, among(c(own, later)))
    } else {
      call("cbind", is_own, among(later))
    }
    fit_binomial_part(request, code)
  }
  list(counts = counts, fit = fit)
}

# For a table with a column for each category.
counted_categories <- function(response, request) {
  if (has_design_areas(request)) {
    stop_pbsae("formula", "From a design with {.arg area}, give the categories as one factor.")
  }
  counts <- matrix(as_numbers(c(response$values), response$what), nrow(response$values))
  codes <- column_codes(response$code, response$values)
  colnames(counts) <- names(codes)
  refuse <- function(bad, ...) refuse_rows(bad, response$places, response$what, ...)
  refuse(rowSums(counts < 0) > 0, "has a negative count")
  refuse(!rowSums(is.na(counts)) %in% c(0, ncol(counts)), "lacks only some of its counts")
  n_eff <- numeric_column(request$n_eff, response$table, "n_eff")$values
  if (!is.null(n_eff)) {
    hint <- "With `n_eff`, give every category's share, as a proportion."
    refuse(abs(rowSums(counts) - 1) > most_rounding, "does not add up to 1", hint)
    counts <- counts / rowSums(counts) * n_eff
  }
  fit <- function(own, later) {
    rest <- add_up(unname(codes[later]))
    if (is.null(n_eff)) {
      return(fit_binomial_part(request, call("cbind", codes[[own]], rest)))
    }
    whole <- call("+", codes[[own]], rest)
    rate <- bquote(ifelse(.(whole) > 0, .(codes[[own]]) / .(whole), NA))
    trials <- rowSums(counts[, c(own, later), drop = FALSE])
    fit_binomial_part(request, rate, n_eff = rlang::quo(!!unname(trials)))
  }
  list(counts = counts, fit = fit)
}

# Published shares may miss a sum of 1 by this much.
most_rounding <- 0.02

# The code of each of a matrix's columns, under its category's name.
column_codes <- function(code, values) {
  is_written <- rlang::is_call(code, "cbind", n = ncol(values))
  codes <- if (is_written) {
    as.list(code)[-1]
  } else {
    lapply(seq_len(ncol(values)), function(at) bquote(.(code)[, .(at)]))
  }
  names <- if (is_written) rlang::names2(codes) else colnames(values) %||% character(length(codes))
  names[!nzchar(names)] <- vapply(codes[!nzchar(names)], code_text, "")
  if (anyDuplicated(names)) {
    stop_pbsae(
      "formula",
      "There is more than one category called {some(names[duplicated(names)])}."
    )
  }
  stats::setNames(codes, names)
}
