# The world that pb_coverage() draws from.

true_world <- function(engine, model, request, targets) {
  spec <- model$spec
  world <- true_parameters(engine, model, request, targets)
  world$effects <- request$effects
  world$seed <- resolve_seed(request$seed)
  world$given <- if (request$conditional) engine_response(spec)
  actual <- true_variances(request$true_D, spec)
  world$true_variances <- actual %||% planned_variances(spec)
  if (spec$transform != "none" && is_area_level(spec)) {
    # The model's variances come from D by the delta method, anew in each survey.
    squares <- transforms[[spec$transform]]$slope(spec$response[spec$observed])^2
    stated <- spec$errors$variances[spec$observed] / squares
    if (!is.null(actual)) {
      world$true_variances <- actual * squares
      places <- lapply(spec$places, `[`, spec$observed)
      refuse_rows(
        !is.finite(actual * squares),
        places,
        "`true_D`",
        "has no value on the model's scale"
      )
    }
    if (is.null(spec$errors$on_model_scale) && spec$scheme == "linear") {
      offset <- spec$offset[spec$observed]
      world$data_scale <- list(offset = offset, stated = stated, actual = actual %||% stated)
    }
  }
  world
}

# Before a survey is taken, the variances given to estimated() are the true ones.
planned_variances <- function(spec) {
  if (is.null(spec$y) && spec$scheme == "estimated") {
    raw <- spec$errors$estimated$raw
    ifelse(is.na(raw), spec$errors$variances, raw)[spec$observed]
  }
}

# Coverage depends on beta only under a transform or a family, for indicators, or given the data.
true_parameters <- function(engine, model, request, targets) {
  spec <- model$spec
  names <- spec$parameters$name
  truth <- check_truth_names(request$truth, names, complete = is.null(spec$y))
  psi <- stats::setNames(numeric(length(names)), names)
  beta <- numeric(ncol(spec$x))
  needs_beta <- request$conditional || !is_linear(spec) || is_of_census(targets)
  if (needs_beta || length(truth) < length(names)) {
    method <- request$method %||% default_method(spec, formals(pb_fit)$method)
    fit <- fit_model(engine, model, method, request$floor, resamples = FALSE)
    report_fit(fit)
    psi <- fit$variances
    beta <- fit$coefficients
  }
  psi[names(truth)] <- truth
  check_truth_values(psi, spec)
  list(psi = psi, beta = beta)
}

check_truth_names <- function(truth, names, complete) {
  if (is.null(truth)) {
    return(numeric())
  }
  if (is.list(truth)) {
    truth <- unlist(truth)
  }
  if (!is.numeric(truth) || !all(is.finite(truth)) || !rlang::is_dictionaryish(truth)) {
    refuse_argument("truth", truth, paste("finite numbers named", toString(backtick(names))))
  }
  unknown <- setdiff(names(truth), names)
  lacking <- if (complete) setdiff(names, names(truth))
  if (length(c(unknown, lacking)) > 0) {
    stop_pbsae(
      "argument",
      c(
        "{.arg truth} must name this model's variance parameters: {.var {names}}.",
        x = if (length(unknown) > 0) "It names {.var {unknown}}.",
        x = if (length(lacking) > 0) "It lacks {.var {lacking}}."
      )
    )
  }
  truth
}

check_truth_values <- function(psi, spec) {
  for (term in seq_along(spec$random)) {
    own <- term_parameters(spec, psi, term)
    eigenvalues <- eigen(own$covariance, symmetric = TRUE, only.values = TRUE)$values
    is_negative <- min(diag(own$covariance)) < 0 || min(eigenvalues) < -1e-10 * max(eigenvalues)
    if (is_negative || any(abs(own$correlation) * (spec$random[[term]]$radius %||% 1) >= 1)) {
      refuse_truth(own$values)
    }
  }
  errors <- term_parameters(spec, psi, 0)
  if (any(diag(errors$covariance) <= 0) || any(abs(errors$correlation) >= 1)) {
    refuse_truth(errors$values)
  }
}

refuse_truth <- function(values) {
  stop_pbsae(
    "argument",
    c(
      "{.arg truth} does not give a valid covariance: \\
      {toString(paste(names(values), '=', signif(values, 4)))}.",
      i = "Variances cannot be negative, and correlations must lie within their range."
    )
  )
}

true_variances <- function(quosure, spec) {
  column <- numeric_column(quosure, spec$table, "true_D", data_rows(spec)$area)
  if (is.null(column)) {
    return(NULL)
  }
  if (!is_area_level(spec) || has_counts(spec)) {
    stop_pbsae("argument", "{.arg true_D} needs a model with known variances {.arg D}.")
  }
  sampled <- seq_along(spec$offset) %in% spec$observed
  variances <- check_variances(
    list(variances = column$values, what = column$what),
    sampled,
    spec$places
  )$variances
  variances[spec$observed]
}
