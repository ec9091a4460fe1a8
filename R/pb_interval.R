#' Parametric bootstrap prediction intervals
#'
#' Intervals for the signal \eqn{T = c'(X\beta + Zv)} by the method of Chatterjee, Lahiri and Li
#' (2008). The model is simulated and refitted `B` times, and the quantiles of the pivot
#' \eqn{(T - \hat\mu_T) / \hat\sigma_T} take the place of \eqn{\pm 1.96}. Here
#' \eqn{\hat\mu_T} and \eqn{\hat\sigma_T} are the mean and standard deviation of \eqn{T} given the
#' data, at the estimated parameters.
#'
#' @section The arguments, by job:
#' Most calls need only `formula`, `data`, and one or two of the rest.
#'
#' | job | arguments | see |
#' | --- | --- | --- |
#' | the data | `data`, `area`, `covariates`, `na.action` | [pb_fit()] |
#' | how precise the rows are | `D`, `n_eff`, `weights`, `residual` | [estimated()] |
#' | the model | `formula`, `family`, `transform` | [pb_fit()], [rates], [responses] |
#' | how it is fitted | `method`, `beta`, `floor` | [pb_fit()] |
#' | what to predict | `newdata`, `by`, `pop_size`, `total`, `target` | "Targets" |
#' | poverty and inequality | `indicator`, `threshold`, `pop_weights`, `errors` | [indicators] |
#' | comparing and adding up | `contrast`, `benchmark` | "Contrasts", [benchmark] |
#' | the interval | `level`, `type`, `simultaneous`, `calibrate` | `vignette("comparing")` |
#' | the simulation | `B`, `seed`, `threads`, `quantiles`, `mc_tolerance`, `B_max` | [pb_boot()] |
#'
#' @section Targets:
#' By default the targets are the signals at the rows of `data`, in their order. If the rows are
#' units and you want their areas, give `by`.
#'
#' * `newdata` names other rows, in seen or unseen groups. In a Fay-Herriot model its rows are
#'   matched to the sample by `area`; without `area` they are all unsampled. If its rows stand for
#'   units, by `pop_size` or `indicator`, it may lack a random intercept's column. The targets then
#'   average over that term, on the original scale.
#' * `target = "observation"` adds a new error to each row's signal. Its variance is the row's `D`,
#'   or the residual one over its `weights`, so `newdata` needs those columns. It is independent of
#'   the data's errors: for a forecast that uses them, make `ar1()` a random term.
#' * `target = "fixed"` leaves out the random effects, as lme4's `re.form = NA` does, and gives a
#'   confidence interval. `newdata` then needs no grouping columns.
#' * `by` averages the rows within groups, weighted by `pop_size`. `by = 1` gives one overall mean.
#' * `indicator` gives poverty rates and other functions of a census's units: see [indicators].
#' * `benchmark` makes the estimates add up: see [benchmark].
#' * `total = TRUE` multiplies each target by its population.
#' * `contrast` combines the targets that the other arguments define.
#'
#' A target that the data fix, such as an area with `D = 0`, gets a point. A target with no random
#' part is scaled by the standard error of its fixed part.
#'
#' @section What `pop_size` means:
#' It is always the number of population units that a row stands for. So it weights the rows in
#' `by`, `benchmark` and `contrast = overall ~`, and `total = TRUE` multiplies by it. In some models
#' it also changes the target:
#'
#' | model | the target with `pop_size` |
#' | --- | --- |
#' | area-level (with `D`), or Poisson | the same. For a standardised rate, give the standard |
#' | linear, on units | the mean of that finite population |
#' | binomial | the share of that finite population |
#' | [indicators], or a transform on units | that of a census with each row repeated so often |
#'
#' A finite population includes the sampled units, which count with their observed values. The rest
#' are predicted with their errors, which must be independent, with one variance and a weight of 1.
#' The rows may be areas with their covariate means, cells with their counts and `by`, or a census
#' with `by` and `pop_size = 1`. Binomial sizes that add up to 1 or 100 are shares, and only
#' weights. If they are numbers of units, write `pop_size = I(N)`.
#'
#' Two other arguments sound alike. `pop_weights` is the number of people in a census's household.
#' `N` in [estimated()] is an area's population, for its variances.
#'
#' @section Contrasts:
#' A formula `kind ~ column` compares the targets along one identifier, within each combination of
#' the others. Those stay as columns, with their geometry, and `contrast` names the comparison.
#'
#' | `contrast` | each level | label |
#' | --- | --- | --- |
#' | `sequential ~ year` | less the one before | `"2020 - 2016"` |
#' | `reference ~ year` | less the first | `"2020 - 2008"` |
#' | `pairwise ~ year` | less each later one | `"2008 - 2020"` |
#' | `overall ~ county` | less the mean of all, weighted by `pop_size` | `"Fresno - overall"` |
#'
#' The order is that of a factor's levels, or else of the sorted values. For `sequential` and
#' `reference`, periods such as `"10"`, `"Feb"` or `"Q1 2020"` are put in order of time, if they are
#' text or a factor in alphabetical order. An ordered factor always keeps its order.
#'
#' `overall` keeps its column. Beyond 1,000 areas, or a million pairs of an area and another in its
#' mean, its limits are read off joint draws, as those of a [benchmark] are.
#'
#' For an area's change to have an honest interval, the model needs a term such as
#' `(1 | area:year)`, and a warning says so if the data show it.
#'
#' Weights may be given too: a numeric vector, or a matrix (dense or sparse) with a named column for
#' each combination. Weights with names are matched by area, and areas left out get 0. The rows' own
#' names, as `model.matrix()` leaves them, mean the rows in order. `"pairwise"` gives all
#' differences.
#'
#' @section Which standard error to publish:
#' The mean squared prediction error (MSPE) has three parts:
#' * \eqn{g_1 = \sigma_T^2}{g1}, the target's variance given the data, if all parameters were known.
#'   In a Fay-Herriot model it is `A * D / (A + D)`;
#' * \eqn{g_2}{g2}, which estimating the coefficients adds;
#' * \eqn{g_3}{g3}, which estimating the variances adds.
#'
#' Publish the `se` of `pb_interval()`, and make coefficients of variation from it, as [pb_table()]
#' does. It is the root of the bootstrap's MSPE, corrected for its bias: `mspe_corrected` in
#' [tidy.pb_boot()]. The 95% interval's half-width is never more than 2.55 times it. It errs
#' on the high side when `A` is small: its square is 1.1 to 1.3 times the
#' true error when `A` is a tenth to a quarter of `D`, where the plain `mspe` is 1.3 to 1.75 times.
#' The `se` of `mspe_interval()` is the one that matches sae's. That of `type = "cox"` is the root
#' of \eqn{g_1}{g1} alone, and is too small. Publish `lower` and `upper` as they are: they are
#' not `estimate` plus or minus a multiple of `se`.
#'
#' @eval support_table()
#' @inheritParams pb_fit
#' @param newdata A data frame of rows to predict, in place of those of `data`.
#' @param by The column, or `c(a, b)` for several, within whose groups the rows are averaged.
#'   Means and contrasts are on the original scale, under any `transform` or `family`.
#' @param pop_size The number of population units that each row stands for (numeric). See "What
#'   `pop_size` means" in [pb_interval()].
#' @param contrast What to compare: a formula such as `sequential ~ year`, `"pairwise"`, or numeric
#'   weights. See "Contrasts" in [pb_interval()].
#' @param total `TRUE` for totals: means and rates times `pop_size`, or times a census's people.
#'   Then limits, errors, `null` and outside `benchmark` figures are totals too.
#' @param benchmark What the estimates must average to: a formula, a number, a data frame or a
#'   `survey::svyby()` table. See [benchmark].
#' @param target A string: `"signal"` for a row's fixed and random parts, `"observation"` for a new
#'   response there, with its error, or `"fixed"` for the population's line. See "Targets" in
#'   [pb_interval()].
#' @param indicator What to estimate in each `by` group of a census, such as `"headcount"` or
#'   `"gini"`: a character vector, or a list that may also hold named functions. See [indicators].
#' @param threshold The poverty line: a number, or a numeric column of the census.
#' @param pop_weights The number of people who share each census row's response (numeric), such as a
#'   household's size.
#' @param errors A string, for `indicator` or a unit-level `transform`: the law of units' errors.
#'   `"empirical"` takes it from the survey's residuals, and `"normal"` assumes it.
#' @param type A string:
#' * `"equal_tailed"`: the interval that misses as often above as below.
#' * `"shortest"`: the shortest one. In a plain linear model the two differ only with empirical
#'   quantiles, as the smooth law is symmetric.
#' * `"level2"`: for comparison, the bootstrap interval around the regression alone, scaled by the
#'   random effects' standard deviation (the paper's eq. 2.2). It ignores the area's own data. The
#'   paper calls the sampling model level 1, and the model that links the areas level 2.
#' @param level The coverage wanted: a number between 0 and 1.
#' @param B The number of replicates, or `"auto"` to add replicates until every `mc_se` is at most
#'   `mc_tolerance` of its interval's half-width. The same seed gives the same `B`.
#' @param mc_tolerance,B_max For `B = "auto"`: the tolerance (a number), and the most replicates
#'   (a whole number). Reaching `B_max` first gives a warning. The default tolerance is 0.05 for
#'   counts with several terms or a finite population, and for limits that are read off draws.
#' @param quantiles A string. `"smooth"` integrates out the part of the pivot that is normal, which
#'   removes most of the Monte Carlo error. Some limits are still read off draws, with an `mc_se` of
#'   2% to 5% of the half-width at `B` = 1,000: those of [indicators], benchmarks, sums on another
#'   scale, products of [parts], and simultaneous ones. `"empirical"` takes order statistics of the
#'   drawn pivots, as the paper does.
#' @param simultaneous `TRUE` for intervals that cover all targets at once, with the same marginal
#'   level for each. Their margins are always smooth and equal-tailed. Normal-theory intervals use
#'   Bonferroni's bound.
#' @param calibrate The rounds of bootstrap calibration: 0, 1 or 2. With one variance parameter a
#'   round costs a few plain calls; otherwise about 100, and only one is offered. With
#'   `simultaneous`, each margin is calibrated. See `vignette("comparing")` for when it helps.
#' @param seed `NULL` to take a seed from R's generator, so that `set.seed()` works, or a whole
#'   number, which leaves R's generator alone.
#' @param threads A whole number; see [pbsae-package] for the default. It never changes a result.
#'
#' @return A tibble with one row for each target, or an sf object if the rows have geometry:
#' * the identifiers, under their own names: `area`, `by` or the grouping columns; `row` if there
#'   are none; `contrast` for contrasts; then `response`, for several [responses], and `indicator`,
#'   if it was given;
#' * `direct`: the direct estimate, or `NA`;
#' * `estimate`: the empirical best predictor;
#' * `se`: its root mean squared prediction error (see "Which standard error to publish");
#' * `lower`, `upper`, `level`, `type`, `method`. For rates and on a transformed scale, a limit that
#'   would leave out the estimate is moved to it, if `level` is 0.5 or more;
#' * `mc_se`: the Monte Carlo standard error of an end point, or `NA` if nothing was simulated;
#' * `cv_factor`: under 1 for a difference or a rare share, which [pb_table()] does not judge by its
#'   own coefficient of variation;
#' * `direct_se`: the standard error of `direct`, as [pb_table()] describes it;
#' * `doubt` (character): `"none"`, or why the sample contradicts this row. See [survey_checks].
#'
#' The attributes `B` and `failed` count the replicates and those that could not be refitted.
#' Failures are left out with a message, a warning above 1% and an error above 10%.
#' @seealso [pb_boot()] to keep the replicates, [pb_coverage()] to check the coverage, [pb_table()]
#'   to publish, and [autoplot.pb_intervals()].
#' @examples
#' # Area level: direct estimates with known variances
#' pb_interval(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#'
#' # Unit level: the counties' population means
#' pb_interval(api ~ meals + (1 | county), ca_schools,
#'   newdata = ca_counties, pop_size = schools, seed = 1
#' )
#'
#' # Is one county ahead of another?
#' pb_interval(api ~ meals, ca_counties,
#'   D = variance, area = county, contrast = c(Orange = 1, Fresno = -1), seed = 1
#' )
#'
#' # Counts: how many of each county's schools score under 600?
#' pb_interval(api < 600 ~ (1 | county), ca_schools,
#'   family = binomial, newdata = ca_counties, pop_size = schools, total = TRUE, seed = 1
#' )
#'
#' # Indicators, from a survey and a census. Here the census is only the sample's covariates.
#' pb_interval(api ~ meals + (1 | county), ca_schools,
#'   newdata = ca_schools[c("county", "meals")], by = county,
#'   indicator = c("headcount", "median"), threshold = 600, B = 200, seed = 1
#' )
#' @examplesIf requireNamespace("survey", quietly = TRUE)
#'
#' # A survey design, with the areas' covariates
#' design <- survey::svydesign(~1, strata = ~county, weights = ~weight, data = ca_schools)
#' counties <- ca_counties[c("county", "meals", "schools")]
#' pb_interval(api ~ meals, design,
#'   D = estimated(N = schools), area = county, covariates = counties, seed = 1
#' )
#' @export
pb_interval <- function(
  formula,
  data = NULL,
  D = NULL,
  ...,
  area = NULL,
  method = "adj_reml",
  beta = "gls",
  floor = NULL,
  weights = NULL,
  residual = NULL,
  family = "gaussian",
  transform = "none",
  n_eff = NULL,
  covariates = NULL,
  na.action = na.fail,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  total = FALSE,
  target = "signal",
  indicator = NULL,
  threshold = NULL,
  pop_weights = NULL,
  errors = "empirical",
  type = "equal_tailed",
  level = 0.95,
  B = 1000,
  quantiles = "smooth",
  simultaneous = FALSE,
  calibrate = 0,
  mc_tolerance = 0.001,
  B_max = 1e5,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  if (has_several(formula, data)) {
    return(for_each_response("pb_interval", formula))
  }
  remembering("pb_interval", {
    request <- read_request()
    refuse_redrawing(request)
    make_intervals(request, check_choice(request$type, bootstrap_types, "type"))
  })
}

