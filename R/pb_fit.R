#' Fit a small area model
#'
#' Estimates the linear mixed model \eqn{Y = X\beta + Zv + e}, or a model for [rates]. Functions
#' such as [pb_interval()] take these same arguments and fit the model themselves. So you need
#' `pb_fit()` only to look at the fit or to reuse it. To find the call that suits your data, see
#' `vignette("which-call")`.
#'
#' @section Models:
#' With `D` and no random term, the model is that of Fay and Herriot:
#' \eqn{y_i = x_i'\beta + v_i + e_i}, where row \eqn{i} has a random effect \eqn{v_i} of variance
#' `A` and a sampling error \eqn{e_i} of variance `D`. If the formula has random terms, they replace
#' \eqn{v_i}. `many()` and `s()` count as covariates, so they do not replace it. See [many] for the
#' last three terms of this table.
#'
#' \tabular{lll}{
#' term \tab effects \tab names in [pb_variances()] \cr
#' `(1 | g)`, `(1 | a:b)`, `(1 | a/b)` \tab an intercept for each group \tab `g` \cr
#' `(x | g)` \tab correlated intercepts and slopes \tab `g`, `cov(g, g.x)`, `g.x` \cr
#' `(0 + x | g)` \tab slopes \tab `g.x` \cr
#' `(x || g)`, `diag(x | g)` \tab independent ones, by term or by column \tab `g`, `g.x` \cr
#' `sar(1 | area, W)` \tab \eqn{v = \rho W v + u} \tab `sar_variance`, `sar_rho` \cr
#' `bym2(1 | area, W)` \tab \eqn{\sigma(\sqrt{1 - \phi} v + \sqrt{\phi} u)} \tab `bym2_variance`,
#' `bym2_phi` \cr
#' `ar1(0 + t | area)` \tab \eqn{v_t = \rho v_{t-1} + u_t} \tab `ar1_innovation_variance`,
#' `ar1_rho` \cr
#' `sized(1 | area, N)` \tab an intercept of variance \eqn{A + C / N} \tab `area`, `C` \cr
#' `many(...)` \tab shrunk effects of many covariates \tab `many_linear`, `many_curved` \cr
#' `s(x)` \tab a smooth curve \tab `s(x)` \cr
#' }
#'
#' In `bym2()`, the effects \eqn{v} are independent and \eqn{u} is an intrinsic conditional
#' autoregression, so \eqn{\phi} is the spatial share of the variance (Riebler and others 2016). In
#' each connected part of the map, \eqn{u} sums to zero and its variances have a geometric mean
#' of 1. An island, which is an area with no neighbours, gets an independent effect.
#'
#' `W` gives the neighbours, and is matched to the areas by name: see [neighbours].
#'
#' The times in `ar1()` are numbers, dates, or a factor whose levels are all the periods in order.
#' They may have gaps. \eqn{\rho} is the correlation over one time step, which `print()` shows. That
#' step is the greatest common divisor of the gaps in `data`: 2 for the years 2010, 2012 and 2016.
#' If all dates are on the same day of the month, or all at the end of a month, time is counted in
#' months. So leap years do not make yearly steps unequal.
#'
#' A correlation parameter is kept within 0.999 times the ends of its range. If the usual gap
#' between observations is four steps or more, this limit applies to the correlation over that gap.
#'
#' @section Survey designs:
#' `data` may be a design from `survey::svydesign()` or `survey::svrepdesign()`, or from srvyr. It
#' may be stratified, clustered, calibrated or subsetted.
#'
#' **With `area`,** the model is area-level. The direct estimates are the means that `svyby()`
#' gives. The right-hand side comes from `covariates`, and the results are in the order of that
#' table.
#'
#' * `D` defaults to [estimated()], in which `n` is the number of an area's primary sampling units
#'   (PSUs). If you know the areas' populations, give `D = estimated(N = )` or add `sized()`. Any
#'   other `D` may use the columns `se` and `n`, as in `D = se^2`.
#' * For an area with `n` PSUs that cuts across strata, the survey package's variance is too small
#'   by the factor `(n - 1) / n`. pbsae corrects that.
#' * Replicate weights do not name the PSUs. Rows whose replicate weights rise and fall together are
#'   taken as one PSU. If that gives no clear count, a warning asks for `n`.
#' * An area gets a sampling variance of 0 only if the design, or `N`, shows that all its units were
#'   sampled.
#' * Missing responses are left out, with a message.
#' * A stratum with one PSU is centred on the overall mean, with a message, unless you have set the
#'   option `survey.lonely.psu`. The option `survey.ultimate.cluster` is followed too.
#' * A sampling stage that selects whole areas adds no variance within an area. So the units of the
#'   next stage are counted as the PSUs.
#'
#' **Without `area`,** the model is unit-level, linear or for counts, with any random terms. The
#' survey weights are used for the coefficients, the predicted random effects and `direct`. In a
#' linear model, the variance parameters and the likelihood are unweighted. With one random
#' intercept, its predictor is the pseudo-EBLUP of You and Rao (2002).
#'
#' * The clusters are the sampling units of the first stage below the areas. So they are `psu`, both
#'   for `ids = ~psu` and for `ids = ~area + psu`.
#' * The clusters get a random intercept, named `cluster`, unless the formula has one for them. Each
#'   cluster has one effect, even if it crosses areas or the groups of other terms, and whether its
#'   rows are units or counts. The exception is for [indicators] and transforms: there a PSU that
#'   crosses areas is split into one cluster for each area.
#' * `newdata` needs no column of clusters, because the targets are averaged over their effects.
#' * If few areas have a second cluster, the variance between clusters cannot be separated from the
#'   variance between areas. A warning says so, and the intervals of unsampled areas then include
#'   both variances.
#' * If several terms of the formula could be the areas, `by` and `newdata` decide which. If those
#'   arguments of a later call show that a `pb_fit` took the wrong stage as its clusters, it is
#'   refitted.
#' * Multiplying all the weights by a constant does not change the fit. Their scale matters only if
#'   the sampled clusters are a large part of their areas. In that case give the design its `fpc`,
#'   and weights that add up to the population. pbsae uses them to estimate each cluster's share of
#'   its area.
#'
#' @section Transforms:
#' In an area-level model, a `transform` \eqn{h} is applied to each direct estimate \eqn{y}. Its
#' variance goes to that scale by the delta method, as \eqn{h'(y)^2 D}:
#'
#' \tabular{lll}{
#' `transform` \tab response \tab variance \cr
#' `"log"` \tab `log(y)` \tab `D / y^2` \cr
#' `"logit"` \tab `log(y / (1 - y))` \tab `D / (y * (1 - y))^2` \cr
#' `"arcsine"` \tab `asin(sqrt(y))` \tab `D / (4 * y * (1 - y))`, or `1 / (4 * n_eff)` \cr
#' }
#'
#' A covariance in `D` is multiplied by the derivatives \eqn{h'(y)} of both rows. [estimated()]
#' variances are smoothed after this step. The derivative is evaluated at the direct estimate, so
#' the delta method is inaccurate where samples are small: for rates, prefer `family = binomial`.
#' For unit-level transforms, see [indicators].
#'
#' @section Zero variances:
#' The bootstrap's pivot divides by the target's conditional standard deviation, which is 0 if the
#' variance of the random effects is estimated as 0. The adjusted estimators never give 0, because
#' they maximise the likelihood times an adjustment factor that is 0 there:
#'
#' * In a Fay-Herriot model the factor is `A` (Li and Lahiri 2010).
#' * In general, each random term gives the factor (its variance) / (the residual variance). For
#'   correlated effects it is the determinant of that ratio.
#' * `many()` and `s()` give the square root of that factor, and their variances have no floor.
#' * A term with two degrees of freedom or fewer, such as an intercept for three groups, gives no
#'   factor, because the product would have no maximum. A message says so.
#'
#' If a term has no factor and `floor = NULL`, then `pb_fit()` and [mspe_interval()] allow an
#' estimate of 0, and say when it happens. The bootstrap uses an automatic lower bound instead: the
#' standard error that the variance estimate has when the true variance is 0. It warns if the
#' estimate is on that bound in the fit, or in more than 10% of the replicates.
#'
#' A `floor` that you give brings no such warning, unless it is under a quarter of the automatic
#' bound. Then there is a warning once 1% of the replicates are on it.
#'
#' @param formula A formula, with the random terms described in [pb_fit()]. Its left side may be
#'   several [responses], as `c(a, b)`, or a [ratio]. In place of a formula you may give a model: a
#'   `pb_fit`, a `pb_responses` (the models of several responses), a [pb_model()], a fit from
#'   `lmer()` or `glmer()`, or metafor's `rma.uni`. A fitted model keeps its own estimator unless
#'   `method`, `beta` or `floor` is given. Another package's fit is refused if pbsae would not
#'   reproduce its parameters and its likelihood.
#' @param data A data frame of any kind, including an sf object. For a `survey::svyby()` result,
#'   `area` defaults to its domains and `D` to its squared standard errors. A row with a missing
#'   response is left out of the fit, and is still predicted. `data` may also be a survey design:
#'   see "Survey designs" in [pb_fit()].
#' @param D The sampling variances of direct estimates: [estimated()] ones, known ones (numeric, 0
#'   or more), or a known covariance matrix. Without `D`, the rows are units and the residual
#'   variance is estimated. Like `area`, `weights`, `n_eff`, `by` and `pop_size`, it may be a bare
#'   column, a column's name in quotes, an expression such as `SD^2`, or a vector. If the names of a
#'   vector or matrix are the areas, it is matched by name.
#' @param ... Must be empty: later arguments are given by their full names.
#' @param area The column that names the area of each row, or `c(a, b)` for several columns.
#' @param method A string: the estimator of the variances. `"adj_reml"` and `"adj_ml"` are adjusted
#'   likelihoods, and `"reml"` and `"ml"` plain ones. Fay-Herriot models also have the moment
#'   estimators `"fh"` (Fay and Herriot) and `"pr"` (Prasad and Rao).
#' @param beta A string: `"gls"` or `"ols"`, for generalised or ordinary least squares.
#' @param floor `NULL` or a number: a lower bound on the random-effect variances, in the fit and in
#'   every replicate, on the model's scale. See "Zero variances" in [pb_fit()].
#' @param weights Precision weights (numeric, positive), as in `lm()`: a row's error variance is the
#'   residual variance divided by its weight. They are not survey weights: see the table of sizes
#'   and weights in `vignette("which-call")`.
#' @param residual Errors that are correlated over time, written as `ar1(0 + time | id)`.
#' @param family `gaussian`, `binomial` or `poisson`, as a string, a function, or a family object
#'   with its default link: see [rates]. Or `"multinomial"` or `"two_part"`: see [parts]. For
#'   several [responses], `family` and `transform` may be lists, named by response.
#' @param transform A string: `"none"`, or `"log"`, `"logit"` or `"arcsine"` for area-level models,
#'   or `"log"`, `"log_shift"` or `"box_cox"` for nested-error models (see [indicators]).
#'   Give the response and `D` on the original scale, and rates as proportions. `D` is converted by
#'   the delta method (see "Transforms" in [pb_fit()]). Results are on the original scale too:
#'   `estimate` is the mean of the back-transformed target, given the data.
#' @param n_eff The effective sample size of each rate (numeric): its sample size divided by its
#'   design effect. It goes with `family = binomial`, or takes the place of `D` under
#'   `transform = "arcsine"`.
#' @param covariates A data frame with one row for each area, which is joined to `data` by `area`.
#'   Areas that are in this table but not in `data` are predicted as unsampled, after those of
#'   `data`. With no `area`, the table is joined by the grouping columns of the random terms, and
#'   adds no rows. Columns that `newdata` lacks are taken from this table too.
#' @param na.action `na.fail` stops at a missing covariate. `na.omit` drops such rows of `data` and
#'   `newdata`, and says which.
#'
#' @return A `pb_fit`: plain R data that `saveRDS()` keeps. See [pb_fit-methods] and
#'   [tidy.pb_fit()]. Several [responses] give a named list of them.
#' @references Li, H. and Lahiri, P. (2010). An adjusted maximum likelihood method for solving small
#'   area estimation problems. *Journal of Multivariate Analysis*, 101, 882--892.
#'
#'   Riebler, A., Sorbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial model
#'   for disease mapping that accounts for scaling. *Statistical Methods in Medical Research*, 25,
#'   1145--1165.
#'
#'   You, Y. and Rao, J. N. K. (2002). A pseudo-empirical best linear unbiased prediction approach
#'   to small area estimation using survey weights. *Canadian Journal of Statistics*, 30, 431--439.
#' @aliases sar bym2 ar1
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' summary(fit)
#' pb_variances(fit)
#'
#' pb_fit(api ~ meals + (1 | county), ca_schools, method = "reml")
#' @export
pb_fit <- function(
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
  na.action = na.fail
) {
  check_dots(...)
  if (has_several(formula, data)) {
    return(for_each_response("pb_fit", formula, match.call()))
  }
  call <- match.call()
  remembering("pb_fit", {
    request <- read_request()
    make_fit(request, call)
  })
}

