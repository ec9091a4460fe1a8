#' Parametric bootstrap prediction intervals
#'
#' Gives each area an estimate and a prediction interval, by the method of Chatterjee, Lahiri and Li
#' (2008). To find the call that suits your data, see `vignette("which-call")`.
#'
#' A *target* is a quantity to be predicted, such as an area's true mean. In the model
#' \eqn{Y = X\beta + Zv + e} it is \eqn{T = c'(X\beta + Zv)}, for known weights \eqn{c}. Let
#' \eqn{\hat\mu_T} and \eqn{\hat\sigma_T} be the mean and standard deviation of \eqn{T} given the
#' data, at the estimated parameters. The bootstrap simulates `B` data sets (the *replicates*) from
#' the fitted model, and refits the model to each. This gives the distribution of the pivot
#' \eqn{(T - \hat\mu_T) / \hat\sigma_T}, whose quantiles take the place of \eqn{\pm 1.96}.
#'
#' @section The arguments, by job:
#' Most calls need only `formula`, `data`, and one or two of the other arguments.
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
#' Not every model takes every argument: see the table in "What each kind of model takes". An empty
#' cell there means that the feature turns the model into another kind, or that the answer depends
#' on the model.
#'
#' @section Targets:
#' By default there is one target for each row of `data`, in the same order. It is the row's
#' *signal*: its fixed part plus its random effects, without the error \eqn{e}. If the rows are
#' units and you want the means of their areas, give `by`.
#'
#' * `newdata` gives other rows to predict. Their groups may be sampled or unsampled. In a
#'   Fay-Herriot model these rows are matched to the sample by `area`; without `area`, all of them
#'   are taken as unsampled. If `pop_size` or `indicator` says that the rows stand for units of a
#'   population, `newdata` may lack the column of a random intercept, such as the cluster. The
#'   targets are then averaged over the distribution of that intercept, on the original scale.
#' * `target = "observation"` predicts a new observation: the signal plus a new error. The variance
#'   of that error is the row's `D`, or the residual variance divided by the row's `weights`, so
#'   `newdata` needs those columns. The new error is independent of the errors in the data. For a
#'   forecast that uses serial correlation, write `ar1()` as a random term, and not as `residual`.
#' * `target = "fixed"` leaves out the random effects, as lme4's `re.form = NA` does, and gives a
#'   confidence interval. `newdata` then needs no grouping columns.
#' * `by` averages the rows within groups, weighted by `pop_size`. `by = 1` gives one overall mean.
#' * `indicator` gives poverty rates and other functions of a census's units: see [indicators].
#' * `benchmark` makes the estimates add up to given figures: see [benchmark].
#' * `total = TRUE` multiplies each target by its population size.
#' * `contrast` gives differences, or other linear combinations, of the targets that the other
#'   arguments define.
#'
#' If the data determine a target exactly, as for an area with `D = 0`, its interval has length 0.
#' If a target has no random part, \eqn{\hat\sigma_T} is the standard error of its fixed part.
#'
#' @section What `pop_size` means:
#' `pop_size` is always the number of population units that a row stands for. It is the row's weight
#' in `by`, `benchmark` and `contrast = overall ~`, and `total = TRUE` multiplies by it. In some
#' models it also changes the target:
#'
#' | model | the target with `pop_size` |
#' | --- | --- |
#' | area-level (with `D`), or Poisson | unchanged |
#' | linear, on units | the mean of the finite population |
#' | binomial | the share in the finite population |
#' | [indicators], or a transform on units | that of a census with each row `pop_size` times |
#'
#' For an age-standardised rate, give the standard population as `pop_size`.
#'
#' A finite population includes the sampled units, which enter with their observed values. The other
#' units are predicted, each with an error of its own. So the model's errors must be independent,
#' and those units are taken to have one error variance and a precision weight of 1. The rows may
#' be:
#' * areas, with the population means of their covariates;
#' * cells, with their counts as `pop_size`, and `by`;
#' * the units of a census, with `pop_size = 1`, and `by`.
#'
#' In a binomial model, sizes that add up to 1 or to 100 are read as proportions or percentages.
#' They then only weight the rows. If they are numbers of units, write `pop_size = I(N)`.
#'
#' A table in `vignette("which-call")` tells `pop_size` apart from `pop_weights`, `N`, `weights`,
#' `n_eff` and survey weights.
#'
#' @section Contrasts:
#' A formula such as `sequential ~ year` compares the targets along one identifying column, within
#' each combination of the other identifiers. So targets for each county and year give changes for
#' each county. The other identifiers and any geometry stay in the result, and its column `contrast`
#' names the comparison.
#'
#' | `contrast` | each level | label |
#' | --- | --- | --- |
#' | `sequential ~ year` | minus the level before | `"2020 - 2016"` |
#' | `reference ~ year` | minus the first level | `"2020 - 2008"` |
#' | `pairwise ~ year` | minus each later level | `"2008 - 2020"` |
#' | `overall ~ county` | minus the mean of all, weighted by `pop_size` | `"Fresno - overall"` |
#'
#' The levels are in the order of a factor's levels, or else of the sorted values. For `sequential`
#' and `reference`, periods such as `"10"`, `"Feb"` or `"Q1 2020"` are put in order of time, if they
#' are text or a factor in alphabetical order. An ordered factor always keeps its order.
#'
#' With `overall ~ county`, the result keeps the column `county`. With more than 1,000 areas, or
#' more than a million pairs of an area and another area in the same mean, the limits are quantiles
#' of joint bootstrap draws, as for a [benchmark].
#'
#' An interval for an area's change is valid only if the model lets areas change differently, by a
#' term such as `(1 | area:year)`. There is a warning if the data show that such a term is missing.
#'
#' `contrast` may also give the weights of the combination: a numeric vector, or a matrix (dense or
#' sparse) with a named column for each combination. Named weights are matched by area, and an area
#' that is not named gets 0. If the names are the data's own row names, as in the result of
#' `model.matrix()`, the weights go to the rows in order. `"pairwise"` gives all differences.
#'
#' @section Which standard error to publish:
#' The mean squared prediction error (MSPE) has three parts:
#' * \eqn{g_1 = \sigma_T^2}{g1}, the target's variance given the data, if all parameters were known.
#'   In a Fay-Herriot model it is `A * D / (A + D)`;
#' * \eqn{g_2}{g2}, the variance that comes from estimating the coefficients;
#' * \eqn{g_3}{g3}, the variance that comes from estimating the variance parameters.
#'
#' Publish the `se` of `pb_interval()`, and compute coefficients of variation from it, as
#' [pb_table()] does. It is the square root of the bootstrap MSPE, corrected for its bias:
#' `mspe_corrected` in [tidy.pb_boot()]. The correction is limited, so that the half-width of the
#' 95% interval is at most 2.55 times `se`.
#'
#' `se` tends to be too large when `A` is small. When `A` is a tenth to a quarter of `D`, `se^2` is
#' 1.1 to 1.3 times the true MSPE. The uncorrected `mspe` is then 1.3 to 1.75 times the true MSPE.
#'
#' The `se` of `mspe_interval()` is the one that matches the sae package. With `type = "cox"`, `se`
#' is the square root of \eqn{g_1}{g1} alone, and is too small.
#'
#' Publish `lower` and `upper` as they are: they are not `estimate` plus or minus a multiple of
#' `se`.
#'
#' @eval support_table()
#' @inheritParams pb_fit
#' @param newdata A data frame of rows to predict, in place of those of `data`.
#' @param by The column, or `c(a, b)` for several, within whose groups the rows are averaged.
#'   Means and contrasts are on the original scale, under any `transform` or `family`.
#' @param pop_size The number of population units that each row stands for (numeric). See "What
#'   `pop_size` means" in [pb_interval()], and the table of sizes and weights in
#'   `vignette("which-call")`.
#' @param contrast What to compare: a formula such as `sequential ~ year`, `"pairwise"`, or numeric
#'   weights. See "Contrasts" in [pb_interval()].
#' @param total `TRUE` for totals: each mean or rate is multiplied by `pop_size`, or by the number
#'   of people in the census. The limits, the standard errors, `null`, and `benchmark` figures from
#'   outside the survey are then totals too.
#' @param benchmark The figures that the estimates must average to: a formula, a number, a data
#'   frame or a `survey::svyby()` table. See [benchmark].
#' @param target A string: `"signal"` for a row's fixed part plus its random effects,
#'   `"observation"` for a new response in that row, with its error, or `"fixed"` for the fixed part
#'   alone. See "Targets" in [pb_interval()].
#' @param indicator What to estimate in each `by` group of a census, such as `"headcount"` or
#'   `"gini"`: a character vector, or a list that may also hold named functions. See [indicators].
#' @param threshold The poverty line: a number, or a numeric column of the census.
#' @param pop_weights The number of people who share each census row's response (numeric), such as a
#'   household's size.
#' @param errors A string, for `indicator` or a unit-level `transform`: the distribution of the
#'   units' errors. `"empirical"` estimates it from the survey's residuals, and `"normal"` assumes a
#'   normal one.
#' @param type A string:
#' * `"equal_tailed"`: the true value is as likely to be above the interval as below it.
#' * `"shortest"`: the shortest interval with that coverage. In a linear model with no transform,
#'   the smooth bootstrap distribution is symmetric, so these two types differ only with
#'   `quantiles = "empirical"`.
#' * `"level2"`: for comparison, a bootstrap interval around the regression alone, scaled by the
#'   standard deviation of the random effects (eq. 2.2 of Chatterjee, Lahiri and Li). It ignores the
#'   area's own data. In that paper, level 1 is the sampling model and level 2 is the linking model.
#' @param level The coverage wanted: a number between 0 and 1.
#' @param B The number of replicates, or `"auto"` to add replicates until every `mc_se` is at most
#'   `mc_tolerance` of its interval's half-width. The same seed gives the same `B`.
#' @param mc_tolerance,B_max For `B = "auto"`: the tolerance (a number), and the greatest number of
#'   replicates (a whole number). There is a warning if `B_max` is reached first. The default
#'   tolerance is 0.05 for counts with several random terms or a finite population, and for limits
#'   that are quantiles of draws (see `quantiles`).
#' @param quantiles A string. `"smooth"` integrates the normal part of the pivot exactly and
#'   simulates only the rest, which removes most of the Monte Carlo error. Some limits are still
#'   quantiles of simulated draws, with an `mc_se` of 2% to 5% of the half-width at `B` = 1,000.
#'   These are the limits of [indicators], of benchmarked estimates, of sums under a transform or a
#'   family, of the families in [parts], and of simultaneous intervals. `"empirical"` takes order
#'   statistics of the simulated pivots, as Chatterjee, Lahiri and Li do.
#' @param simultaneous `TRUE` for intervals that cover all targets at once with probability `level`.
#'   Each target's own interval then has the same, higher level, and is always equal-tailed with
#'   smooth quantiles. Normal-theory intervals use Bonferroni's bound.
#' @param calibrate The number of rounds of bootstrap calibration: 0, 1 or 2. A round changes the
#'   nominal level until the coverage in the bootstrap samples is `level`. With one variance
#'   parameter, a round takes as long as a few calls without it. With more parameters it takes about
#'   100 times as long, and only one round is offered. With `simultaneous`, each target's own
#'   interval is calibrated. See `vignette("comparing")` for when calibration helps.
#' @param seed `NULL` to take a seed from R's generator, so that `set.seed()` works, or a whole
#'   number, which leaves R's generator alone.
#' @param threads A whole number; see [pbsae-package] for the default. It never changes a result.
#'
#' @return A tibble with one row for each target, or an sf object if the rows have geometry:
#' * the identifiers, under their own names: `area`, `by` or the grouping columns; `row` if there
#'   are none; `contrast` for contrasts; then `response`, for several [responses], and `indicator`,
#'   if it was given;
#' * `direct`: the direct estimate, which uses only the target's own sample, or `NA`;
#' * `estimate`: the empirical best predictor;
#' * `se`: its root mean squared prediction error (see "Which standard error to publish");
#' * `lower`, `upper`: the limits. For rates and under a transform, the interval always contains the
#'   estimate if `level` is 0.5 or more: a limit is moved to the estimate if need be;
#' * `level`, `type`, `method`: the arguments that were used;
#' * `mc_se`: the Monte Carlo standard error of a limit, or `NA` if nothing was simulated;
#' * `cv_factor`: the factor by which [pb_table()] multiplies the coefficient of variation before it
#'   sets the flag. It is 1, except for a difference or a rare share;
#' * `direct_se`: the standard error of `direct`, as [pb_table()] describes it;
#' * `doubt` (character): `"none"`, or the name of a check in which the sample contradicts the model
#'   for this row. See [survey_checks].
#'
#' The attribute `B` is the number of replicates, and `failed` is the number that could not be
#' refitted. Those are left out. That gives a message, or a warning if they are over 1% of the
#' replicates, or an error if they are over 10%.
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
#'   \eqn{g_1 + g_2 + 2 g_3}{g1 + g2 + 2 g3}, minus a term for the bias of the variance estimator,
#'   and never below \eqn{g_2}{g2}. "Which standard error to publish" defines these parts.
#' * `"cox"`: the variance \eqn{g_1}{g1} alone, as if the parameters were known.
#' * `"direct"`: the direct estimate and its sampling variance; `NA` where there is none. For a
#'   unit-level model it is the sample mean, with its mean squared error under the model.
#' * `"synthetic"`: the regression alone, with the variance of the random effects (eq. 3.25 of
#'   Chatterjee, Lahiri and Li 2008).
#' @param B The number of replicates, or `"auto"`, as in [pb_interval()]. They are drawn only for
#'   `calibrate`, for [indicators] or a unit-level `transform`, and for the families in [parts].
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
#' Computes several types of interval for the same targets, and stacks them in one table.
#'
#' @inheritParams pb_interval
#' @param intervals A character vector. Each element is a `type` of [pb_interval()] or
#'   [mspe_interval()], alone or with a `method` after a colon, as in `"mspe:reml"`.
#' @param method `NULL` or a string: the variance estimator for the elements of `intervals` that
#'   name none. If `formula` is a fit, the default is that fit's method. Otherwise it is the default
#'   of [pb_interval()] or [mspe_interval()], whichever has that type.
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