#' Normal-theory prediction intervals
#'
#' Intervals of the form estimate \eqn{\pm z} standard errors, as users of the sae package make
#' them. They are quick, but with few areas they can cover far less often than they claim.
#'
#' @inheritParams pb_interval
#' @param method A string: the estimator of the variances, as in [pb_fit()].
#' @param type A string:
#' * `"mspe"`: the second-order estimate of the mean squared prediction error. That is
#'   \eqn{g_1 + g_2 + 2 g_3}{g1 + g2 + 2 g3}, less a term for the bias of the chosen estimator, and
#'   never below \eqn{g_2}{g2}. "Which standard error to publish" defines these parts.
#' * `"cox"`: the variance \eqn{g_1}{g1} alone, as if the parameters were known.
#' * `"direct"`: the direct estimate and its sampling variance; `NA` where there is none. For a
#'   unit-level model it is the sample mean, with its mean squared error under the model.
#' * `"synthetic"`: the regression alone, and the random effects' variance (the paper's eq. 3.25).
#' @param B The number of replicates for `calibrate`, or `"auto"`, as in [pb_interval()].
#' @inherit pb_interval return
#' @inheritSection pb_interval Which standard error to publish
#' @examples
#' mspe_interval(api ~ meals, ca_counties, D = variance, area = county)
#'
#' # The calibrated Cox interval
#' mspe_interval(api ~ meals, ca_counties,
#'   D = variance, area = county, type = "cox", method = "adj_reml", calibrate = 1, seed = 1
#' )
#' @export
mspe_interval <- function(
  formula,
  data = NULL,
  D = NULL,
  ...,
  area = NULL,
  method = "reml",
  beta = "gls",
  floor = NULL,
  weights = NULL,
  residual = NULL,
  family = "gaussian",
  transform = "none",
  n_eff = NULL,
  covariates = NULL,
  na.action = na.fail,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  total = FALSE,
  target = "signal",
  indicator = NULL,
  threshold = NULL,
  pop_weights = NULL,
  errors = "empirical",
  type = "mspe",
  level = 0.95,
  simultaneous = FALSE,
  calibrate = 0,
  B = 1000,
  mc_tolerance = 0.001,
  B_max = 1e5,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  if (has_several(formula, data)) {
    return(for_each_response("mspe_interval", formula))
  }
  remembering("mspe_interval", {
    request <- read_request()
    make_intervals(request, check_choice(request$type, analytic_types, "type"))
  })
}