make_fit <- function(request, call) {
  if (has_parts(request)) {
    return(each_said_once(reported_parts(request, call)))
  }
  model <- resolve_model(request)
  engine <- new_engine(1)
  fit <- fit_model(engine, model, model$settings$method, resamples = FALSE)
  report_fit(fit)
  warn_of_fit(fit)
  with_call(fit, call, request)
}

# The engine takes a missing floor as the automatic one.
new_estimator <- function(spec, method, floor, resamples) {
  used <- c(
    reml = endsWith(method, "reml"),
    moments = method %in% c("fh", "pr"),
    ols = spec$beta == "ols",
    zero_floor = resamples && !startsWith(method, "adj_") && identical(floor, 0)
  )
  check_support(spec$kind, names(which(used)))
  if (used[["moments"]] && !spec$fay_herriot) {
    refuse_feature("moments", "this random part")
  }
  if (used[["ols"]] && !is.null(spec$shrunk)) {
    refuse_feature("ols", backtick(spec$shrunk[[1]]$label))
  }
  list(method = method, floor = floor %||% if (!resamples) 0)
}

# With the `targets` to come, the engine need not load the model again for them.
fit_model <- function(engine, model, method, resamples, targets = NULL) {
  spec <- model$spec
  floor <- model$settings$floor
  if (!is.null(targets$census$kept)) {
    # These estimates were made with the boot's own fit.
    if (method != model$fit$method || !identical(floor, model$fit$floor)) {
      refuse_without_census("intervals with another `method` or `floor`")
    }
    return(model$fit)
  }
  estimator <- new_estimator(spec, method, floor, resamples)
  if (fit_serves(model$fit, spec, estimator, floor)) {
    model$fit$estimator <- estimator
    return(model$fit)
  }
  is_census <- !is.null(targets$census)
  if (is_census && is.null(engine$handle)) {
    hold_design(engine, spec)
  }
  load_engine(engine, spec, if (identical(targets$random, spec$random) && !is_census) targets)
  fit <- run_task(engine, "fit", list(estimator = estimator), threads = 1)
  check_finite(fit$psi, fit$beta, fit$covariance, fit$effects)
  names <- colnames(spec$x)
  own <- list(
    format = object_format,
    spec = spec,
    method = method,
    floor = floor,
    estimator = estimator,
    variances = stats::setNames(fit$psi, spec$parameters$name),
    coefficients = stats::setNames(fit$beta, names),
    covariance = matrix(fit$covariance, length(names), dimnames = list(names, names))
  )
  own$anova <- model$fit[["anova"]]
  kept <- c("effects", "deviance", "log_det_information", "at_bound", "adjusted", "automatic_floor")
  structure(c(own, fit[kept]), class = "pb_fit")
}

