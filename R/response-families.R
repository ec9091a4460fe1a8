# The families of a response. `link` names one of `transforms`.
#
# For counts, `variance` is that of one trial, which is also the rate's slope in the linear
# predictor, and `kurtosis` is its fourth cumulant over that. A rate has no finite link at its
# `extremes`. `read` gives the `counts` and `trials` of the response as it was written.
families <- list(
  gaussian = list(link = "identity"),
  binomial = list(
    link = "logit",
    variance = function(rate) rate * (1 - rate),
    kurtosis = function(variance) 1 - 6 * variance,
    extremes = 0:1,
    read = function(...) binomial_counts(...)
  ),
  poisson = list(
    link = "log",
    variance = identity,
    kurtosis = function(variance) 1,
    extremes = 0,
    read = function(...) poisson_counts(...)
  ),
  # These are products of the others: see parts.R.
  multinomial = list(link = "logit"),
  two_part = list(link = "log")
)

family_name <- function(request) {
  request$family %||% "gaussian"
}

family_of <- function(spec) {
  families[[spec$response$family]]
}

has_counts <- function(spec) {
  spec$response$family != "gaussian"
}

# The one of `transforms` that bounds the targets. A unit-level transform is undone unit by unit.
link_of <- function(spec) {
  if (has_counts(spec)) {
    family_of(spec)$link
  } else if (has_units(spec)) {
    "none"
  } else {
    spec$response$transform
  }
}

# Whether targets are other than linear in the effects.
is_curved <- function(spec, targets = NULL) {
  !is.null(targets$census) || link_of(spec) != "none"
}

# Counts have no restricted likelihood, so a default that names it means the plain one.
default_method <- function(spec, method) {
  if (has_counts(spec) && !is.null(method)) sub("reml", "ml", method, fixed = TRUE) else method
}

# Returns the family's name, however it was given.
check_family <- function(family) {
  if (is.function(family)) {
    family <- blaming(family(), "argument", "{.arg family} is not a family's function.")
  }
  if (rlang::is_string(family)) {
    family <- list(family = family, link = families[[family]]$link)
  } else if (!inherits(family, "family")) {
    refuse_argument(
      "family",
      family,
      "gaussian, binomial, poisson, \"multinomial\" or \"two_part\""
    )
  }
  if (!family$family %in% names(families)) {
    stop_pbsae(
      "unsupported",
      "The {.val {family$family}} family is not supported, only {.val {names(families)}}."
    )
  }
  if (family$link != families[[family$family]]$link) {
    stop_pbsae(
      "unsupported",
      "The {.val {family$link}} link is not supported. The {family$family} family takes the \\
      {.val {families[[family$family]]$link}} link."
    )
  }
  family$family
}

check_proportions <- function(values, places, what) {
  hint <- "Give rates as proportions, not percentages."
  refuse_rows(values < 0 | values > 1, places, what, "is outside [0, 1]", hint)
}
