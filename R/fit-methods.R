#' Methods for a fit
#'
#' @param object,x A `pb_fit`.
#' @param complete,use.fallback,env Accepted because other functions pass them. They have no effect.
#' @param ... Must be empty.
#' @return
#' * `coef()`, `vcov()`: the fixed effects (a named numeric vector) and their covariance matrix,
#'   on the model's scale. Aliased columns are left out, and so are the shrunk coefficients of
#'   `many()` and `s()`, which [tidy.pb_fit()] has.
#' * `logLik()`: the log-likelihood at the estimates, as lme4 defines it, with no adjustment factor.
#'   It is the restricted log-likelihood for `"reml"` and `"adj_reml"`. Under a unit-level
#'   `transform` it includes the Jacobian, so fits with different transforms can be compared.
#'   `AIC()` and `BIC()` of one fit use it; to compare fits, see [anova.pb_fit()]. Shrunk
#'   coefficients are integrated out, so each block of them counts as one parameter: its variance.
#' * `fitted()`, `residuals()`: a numeric vector with a value for each row of `data`. An unsampled
#'   row has a prediction and no residual.
#' * `predict()`: a numeric vector with the `estimate` of each target.
#' * `simulate()`: a data frame of `nsim` new responses, with new random effects. `many()` and `s()`
#'   are covariates, and keep their fitted values.
#' * `nobs()`: the number of rows that were fitted.
#' * `formula()`: the model's formula, or `NULL` for a [pb_model()].
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' coef(fit)
#' AIC(fit)
#' head(residuals(fit, type = "standardised"))
#' predict(fit, by = 1, pop_size = schools)
#' @name pb_fit-methods
#' @importFrom stats coef fitted formula logLik na.fail nobs predict residuals simulate vcov
NULL

#' @rdname pb_fit-methods
#' @export
coef.pb_fit <- function(object, complete = FALSE, ...) {
  check_dots(...)
  upgrade(object)$coefficients
}

#' @rdname pb_fit-methods
#' @export
vcov.pb_fit <- function(object, complete = FALSE, ...) {
  check_dots(...)
  upgrade(object)$covariance
}

#' @rdname pb_fit-methods
#' @export
nobs.pb_fit <- function(object, use.fallback = FALSE, ...) {
  check_dots(...)
  length(upgrade(object)$spec$observed)
}

#' @rdname pb_fit-methods
#' @export
formula.pb_fit <- function(x, env = NULL, ...) {
  check_dots(...)
  upgrade(x)$spec$formula
}

#' @rdname pb_fit-methods
#' @export
logLik.pb_fit <- function(object, ...) {
  check_dots(...)
  object <- upgrade(object)
  structure(
    log_likelihood(object, object$spec, object$method),
    nobs = nobs(object),
    nall = nobs(object),
    df = length(object$coefficients) + length(object$variances) + has_estimated_scale(object$spec),
    class = "logLik"
  )
}

#' @rdname pb_fit-methods
#' @inheritParams pb_interval
#' @export
predict.pb_fit <- function(
  object,
  newdata = NULL,
  ...,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  target = "signal",
  indicator = NULL,
  threshold = NULL,
  pop_weights = NULL,
  errors = "empirical",
  na.action = na.fail
) {
  check_dots(...)
  request <- read_request(skip = "object")
  object <- upgrade(object)
  # The targets may show other clusters.
  model <- with_stated_areas(saved_model(object), request)
  object <- model$fit %||% fit_spec(model$spec, object$method, object$spec$beta, object$floor)
  targets <- make_targets(object$spec, request)
  warn_of_figures(object, targets)
  stats::setNames(predictions(object, targets)$estimate, id_labels(targets$ids))
}


predictions <- function(fit, targets) {
  engine <- new_engine(1)
  predicted <- analyse(engine, list(fit = fit, targets = targets), "predict")
  # Sums have no variances on the model's scale.
  do.call(check_finite, if (anyNA(predicted$prior)) predicted["estimate"] else predicted)
  predicted
}

#' @rdname pb_fit-methods
#' @export
fitted.pb_fit <- function(object, ...) {
  check_dots(...)
  predict(object)
}

