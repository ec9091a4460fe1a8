#' Rates and counts
#'
#' With `family = binomial` or `poisson`, the logit or the log of each row's rate is a regression
#' plus one normal random intercept. Rows may be areas, cells or units. With no random term, each
#' row has an effect of its own. A `lme4::glmer()` fit of such a model may replace the formula.
#'
#' @section The response:
#' * **Binomial:** `cbind(k, n - k)`; or 0 and 1, logicals, or a factor whose first level is a
#'   failure; or a rate with `n_eff`. The target is the probability. With `pop_size` it is the share
#'   of that population, in which the sample is counted and the rest is predicted.
#' * **Poisson:** a count, with `offset(log(exposure))`. The target is the rate per unit of
#'   exposure, so `newdata` needs none. `pop_size` only weights the rows in `by` and `benchmark`.
#' * **A survey design with `area`:** 0 and 1. Each area's direct rate gets an effective sample
#'   size: Kish's, over a design effect from its clusters' sizes and one correlation for all areas.
#'   It is at most the number of units.
#'
#' A row with no trials is unsampled. Areas with no events are ordinary data.
#'
#' @section Estimates and intervals:
#' `method` is `"adj_ml"`, which is never 0, or `"ml"`; defaults that name REML mean these. The
#' estimate is the target's conditional mean. [pb_interval()] reads the conditional distribution at
#' the levels that the bootstrap finds, so its tails are unequal and its limits are within range. A
#' finite population's limits are whole numbers of units, which makes a small one's conservative.
#'
#' [mspe_interval()] gives the conditional distribution's own quantiles (`"cox"`), or a normal
#' interval that allows for the parameters' errors (`"mspe"`), or Wald's (`"direct"`). There is no
#' `"level2"` or `"synthetic"` interval.
#'
#' A replicate whose likelihood has no maximum, as when a category has no event, is left out and
#' counted. `vignette("rates")` has an example, and `vignette("algorithm")` the details.
#' @examples
#' counties <- ca_counties[c("county", "meals", "sampled", "schools")]
#' counties$low <- tapply(ca_schools$api < 600, ca_schools$county, sum)[counties$county]
#' pb_interval(cbind(low, sampled - low) ~ meals, counties,
#'   family = binomial, area = county, pop_size = schools, seed = 1
#' )
#' @name rates
NULL

family_links <- c(gaussian = "identity", binomial = "logit", poisson = "log")

# Returns the family's name, however it was given.
check_family <- function(family) {
  if (is.function(family)) {
    family <- blaming(family(), "argument", "{.arg family} is not a family's function.")
  }
  if (rlang::is_string(family)) {
    family <- list(family = family, link = family_links[family])
  } else if (!inherits(family, "family")) {
    refuse_argument("family", family, "gaussian, binomial or poisson")
  }
  if (!family$family %in% names(family_links)) {
    stop_pbsae(
      "unsupported",
      "The {.val {family$family}} family is not supported, only {.val {names(family_links)}}."
    )
  }
  if (family$link != family_links[[family$family]]) {
    stop_pbsae(
      "unsupported",
      "The {.val {family$link}} link is not supported. The {family$family} family takes the \\
      {.val {family_links[[family$family]]}} link."
    )
  }
  family$family
}

# For a request or a spec.
has_counts <- function(x) {
  !is.null(x[["family"]]) && x[["family"]] != "gaussian"
}

refuse_linear_arguments <- function(request) {
  what <- paste0("`family = ", request$family, "`")
  if (request$family == "binomial" && !is_design(request$data)) {
    refuse_given(request, "weights", paste(what, "(a rate's sample size is `n_eff`)"))
  } else if (request$family == "poisson") {
    refuse_given(request, c("weights", "n_eff"), what)
  }
  refuse_given(
    request,
    c("D", "residual", if (!identical(request$transform, "none")) "transform"),
    what
  )
  if (is_design(request$data) && (is.null(request$area) || request$family == "poisson")) {
    stop_pbsae(
      "unsupported",
      "A survey design takes {.code family = binomial}, with {.arg area}, and no other counts."
    )
  }
}

# Counts have no restricted likelihood, so a default that names it means the plain one.
default_method <- function(spec, method) {
  if (has_counts(spec) && !is.null(method)) sub("reml", "ml", method, fixed = TRUE) else method
}

check_count_estimator <- function(spec, method, floor, resamples) {
  if (!method %in% c("adj_ml", "ml") || spec$beta == "ols") {
    stop_pbsae(
      "unsupported",
      "A {spec$family} model is fitted by {.val {c('adj_ml', 'ml')}}, and not by \\
      {.val {if (spec$beta == 'ols') 'ols' else method}}."
    )
  }
  if (resamples && method == "ml" && identical(floor, 0)) {
    stop_pbsae("unsupported", "A {spec$family} model's bootstrap needs a {.arg floor} above 0.")
  }
}
