#' Poverty indicators from a survey and a census
#'
#' With `indicator`, the targets are functions of all the units' responses within each `by` group,
#' such as the share below a poverty line. The model is fitted to the survey in `data`, and predicts
#' every row of the census in `newdata`. See `vignette("poverty")`.
#'
#' @section The model:
#' The random part is `(1 | area)` or `(1 | region/area)`. `by` may be those areas, larger regions,
#' or groups that cut across them. If `data` is a survey design, its weights are used, and its
#' clusters get one more random intercept. You may also write that term yourself, as in
#' `(1 | area/cluster)`, if the census has no such column.
#'
#' `transform` may be `"log"`, `"log_shift"` for \eqn{\log(y + s)}, or `"box_cox"` for
#' \eqn{(y^\lambda - 1) / \lambda}. The shift \eqn{s} and the power \eqn{\lambda} (from -1 to 2) are
#' estimated by REML, and the intervals allow for their uncertainty.
#'
#' * `"log"` and `"box_cox"` need positive responses. If any is negative or zero, a constant is
#'   added to all of them, so that the smallest becomes `(mean(y) - min(y)) / 10`. If the smallest
#'   is positive but nearly zero, a smaller constant is added.
#' * If most responses are 0, the log is used in place of `"box_cox"`, with a message.
#' * Under a transform, `by` without `indicator` gives each group's mean. The target of a single row
#'   is its expected response, given the covariates and the area's effect. So is the target of a
#'   group when there is no census.
#' * A back-transform can give huge values. So a simulated response, after any shift, is kept
#'   between 1/100 of the survey's smallest response and 100 times its largest. There is a warning
#'   if this cuts off high values. If the survey's smallest response is exactly 0, no simulated one
#'   is negative.
#'
#' `errors = "empirical"`, the default, relaxes the model in three ways.
#'
#' 1. The units' errors are drawn from the survey's own residuals.
#' 2. Each area has its own error variance, and its own multiplier of the covariates' effects. Both
#'    are shrunk towards the values that are common to all areas.
#' 3. The model's bias is estimated from the survey. In each area, the indicator of the sampled
#'    units is compared with the model's prediction for those same units. A Fay-Herriot model of
#'    these differences corrects each estimate and lengthens its interval. So as an area's sample
#'    grows, its estimate tends to the direct one. [pb_diagnose()] says how much the standard errors
#'    grew.
#'
#' `errors = "normal"` is the model of sae and emdi, with none of these. Real incomes seldom follow
#' that model, and its intervals can then cover far less often than 95%.
#'
#' @section The census:
#' `newdata` has a row for each unit of the population, with the model's covariates and areas. You
#' need not know which of its rows were sampled: all of them are predicted.
#'
#' If you can link the sample to the census, give the census as `data`, with a missing response for
#' each unit that was not sampled, and say so with `pop_size = 1`. The sampled units then enter with
#' their observed values. The fit then holds the whole census, and takes several times as much
#' memory. Without `pop_size = 1` or `indicator`, a table in which most rows have a response is read
#' as a survey with non-response, and not as a census. A message says which was assumed.
#'
#' A census row takes 64 bytes, and 4 more for each covariate. The limit is
#' `options(pbsae.max_memory)`, which by default allows 60 million rows with 15 covariates.
#'
#' @section A census of cells:
#' With `pop_size`, a row stands for that many units, such as the households of a grid square. The
#' result is that of the census with each row repeated: every unit has the row's covariates,
#' `threshold` and `pop_weights`, and an error of its own. `pop_weights` cannot do this job, because
#' it counts people who share one income: see the table of sizes and weights in
#' `vignette("which-call")`.
#'
#' * Fit the model to the covariates in the form that the cells have. If the model is fitted to
#'   households' own covariates but the census has only the cells' means, the simulated households
#'   vary too little, and the estimates are biased. There is a warning if much variance is lost.
#' * Sizes must be whole numbers. To round estimated sizes `N`, sort the rows by area and use
#'   `diff(c(0, round(cumsum(N))))`, which keeps each area's total to within 1.
#' * A row of size 0 is left out, and in `newdata` its covariates may be missing. Each `by` group
#'   must have some units.
#' * If the census is `data`, a row with a response has size 1, and the sizes of the other rows are
#'   numbers of unsampled units.
#'
#' The time grows with the number of units. The memory grows only with the number of rows, each of
#' which takes 24 bytes more than a row of a full census. But an indicator that is your own R
#' function needs all of a group's units at once, at 160 bytes each.
#'
#' @section The indicators:
#' \tabular{ll}{
#' `"mean"` \tab the mean \cr
#' `"headcount"` \tab the share strictly below `threshold` \cr
#' `"gap"`, `"severity"` \tab the mean of \eqn{1 - y / \code{threshold}}, or of its square, with 0
#' for units at or above `threshold` \cr
#' `"gini"` \tab the Gini coefficient \cr
#' `"quintile_share"` \tab the mean of the top fifth divided by that of the bottom fifth; at most
#' 1,000 \cr
#' `"median"`, `"q10"`, `"q2.5"` \tab percentiles: as `quantile()` gives them if the group's weights
#' are equal, and otherwise the value at which the cumulative weight reaches that share \cr
#' }
#' Every unit counts `pop_weights` times.
#'
#' `indicator` may also be a list that holds named functions of your own, each of which returns one
#' number. As in emdi, each takes `y`, and may have arguments named `weights` (or `pop_weights`) and
#' `threshold`. They run in R, once for each group in each simulated census, so they are slower.
#'
#' With `total = TRUE`, the mean becomes a total, and the headcount the number of poor people.
#'
#' `estimate` is the empirical best predictor, and does not depend on `seed`. `direct` is the
#' indicator of the group's sampled units, weighted by the survey weights times `pop_weights`.
#'
#' Each bootstrap replicate simulates one census, and the limits are quantiles of the indicator over
#' these censuses. Their parameters and area effects are drawn from an approximate posterior
#' distribution: the estimates plus the bootstrap's estimation errors. So these limits do not come
#' from the pivot of Chatterjee, Lahiri and Li. `mspe_interval()` gives the estimate plus or minus
#' 1.96 times the root mean squared error over the same censuses.
#'
#' @section Reusing the simulation:
#' [pb_boot()] keeps `B` draws of each target, and not the census. These need no new simulation:
#' * other confidence levels, tests, ranks and contrasts. Ranks and contrasts are made within each
#'   indicator;
#' * a subset of the indicators that were simulated;
#' * for the mean, headcount, gap and severity, averages over larger groups with `by`. A region gets
#'   the same estimate and interval from its areas as from the census, apart from Monte Carlo error;
#' * a [benchmark], which only those four indicators can have. With several of them, a table of
#'   figures from outside the survey needs a column `indicator`.
#'
#' For anything else, give the census as `newdata` again.
#' @examples
#' # Schools that score under 600. The census here is only the sample's covariates.
#' census <- ca_schools[c("county", "meals", "ell")]
#' pb_interval(api ~ meals + ell + (1 | county), ca_schools,
#'   newdata = census, by = county, transform = "box_cox",
#'   indicator = c("headcount", "median"), threshold = 600, B = 200, seed = 1
#' )
#' \donttest{
#' # An indicator of your own: the share that score over 800
#' pb_interval(api ~ meals + ell + (1 | county), ca_schools,
#'   newdata = census, by = county, B = 200, seed = 1,
#'   indicator = list(high = function(y, weights) weighted.mean(y > 800, weights))
#' )
#' }
#' @name indicators
NULL

