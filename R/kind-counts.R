#' Rates and counts
#'
#' With `family = binomial` or `poisson`, the logit or the log of each row's rate is a regression
#' plus normal random effects. The formula takes every random term of [pb_fit()]: several, nested or
#' crossed, slopes, `bym2()`, `sar()` and `ar1()`. Rows may be areas, cells or units. With no random
#' term, each row has an effect of its own. A `lme4::glmer()` fit may replace the formula.
#'
#' @section The response:
#' * **Binomial:** `cbind(k, n - k)`; or 0 and 1, logicals, or a factor whose first level is a
#'   failure; or a rate with `n_eff`. The target is the probability. With `pop_size`, the target is
#'   the share in that finite population: the sampled units enter with their observed values, and
#'   the others are predicted.
#' * **Poisson:** a count, with `offset(log(exposure))`. The target is the rate per unit of
#'   exposure, so `newdata` needs no exposure. `pop_size` only weights the rows in `by` and
#'   `benchmark`.
#' * **A survey design with `area`:** 0 and 1. Each area's direct rate gets an effective sample
#'   size. This is Kish's size \eqn{(\sum w)^2 / \sum w^2}, for the survey weights \eqn{w}, divided
#'   by the design effect \eqn{1 + (b - 1)\rho}. Here \eqn{b} is the area's weighted mean cluster
#'   size, and \eqn{\rho} is one intracluster correlation for all areas. One common factor then
#'   makes the implied variances agree with the design's, taken without any finite population
#'   correction. The result is at most the number of sampled units. It is `pop_size` that makes the
#'   correction. Without it, there is a warning if the design's own is over a tenth.
#' * **A survey design without `area`:** 0 and 1, or a count, for each unit. The model is fitted by
#'   pseudo-likelihood, with the weights scaled to a mean of 1 within each area. The design's
#'   clusters get a random intercept, over which the targets are averaged: see "Survey designs" in
#'   [pb_fit()].
#'
#' A row with no trials is unsampled. Areas with no events need no special treatment.
#'
#' @section Estimates and intervals:
#' `method` is `"adj_ml"`, which never estimates a variance as 0, or `"ml"`. A function whose
#' default is `"adj_reml"` or `"reml"` uses these in their place.
#'
#' The estimate is the mean of the target's conditional distribution, given the data. The limits of
#' [pb_interval()] are quantiles of that distribution, at probabilities that the bootstrap corrects
#' for the estimation of the parameters. So an interval need not be symmetric about the estimate,
#' and its limits are always possible rates. With one random intercept, the limits for a finite
#' population are whole numbers of units, which makes them conservative if that population is small.
#'
#' [mspe_interval()] gives the uncorrected quantiles of the conditional distribution (`"cox"`), or a
#' normal interval that allows for the estimation of the parameters (`"mspe"`), or Wald's interval
#' (`"direct"`). There is no `"level2"` or `"synthetic"` interval.
#'
#' A single random intercept is integrated out by quadrature. Any other random part uses Laplace's
#' approximation, as in `glmer()`. With Laplace's approximation, `mc_se` is about 1% of the
#' half-width at `B` = 200 for rows and their differences, and 2% at `B` = 1,000 for sums of many
#' cells. A spatial term may have up to 50,000 areas; `options(pbsae.max_areas = )` changes that
#' limit.
#'
#' If a category of a fixed effect has no events, its maximum likelihood coefficient is infinite
#' (separation). With a single random intercept or with `"ml"`, such data give an error, and such
#' bootstrap replicates are left out and counted. In other models, `"adj_ml"` adds about half an
#' event to the category, as Firth's method does.
#'
#' @section Poststratification:
#' Give the population's cells as `newdata`, or as rows of `data` with no trials, together with `by`
#' and `pop_size`.
#'
#' * Sizes that add up to 1 or to 100, overall or in each group, are read as proportions or
#'   percentages. They only weight the cells' probabilities.
#' * Whole numbers that add up to 100 are read as numbers of units if you give `total = TRUE` or
#'   write `pop_size = I(N)`.
#' * With several random terms, the sizes may be estimates, and a cell's size may be smaller than
#'   its sample. If some of an area's cells have no sample, its `direct` is the rate in its whole
#'   sample.
#' @seealso `vignette("rates")`, `vignette("polls")`, and `vignette("algorithm-counts")`.
#' @examples
#' counties <- ca_counties[c("county", "meals", "sampled", "schools")]
#' counties$low <- tapply(ca_schools$api < 600, ca_schools$county, sum)[counties$county]
#' pb_interval(cbind(low, sampled - low) ~ meals, counties,
#'   family = binomial, area = county, pop_size = schools, seed = 1
#' )
#' @name rates
NULL

count_methods <- function() {
  list(
    scheme = "counts",
    engine_fields = count_fields,
    # Separated replicates are reported before the engine would refuse them.
    refit = function(engine, boot, arguments, B, hold) {
      more_records(engine, boot, arguments, B, FALSE)
    },
    residuals = count_residuals,
    working_residuals = count_working_residuals,
    compare = compare_rates,
    refit_surveys = refit_count_surveys
  )
}

# One intercept is integrated exactly. Other terms, and survey weights, take Laplace's method.
count_kind <- function(spec) {
  is_plain <- has_one_intercept(spec) && is.null(spec$sampling$design)
  paste0(spec$response$family, if (!is_plain) "_terms")
}

count_fields <- function(spec, targets) {
  rows <- spec$observed
  own <- list(
    family = spec$response$family,
    # A planned survey's runs draw their own counts, so any that are not separated will do.
    y = spec$response$y[rows] %||% (spec$response$trials[rows] / 2),
    trials = spec$response$trials[rows],
    offset = spec$response$offset[rows],
    working = if (!is.null(spec$sampling$design)) working_model(spec, TRUE),
    averaged = targets$rows$averaged
  )
  c(own, engine_columns(spec))
}

binomial_methods <- function() {
  list(
    name = "binomial",
    check_terms = check_trials,
    cells = function(spec, base, by, size, areas, ...) {
      size <- population_sizes(size, by, base)
      count_targets(spec, base, by, size, count_pools(spec, base, by, size, areas = areas))
    }
  )
}

# An exposure is an offset, and so part of the model. `pop_size` is only a weight.
poisson_methods <- function() {
  list(name = "poisson", cells = function(spec, base, by, ...) count_targets(spec, base, by, NULL))
}

check_count_request <- function(request) {
  check_support(request$family, model_features(request))
  if (is_design(request$data) && !is.null(request$area) && request$family == "poisson") {
    refuse_feature("design", "`family = poisson` and `area`")
  }
  if (inherits(request$data, "svyby") && is.null(request$n_eff)) {
    stop_pbsae("argument", "With {.arg family}, give the design itself, or {.arg n_eff}.")
  }
}