#' Several intervals on the same data
#'
#' @inheritParams pb_interval
#' @param intervals A character vector. Each element is a `type` of [pb_interval()] or
#'   [mspe_interval()], or `type:method`.
#' @param method `NULL` or a string: the estimator for the intervals that name none. By default it
#'   is that of a fit that is passed in, or else that of the interval's own function.
#' @return The tibbles of [pb_interval()], stacked in the order of `intervals`.
#' @examples
#' compared <- pb_compare(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' tapply(compared$upper - compared$lower, compared$type, mean, na.rm = TRUE)
#' @export
pb_compare <- function(
  formula,
  data = NULL,
  D = NULL,
  ...,
  intervals = c("equal_tailed", "mspe:reml", "cox:reml", "direct"),
  area = NULL,
  method = NULL,
  beta = "gls",
  floor = NULL,
  weights = NULL,
  residual = NULL,
  family = "gaussian",
  transform = "none",
  n_eff = NULL,
  covariates = NULL,
  na.action = na.fail,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  total = FALSE,
  target = "signal",
  indicator = NULL,
  threshold = NULL,
  pop_weights = NULL,
  errors = "empirical",
  level = 0.95,
  B = 1000,
  quantiles = "smooth",
  simultaneous = FALSE,
  calibrate = 0,
  mc_tolerance = 0.001,
  B_max = 1e5,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  if (has_several(formula, data)) {
    return(for_each_response("pb_compare", formula))
  }
  remembering("pb_compare", {
    request <- read_request()
    make_intervals(request)
  })
}