# The automatic floor applies only to terms without an adjustment.
fit_serves <- function(fit, spec, estimator, floor) {
  !is.null(fit) &&
    fit$spec$beta == spec$beta &&
    fit$method == estimator$method &&
    identical(fit$floor, floor) &&
    (identical(fit$estimator, estimator) || all(fit$adjusted))
}

# Too far below the variance's standard error at zero to keep the pivot in check.
has_tiny_floor <- function(fit) {
  isTRUE(fit$floor > 0 && fit$floor < 0.25 * fit$automatic_floor)
}

log_likelihood_at <- function(spec, psi, method) {
  engine <- new_engine(1)
  load_engine(engine, spec)
  parts <- run_task(engine, "summary", list(parameters = psi))
  log_likelihood(parts, spec, method)
}

# `parts` has the engine's `deviance` and `log_det_information`.
log_likelihood <- function(parts, spec, method) {
  deviance <- parts$deviance + length(spec$observed) * if (has_counts(spec)) 0 else log(2 * pi)
  df <- length(spec$observed)
  if (endsWith(method, "reml")) {
    deviance <- deviance + parts$log_det_information - ncol(spec$x) * log(2 * pi)
    df <- df - ncol(spec$x)
  }
  df * mean_log_slope(spec) - deviance / 2
}

