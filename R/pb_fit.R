#' Fit a small area model
#'
#' Estimates the linear mixed model \eqn{Y = X\beta + Zv + e}, or a model for [rates]. Every verb
#' takes these arguments and fits the model itself, so `pb_fit()` is needed only to look at the fit
#' or to reuse it.
#'
#' @section Models:
#' With `D` and no random term, the model is Fay-Herriot: each row has a random effect of variance
#' `A`. Random terms that are written are the whole random part. `many()` and `s()` count as
#' covariates: see [many] for the last three terms.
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
#' In `bym2()`, \eqn{v} is independent and \eqn{u} is an intrinsic autoregression, so \eqn{\phi} is
#' the spatial share of the variance (Riebler and others 2016). In each connected part of the map,
#' \eqn{u} sums to zero and its variances have a geometric mean of 1. An island is independent.
#'
#' `W` gives the neighbours, and is matched to the areas by name: see [neighbours].
#'
#' Times are numbers, dates, or a factor with every period as a level, in order. They may have gaps.
#' The correlation is for one step: the longest that divides all the gaps in `data`, which `print()`
#' shows. Dates on the same day of their months, or at their ends, are counted in months, so a year
#' is one step whatever its length. Correlations are kept within 0.999 of their range; for a series,
#' that is at its usual gap.
#'
#' @section Survey designs:
#' `data` may be a design from `survey::svydesign()` or `survey::svrepdesign()`, or from srvyr. It
#' may be stratified, clustered, calibrated or subsetted.
#'
#' **With `area`** the model is area-level. The direct estimates are the means that `svyby()` gives,
#' and the right-hand side comes from `covariates`, in whose order the results are. `D` defaults to
#' [estimated()]; give `D = estimated(N = )` if you know the areas' populations. `n` is the number
#' of an area's primary sampling units (PSUs). survey's variance for a domain of `n` PSUs that cuts
#' across strata is too small by a factor `(n - 1) / n`, which is put right. The PSUs of
#' replicate weights are found from their pattern, and if that fails a warning asks for `n`. An area
#' is exact only if the design, or `N`, shows that it was counted in full. Missing responses are
#' left out, and a stratum with one PSU is centred on the overall mean unless you have set
#' `survey.lonely.psu`, each with a message. Stages that draw whole areas are passed over, and
#' `survey.ultimate.cluster` is honoured. A plain `D` may use the columns `se` and `n`.
#'
#' **Without `area`** the model is unit-level, linear or for counts, with any random terms. The
#' weights enter the coefficients, the groups' effects and `direct`. A linear model's variances and
#' likelihood are unweighted, and with one intercept its predictor is You and Rao's (2002)
#' pseudo-EBLUP.
#'
#' The clusters are the units of the design's first stage below the areas: the PSUs of `ids = ~psu`,
#' and of `ids = ~area + psu` too. They become a random term, `cluster`, unless the formula has one
#' for them. Each is one effect, whichever terms or areas cross it, and whether its rows are units
#' or counts. Only for [indicators] and transforms is a PSU that crosses areas a cluster in each.
#' `newdata` needs no clusters, since the targets average over them. If few areas have a second
#' cluster, the two variances cannot be told apart. A warning says so, and unsampled areas'
#' intervals allow for both.
#'
#' Where several terms could be the areas, `by` and `newdata` say which. A `pb_fit` is refitted if a
#' later call's `by` or `newdata` shows that its clusters are another stage.
#'
#' The fit depends only on the weights' ratios. Their sum matters in one case: if the sampled
#' clusters are a large part of their areas, give the design its `fpc`, and weights that add up to
#' the population. They then tell each cluster's share of its area.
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
#' A covariance in `D` is multiplied by both rows' slopes, and [estimated()] variances are smoothed
#' after this step. The slope is taken at a noisy estimate, so it is rough where samples are small:
#' for rates, prefer `family = binomial`. For unit-level transforms, see [indicators].
#'
#' @section Zero variances:
#' The bootstrap divides by a standard deviation that is 0 when the random effects' variance is
#' estimated as 0. The adjusted estimators never give 0: they maximise the likelihood times `A`
#' (Li and Lahiri 2010), or in general times each term's variance (a determinant, for correlated
#' effects) over the residual variance. A term with two degrees of freedom or fewer gets no such
#' factor, and a message. The variances of `many()` and `s()` get the square root of that factor,
#' and have no floor.
#'
#' For terms with no factor and `floor = NULL`, `pb_fit()` and [mspe_interval()] allow 0 and say
#' when it happens. The bootstrap bounds the variance below by its standard error at 0, and warns
#' if that binds in the fit or in more than 10% of the replicates. A `floor` that you give is taken
#' as meant, unless it is under a quarter of that bound: then it warns from 1% of the replicates.
#'
#' @param formula A formula, with the random terms described in [pb_fit()]. Or a model: a `pb_fit`,
#'   a [pb_model()], a fit from `lmer()` or `glmer()`, or metafor's `rma.uni`. A fitted model keeps
#'   its own estimator unless `method`, `beta` or `floor` is given. Another package's fit is
#'   refused if its parameters or its likelihood would not be the same here. The left side may be
#'   several [responses], as `c(a, b)`, or a [ratio]. Their models are a `pb_responses`.
#' @param data A data frame of any kind, including an sf object and a `survey::svyby()` result,
#'   whose domains and standard errors are the defaults of `area` and `D`. A row with a missing
#'   response is left out of the fit and still predicted. Or a survey design: see "Survey designs"
#'   in [pb_fit()].
#' @param D Sampling variances: [estimated()] ones, known ones (numeric, 0 or more), or their
#'   known covariance matrix. Like `area`,
#'   `weights`, `n_eff`, `by` and `pop_size`, it is a bare column, a column's name in quotes, an
#'   expression such as `SD^2`, or a vector. A vector or matrix whose names are the areas is matched
#'   by them. Without `D` the residual variance is estimated.
#' @param ... Must be empty: later arguments are given by their full names.
#' @param area The column that names the rows, or `c(a, b)` for several.
#' @param method A string: the estimator of the variances. `"adj_reml"` and `"adj_ml"` are adjusted
#'   likelihoods, and `"reml"` and `"ml"` plain ones. Fay-Herriot models also have the moment
#'   estimators `"fh"` (Fay and Herriot) and `"pr"` (Prasad and Rao).
#' @param beta A string: `"gls"` or `"ols"`, for generalised or ordinary least squares.
#' @param floor `NULL` or a number: a lower bound on the random-effect variances, in the fit and in
#'   every replicate, on the model's scale. See "Zero variances" in [pb_fit()].
#' @param weights Precision weights (numeric, positive), as in `lm()`: a row's error variance is
#'   the residual variance over its weight. They are not survey weights.
#' @param residual Correlated errors: `ar1(0 + time | id)`.
#' @param family `"multinomial"` or `"two_part"`, for which see [parts]. Or
#'   `gaussian`, `binomial` or `poisson`, as a string, a function or a family with its
#'   usual link. See [rates]. For several [responses], this and `transform` may be named lists.
#' @param transform A string: `"none"`, or `"log"`, `"logit"` or `"arcsine"` for area-level models,
#'   or `"log"`, `"log_shift"` or `"box_cox"` for nested-error models (see [indicators]).
#'   Give the response and `D` on the original scale, rates as proportions: `D` is converted by the
#'   delta method (see "Transforms" in [pb_fit()]). Results are on the original scale too, and
#'   `estimate` is the conditional mean there.
#' @param n_eff Effective sample sizes (numeric), of binomial rates, or in place of `D` under
#'   `"arcsine"`.
#' @param covariates A data frame with one row for each area, joined to `data` by `area`. Areas that
#'   only it lists are predicted as unsampled, after those of `data`. With no `area`, it is joined
#'   by the groups of the random terms, and adds no rows. `newdata` gets the columns that it lacks
#'   from this table too.
#' @param na.action `na.fail` stops at a missing covariate; `na.omit` drops such rows of `data`
#'   and `newdata`, naming them.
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
