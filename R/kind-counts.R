#' Rates and counts
#'
#' With `family = binomial` or `poisson`, the logit or the log of each row's rate is a regression
#' plus normal random effects. The formula takes every random term of [pb_fit()]: several, nested or
#' crossed, slopes, `bym2()`, `sar()` and `ar1()`. Rows may be areas, cells or units. With no random
#' term, each row has an effect of its own. A `lme4::glmer()` fit may replace the formula.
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
#' * **A survey design without `area`:** 0 and 1, or a count, for each unit. The weights are scaled
#'   to a mean of 1 within areas, in a pseudo-likelihood. The design's clusters are a random term,
#'   which the targets average over: see "Survey designs" in [pb_fit()].
#'
#' A row with no trials is unsampled. Areas with no events are ordinary data.
#'
#' @section Estimates and intervals:
#' `method` is `"adj_ml"`, which is never 0, or `"ml"`; defaults that name REML mean these. The
#' estimate is the target's conditional mean. [pb_interval()] reads the conditional distribution at
#' the levels that the bootstrap finds, so its tails are unequal and its limits are within range.
#' With one intercept, a finite population's limits are whole numbers of units, which makes a small
#' one's conservative.
#'
#' [mspe_interval()] gives the conditional distribution's own quantiles (`"cox"`), or a normal
#' interval that allows for the parameters' errors (`"mspe"`), or Wald's (`"direct"`). There is no
#' `"level2"` or `"synthetic"` interval.
#'
#' One random intercept is integrated out by quadrature, and any other random part by Laplace's
#' approximation, as in `glmer()`. There, `mc_se` is about 1% of the half-width at `B` = 200 for
#' rows and their differences, and 2% at `B` = 1,000 for sums of many cells. A spatial term may have
#' 50,000 areas, or `options(pbsae.max_areas = )`.
#'
#' A category of a fixed effect that has no events has no finite estimate. With one intercept or
#' with `"ml"`, that is an error in the data, and such replicates are left out and counted.
#' Otherwise `"adj_ml"` gives the category about half an event.
#'
#' @section Poststratification:
#' Give the population's cells as `newdata`, or as rows with no trials, with `by` and `pop_size`.
#' Sizes that add up to 1 or 100, overall or in each group, are shares: they only weight the cells'
#' probabilities. Whole numbers that add up to 100 are units with `total = TRUE` or with
#' `pop_size = I(N)`. With several terms, sizes may be estimates that are smaller than a cell's
#' sample, and an area with empty cells has its whole sample's rate as `direct`.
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