adjusted_call <- function(fit) {
  sprintf("`method = \"%s\"`", default_method(fit$spec, "adj_reml"))
}

report_fit <- function(fit, resamples = FALSE) {
  terms <- vapply(fit$spec$random[!fit$adjusted[seq_along(fit$spec$random)]], `[[`, "", "label")
  if (startsWith(fit$method, "adj_") && length(terms) > 0) {
    inform_pbsae(
      "adjustment",
      "{.code {terms}} ha{?s/ve} too few groups for the adjusted likelihood, and get{?s/} \\
      no adjustment."
    )
  }
  if (fit$at_bound && (!isTRUE(fit$floor > 0) || has_tiny_floor(fit)) && !resamples) {
    inform_pbsae(
      "boundary",
      "A variance is estimated as zero, or a correlation as perfect.",
      i = if (!startsWith(fit$method, "adj_")) paste(adjusted_call(fit), "avoids that.")
    )
  }
}

#' The variance parameters of a fit
#'
#' @param fit A `pb_fit`, or a `pb_boot`. Those of several [responses] give a list.
#' @return A named numeric vector, on the model's scale: `A` in a Fay-Herriot model, otherwise the
#'   names listed in [pb_fit()], then `residual` and `residual_rho` if they are estimated. It can
#'   be passed to [pb_coverage()] as `truth`.
#' @examples
#' pb_variances(pb_fit(api ~ meals, ca_counties, D = variance))
#' pb_variances(pb_fit(api ~ meals + (1 | county), ca_schools))
#' @export
pb_variances <- function(fit) {
  if (inherits(fit, "pb_responses")) {
    return(lapply(fit, pb_variances))
  }
  if (has_parts(list(formula = fit))) {
    return(ask_parts(fit[["fit"]] %||% fit, pb_variances))
  }
  if (!inherits(fit, c("pb_fit", "pb_boot"))) {
    refuse_argument("fit", fit, "a pb_fit")
  }
  upgrade(fit[["fit"]] %||% fit)$variances
}
