#' Poverty indicators from a survey and a census
#'
#' With `indicator`, the targets are functions of all the units' responses within each `by` group,
#' such as the share below a poverty line. The model is fitted to the survey in `data`, and predicts
#' every row of the census in `newdata`. See `vignette("poverty")`.
#'
#' @section The model:
#' Its random part is `(1 | area)` or `(1 | region/area)`. `by` may be those areas, larger regions,
#' or groups that cut across them. A survey design as `data` brings in its weights, and its clusters
#' as one more term. You may also write that term, as in `(1 | area/cluster)`, if the census lacks
#' it.
#'
#' `transform` may be `"log"`, `"log_shift"` for \eqn{\log(y + s)}, or `"box_cox"` for
#' \eqn{(y^\lambda - 1) / \lambda}. The shift \eqn{s} and the power \eqn{\lambda} (from -1 to 2) are
#' estimated by REML, and the intervals allow for that. If a response is negative, zero or nearly
#' zero, `"log"` and `"box_cox"` shift all of them, so that the least is a tenth of its distance
#' from the mean. If most responses are 0, `"box_cox"` gives way to the log, with a message.
#' Under a transform, `by` without `indicator` gives the mean. A single row's target,
#' and a group's when there is no census, is the expected response given the covariates and the
#' area's effect.
#'
#' A back-transform can explode. So a simulated response, after any shift, stays within a factor of
#' 100 of the survey's least and greatest, and there is a warning if that cuts off high ones. If the
#' survey's least is exactly 0, none is negative.
#'
#' `errors = "empirical"` draws errors from the survey's own residuals, and gives each area a spread
#' and a slope of its own, shrunk towards the common ones. It also lets the survey check the model:
#' what the model misses in the areas' own samples moves each estimate and lengthens its interval.
#' So as an area's sample grows, its estimate tends to the direct one. [pb_diagnose()] says how much
#' was added. `"normal"` is the model of sae and emdi, with no such check. Real incomes seldom
#' follow it, and its intervals can then cover far too little.
#'
#' @section The census:
#' `newdata` has a row for each unit, with the model's covariates and areas. The survey's units need
#' not be identifiable in it, and all its rows are predicted. If they are identifiable, give the
#' census as `data`, with a missing response where a unit is not sampled, and say so with
#' `pop_size = 1`. Sampled units then count with their own values. That keeps the census in the fit,
#' and takes several times the memory. Without `pop_size = 1` or `indicator`, a table in which most
#' rows have a response is a survey with non-response, and a message says which was assumed.
#'
#' A row takes 64 bytes, and 4 for each covariate. The limit is `options(pbsae.max_memory)`, which
#' by default allows 60 million rows with 15 covariates.
#'
#' @section A census of cells:
#' With `pop_size`, a row stands for that many units, such as the households of a grid square. The
#' result is that of the census with each row repeated: every unit has the row's covariates,
#' `threshold` and `pop_weights`, and an error of its own. `pop_weights` cannot do this, since a
#' row's people share one income.
#'
#' * Fit the model to the covariates as the cells have them. A model of households' own covariates
#'   gives biased estimates from cells' means, and there is a warning if much variance is lost.
#' * Sizes are whole numbers. To round estimated sizes `N`, sort the rows by area and use
#'   `diff(c(0, round(cumsum(N))))`, which keeps each area's total to within 1.
#' * A row of size 0 is left out, and in `newdata` it may lack its covariates. Each `by` group must
#'   have some units.
#' * If the census is `data`, a row with a response has size 1, and the others count the unsampled.
#'
#' Time grows with the units, and memory with the rows, each of which takes 24 bytes more. An R
#' function needs all of a group's units at once, at 160 bytes each.
#'
#' @section The indicators:
#' \tabular{ll}{
#' `"mean"` \tab the mean \cr
#' `"headcount"` \tab the share strictly below `threshold` \cr
#' `"gap"`, `"severity"` \tab the mean of \eqn{1 - y / \code{threshold}}, or of its square, with 0
#' for those not below it \cr
#' `"gini"` \tab the Gini coefficient \cr
#' `"quintile_share"` \tab the mean of the top fifth over that of the bottom fifth; 1,000 at most
#' \cr
#' `"median"`, `"q10"`, `"q2.5"` \tab percentiles: as `quantile()` gives them if the group's weights
#' are equal, and otherwise the value at which the weights reach that share \cr
#' }
#' Every unit counts `pop_weights` times. A list may also hold named functions that return one
#' number. Each takes `y`, and by name any of `weights` (or `pop_weights`) and `threshold`, as
#' emdi's do. They run in R, once for each group and simulated census, so are slower.
#'
#' With `total = TRUE`, the mean becomes a total, and the headcount the number of poor people.
#'
#' `estimate` is the empirical best predictor, and does not depend on `seed`. `direct` is the
#' indicator of the group's sampled units, weighted by the survey weights times `pop_weights`. The
#' interval is read off one simulated census for each replicate. These come from an approximate
#' posterior of the parameters and effects, made from the bootstrap's errors, and not from the
#' pivot of Chatterjee, Lahiri and Li.
#' `mspe_interval()` gives the
#' estimate plus or minus 1.96 times the root of those censuses' mean squared error.
#'
#' @section Reusing the simulation:
#' [pb_boot()] keeps `B` draws of each target, and not the census. Other levels, tests, ranks,
#' contrasts and benchmarks need no new simulation, and neither do some of the same indicators.
#' Ranks and contrasts are within each indicator. The mean, headcount, gap and severity can also be
#' averaged over larger groups with `by`, and only they can meet a [benchmark]. With several of
#' them, a table of outside figures has a column `indicator`. Anything else needs `newdata` again.
#' A region has the same estimate and interval from its areas as from the census, but for Monte
#' Carlo error.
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