census_arguments <- c("indicator", "threshold", "pop_weights", "errors")
poverty_indicators <- c("headcount", "gap", "severity")
additive_indicators <- c("mean", poverty_indicators)

# A named list, with each indicator's `kind`, and its `probability` or its function `fun`.
check_indicator <- function(value) {
  if (!(is.character(value) || is.list(value)) || length(value) == 0) {
    refuse_argument(
      "indicator",
      value,
      "names of indicators, or a list of those and named functions"
    )
  }
  value <- as.list(value)
  indicators <- Map(read_indicator, value, rlang::names2(value))
  names(indicators) <- vapply(indicators, `[[`, "", "name")
  twice <- names(indicators)[duplicated(names(indicators))]
  if (length(twice) > 0) {
    stop_pbsae("argument", "{.arg indicator} has {.val {twice[1]}} twice.")
  }
  indicators
}

read_indicator <- function(value, name) {
  if (is.function(value)) {
    return(read_function(value, name))
  }
  known <- c(additive_indicators, "gini", "quintile_share", "median")
  kind <- if (rlang::is_string(value)) sub("^median$", "q50", value) else ""
  percent <- if (grepl("^q[0-9]+([.][0-9]+)?$", kind)) as.numeric(substring(kind, 2))
  if (!kind %in% known && !isTRUE(percent > 0 && percent < 100)) {
    wanted <- paste0(toString(dQuote(known, FALSE)), ", a percentile such as \"q10\"")
    refuse_argument("indicator", value, paste0(wanted, ", or a named function(y, weights)"))
  }
  list(
    name = if (nzchar(name)) name else value,
    kind = kind,
    probability = if (!is.null(percent)) percent / 100
  )
}

indicator_kinds <- function(indicators) {
  vapply(indicators, `[[`, "", "kind")
}