#' @rdname pb_fit-methods
#' @param type A string: `"response"` for the response minus its prediction, or `"standardised"` for
#'   that difference on the model's scale, divided by its standard deviation.
#' @export
residuals.pb_fit <- function(object, type = "response", ...) {
  check_dots(...)
  object <- upgrade(object)
  if (check_choice(type, c("response", "standardised", "standardized"), "type") == "response") {
    return(object$spec$response$values - fitted(object))
  }
  rows <- kind_of(object$spec)$residuals(object)
  stats::setNames(rows$residual, rows$label)
}

#' @rdname pb_fit-methods
#' @param nsim The number of responses to simulate: a whole number.
#' @export
simulate.pb_fit <- function(object, nsim = 1, seed = NULL, ...) {
  check_dots(...)
  object <- with_known_shrunk(upgrade(object))
  spec <- object$spec
  seed <- resolve_seed(seed)
  nsim <- check_whole(nsim, "nsim", 1)
  drawn <- simulate_surveys(on_model_scale(spec), object$variances, object$coefficients, nsim, seed)
  responses <- as_responses(spec$response, drawn$y)
  structure(stats::setNames(as.data.frame(responses), paste0("sim_", seq_len(nsim))), seed = seed)
}

# The surveys that pb_coverage() draws with this seed: each one's `y` less its offset, `truth` and
# bootstrap `seed`.
simulate_surveys <- function(
  spec,
  psi,
  beta,
  runs,
  seed,
  targets = make_targets(spec),
  effects = "normal"
) {
  engine <- new_engine(1)
  engine$spec <- spec
  world <- list(psi = psi, beta = beta, effects = effects, seed = seed)
  arguments <- c(engine_model(spec, targets), list(world = world, runs = runs))
  drawn <- run_task(engine, "simulate", arguments)
  y <- matrix(NA_real_, length(spec$response$offset), runs)
  y[spec$observed, ] <- drawn$y
  list(y = y, truth = matrix(drawn$truth, ncol = runs), seed = drawn$seed)
}

#' @rdname pb_fit-methods
#' @param digits The number of significant digits to print.
#' @export
print.pb_fit <- function(x, digits = 4, ...) {
  check_dots(...)
  x <- upgrade(x)
  print_heading(x, digits)
  cat("\nCoefficients:\n")
  print(x$coefficients, digits = digits)
  invisible(x)
}

method_labels <- c(
  adj_reml = "adjusted REML",
  adj_ml = "adjusted ML",
  reml = "REML",
  ml = "ML",
  fh = "Fay and Herriot's moments",
  pr = "Prasad and Rao's moments"
)

print_heading <- function(fit, digits) {
  spec <- fit$spec
  unsampled <- row_count(spec) - nobs(fit)
  groups_of <- function(term) {
    paste(format_count(group_count(fitted_groups(term$index, spec))), "groups of", term$name)
  }
  rows <- if (has_only_own_effects(spec)) "sampled areas" else "observations"
  sizes <- c(
    paste(format_count(nobs(fit)), rows),
    if (unsampled > 0) paste(format_count(unsampled), "unsampled"),
    unique(vapply(Filter(is_grouping, spec$random), groups_of, ""))
  )
  method <- paste0(method_labels[[fit$method]], if (spec$beta == "ols") " and OLS")
  writeLines(c(
    paste0(model_title(spec), ", fitted by ", method),
    if (!is.null(spec$formula)) paste("Formula:", code_text(spec$formula)),
    if (spec$response$transform != "none") paste("Scale:", describe_scale(spec, digits)),
    paste("Data:", toString(sizes)),
    describe_shrunk(spec),
    kind_of(spec)$note,
    vapply(time_series(spec), show_series, ""),
    "",
    paste0("Variance parameters", if (fit$at_bound) " (on a lower bound)", ":")
  ))
  print(fit$variances, digits = digits)
}

model_title <- function(spec) {
  if (has_counts(spec)) {
    sprintf("%s model (%s link)", tools::toTitleCase(spec$response$family), link_of(spec))
  } else if (has_only_own_effects(spec)) {
    "Fay-Herriot model"
  } else {
    "Linear mixed model"
  }
}
