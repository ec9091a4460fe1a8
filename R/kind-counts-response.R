# A count model's response, read and checked.

# A Poisson model's offsets are the log of its exposure, and no part of its targets.
split_exposure <- function(terms, family) {
  if (family != "poisson" || is.null(attr(terms, "offset"))) {
    return(list(terms = terms))
  }
  offsets <- term_variables(terms)[attr(terms, "offset")]
  list(terms = one_sided_terms(sum_of_terms(terms)), exposure = offsets)
}

sum_of_terms <- function(terms, more = NULL) {
  add_up(c(lapply(c(attr(terms, "intercept"), attr(terms, "term.labels")), str2lang), more))
}

# The code of a sum, from that of its parts.
add_up <- function(parts) {
  Reduce(function(a, b) call("+", a, b), parts)
}

# As read_errors(). Until the response is read, a rate's trials follow their rows as `weights`.
read_trials <- function(request, table, area) {
  list(kind = request$family, weights = numeric_column(request$n_eff, table, "n_eff", area)$values)
}

# As start_spec(). The response's `values` are rates, and its `y` the counts.
start_count_spec <- function(inputs, response, request, exposure, env) {
  family <- request$family
  places <- list(row = inputs$table$row, area = inputs$area$values)
  offsets <- eval_variables(exposure, inputs$table, env)
  if (is.null(response)) {
    return(planned_count_spec(inputs, family, offsets, places))
  }
  what <- paste("The response", backtick(response$name))
  read <- families[[family]]$read(response$values, inputs$errors$weights, offsets, what, places)
  refuse_rows(is.infinite(read$counts + read$trials), places, what, "is infinite")
  refuse_rows(read$counts > 1e13, places, what, "is too large to be a count")
  read$counts[read$trials %in% 0] <- NA
  if (is.null(inputs$errors$weights)) {
    warn_of_fractions(read, what, places)
  }
  rates <- list(name = response$name, values = read$counts / read$trials)
  spec <- spec_with_trials(inputs, family, rates, read$trials, what)
  spec$response$y <- read$counts
  for (rate in families[[family]]$extremes) {
    if (all(spec$response$values[spec$observed] == rate)) {
      stop_pbsae(
        "unidentifiable",
        "{what} is all {if (rate == 0) 'zeros' else 'successes'}, so no model can be fitted."
      )
    }
  }
  spec
}

spec_with_trials <- function(inputs, family, rates, trials, what) {
  counts <- list(family = family, trials = trials, is_effective = !is.null(inputs$errors$weights))
  inputs$errors[c("kind", "variances", "what")] <- list(family, 1 / trials, what)
  inputs$errors$weights <- NULL
  spec <- start_spec(inputs, rates, NULL)
  spec$response[names(counts)] <- counts
  spec
}

# A planned survey has only its trials or exposures. A row with none is unsampled.
planned_count_spec <- function(inputs, family, offsets, places) {
  what <- if (family == "poisson") "The exposure" else "`n_eff`"
  trials <- inputs$errors$weights %||% exp(sum_offsets(offsets, length(places$row)))
  refuse_rows(trials < 0 | is.nan(trials), places, what, "is negative")
  refuse_rows(trials > 1e13, places, what, "is out of all scale")
  spec_with_trials(inputs, family, NULL, replace(trials, trials == 0, NA), what)
}

poisson_counts <- function(counts, n_eff, offsets, what, places) {
  refuse_rows(counts < 0, places, what, "is negative")
  logs <- sum_offsets(offsets, length(counts))
  exposure <- paste0("The exposure in ", toString(backtick(names(offsets))))
  hint <- "To predict such a row's rate without fitting it, make its response missing."
  has_none <- counts > 0 & logs == -Inf
  refuse_rows(has_none, places, exposure, "is zero, though there are events,", hint)
  refuse_rows(!is.na(counts) & is.na(logs), places, exposure, "is missing or negative", hint)
  hint <- "The offset is the log of the exposure."
  is_wild <- !is.na(counts) & logs > -Inf & abs(logs) > 100
  refuse_rows(is_wild, places, exposure, "is out of all scale", hint)
  warn_of_plain_exposure(counts, logs, exposure)
  list(counts = counts, trials = exp(logs), is_exposure = TRUE)
}

# Counts grow as their exposure does, so the slope of their logs in a true offset is near 1.
warn_of_plain_exposure <- function(counts, offsets, exposure) {
  rows <- which(!is.na(counts) & is.finite(offsets))
  counts <- counts[rows]
  offsets <- offsets[rows]
  if (grepl("log", exposure, fixed = TRUE) || min(offsets, Inf) <= 0 || sum(counts) == 0) {
    return(invisible())
  }
  # The log-likelihood of one common rate, for exposures with these logs.
  fit <- function(logs) sum(counts * (logs - max(logs) - log(sum(exp(logs - max(logs))))))
  gain <- fit(log(offsets)) - fit(offsets)
  if (gain > 10 + 0.5 * sum(counts)) {
    warn_pbsae(
      "data",
      "{exposure} does not look like a log: the counts grow as it does, not as its exponential.",
      i = "Write {.code offset(log(exposure))}."
    )
  }
}

# As in glm(), a factor's first level is a failure. Levels that no row has are let go.
as_successes <- function(values, name) {
  if (NCOL(values) == 2) {
    values <- as_numbers(c(values), paste("The response", backtick(name)))
    return(structure(matrix(values, ncol = 2), class = "counts"))
  }
  if (!is.factor(values) && (!is.character(values) || looks_numeric(values))) {
    return(values)
  }
  levels <- levels(if (nlevels(values) %in% 1:2) values else factor(values))
  if (is.factor(values) && length(levels) <= 2) {
    return(values != levels[1])
  }
  stop_pbsae(
    "data",
    "The response {.var {name}} is text with the categories {some(levels)}.",
    i = "Say which is a success, as in {.code {name} == {some(levels[length(levels)])}}. Make \\
    any that is no answer {.code NA} first."
  )
}

binomial_counts <- function(values, n_eff, offsets, what, places) {
  if (is.matrix(values)) {
    if (!is.null(n_eff)) {
      stop_pbsae("argument", "{.arg n_eff} goes with a rate, not with two columns of counts.")
    }
    refuse_rows(values[, 1] < 0, places, what, "has a negative count")
    hint <- "Its columns are the successes and the failures: cbind(k, n - k)."
    refuse_rows(values[, 2] < 0, places, what, "has more successes than trials (k > n)", hint)
    problem <- "has successes, but its number of trials is missing"
    refuse_rows(!is.na(values[, 1]) & is.na(values[, 2]), places, what, problem)
    return(list(counts = values[, 1], trials = rowSums(values)))
  }
  if (is.null(n_eff)) {
    hint <- "Give counts as cbind(k, n - k), or a rate with its sample size as `n_eff`."
    refuse_rows(values != 0 & values != 1, places, what, "is not 0 or 1", hint)
    return(list(counts = values, trials = rep(1, length(values))))
  }
  warn_of_unit_weights(values, n_eff, what)
  check_proportions(values, places, what)
  is_bad <- !is.na(values) & !(is.finite(n_eff) & n_eff > 0)
  refuse_rows(is_bad, places, "`n_eff`", "is not a positive number")
  list(counts = values * n_eff, trials = n_eff)
}

# Rates from many trials are seldom all 0 or 1. Single units' answers always are.
warn_of_unit_weights <- function(rates, n_eff, what) {
  is_large <- which(!is.na(rates) & n_eff > 1)
  if (length(is_large) >= 10 && all(rates[is_large] %in% 0:1)) {
    warn_pbsae(
      "data",
      "{what} is always 0 or 1, yet its weights count each row as that many trials. If they are \\
      survey weights, the intervals are far too short.",
      i = "Give survey weights through a design from {.fn svydesign} as {.arg data}, with \\
      {.arg area}. For rows that do stand for several units, write {.code cbind(k, n - k)}."
    )
  }
}

warn_of_fractions <- function(read, what, places) {
  is_fraction <- function(x) abs(x - round(x)) > 1e-6
  odd <- which(is_fraction(read$counts) | (is.null(read$is_exposure) & is_fraction(read$trials)))
  if (length(odd) > 0) {
    warn_pbsae(
      "data",
      "{what} is not a whole number in {name_rows(places, odd)}.",
      i = "The model takes it as a count of sampled events. Rates and weighted totals are not.",
      i = if (isTRUE(read$is_exposure)) "For a rate, give its count, and `offset(log(exposure))`."
    )
  }
}

check_trials <- function(spec) {
  total <- function(values) rowsum(values[spec$observed], spec$random[[1]]$index[spec$observed])
  counts <- if (!is.null(spec$response$y)) total(spec$response$y)
  trials <- total(spec$response$trials)
  if (all(trials <= 1)) {
    stop_pbsae(
      "unidentifiable",
      "Each random effect has a single trial, so their variance cannot be estimated.",
      i = "For rows that are units, add a term such as (1 | area)."
    )
  }
  if (!is.null(counts) && all(counts == 0 | counts == trials)) {
    refuse_separation()
  }
}

refuse_separation <- function(spec = NULL) {
  found <- if (!is.null(spec$recipe)) separated_categories(spec)
  stop_pbsae(
    "unidentifiable",
    "The counts are separated, so the likelihood has no maximum.",
    x = if (length(found) > 0) {
      "There are no events, or only events, in {toString(utils::head(found, 5))}."
    },
    i = if (length(found) > 0) {
      "Merge that category with another, or drop the covariate."
    } else {
      "A range of a covariate has no events, or only events; or every area has one or the \\
      other. Drop that covariate, or merge areas."
    }
  )
}

# The categories of each term, and the values of two-valued covariates, whose rates are all 0 or 1.
separated_categories <- function(spec) {
  terms <- spec$recipe$terms
  rows <- spec$observed
  values <- eval_variables(term_variables(terms), spec$table, rlang::f_env(spec$formula))
  is_category <- vapply(values, function(x) !is.numeric(x) || length(unique(c(x))) == 2, TRUE)
  of_term <- function(label) {
    used <- attr(terms, "factors")[, label] > 0
    if (all(is_category[used])) {
      category <- id_labels(lapply(values[used], take_rows, rows))
      rates <- tapply(spec$response$values[rows], category, mean)
      is_extreme <- rates %in% family_of(spec)$extremes
      sprintf("`%s` = \"%s\"", label, names(rates)[is_extreme])
    }
  }
  unlist(lapply(attr(terms, "term.labels"), of_term))
}
