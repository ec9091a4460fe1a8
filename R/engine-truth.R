# The world that pb_coverage() draws from.

true_world <- function(engine, model, request, targets) {
  spec <- model$spec
  warn_of_search(model$fit)
  world <- true_parameters(engine, model, request, targets)
  world$effects <- request$effects
  world$seed <- resolve_seed(request$seed)
  world$given <- if (request$conditional) engine_response(spec)
  world$true_variances <- true_variances(request$true_D, spec)
  kind_of(spec)$world(world, spec)
}

# Coverage depends on beta only under a transform or a family, for indicators, or given the data.
true_parameters <- function(engine, model, request, targets) {
  spec <- model$spec
  names <- spec$parameters$name
  is_planned_rate <- is.null(spec$response$y) && has_counts(spec)
  truth <- check_truth_names(
    request$truth,
    names,
    is.null(spec$response$y),
    "rate"[is_planned_rate]
  )
  psi <- stats::setNames(numeric(length(names)), names)
  beta <- NULL
  needs_beta <- request$conditional || is_curved(spec, targets)
  if (is_planned_rate) {
    beta <- planned_coefficients(spec, truth[names(truth) == "rate"])
    truth <- truth[names]
  } else if (needs_beta || length(truth) < length(names)) {
    method <- model$settings$method %||% default_method(spec, formals(pb_fit)$method)
    fit <- fit_model(engine, model, method, resamples = FALSE)
    report_fit(fit)
    warn_of_fit(fit)
    psi <- fit$variances
    beta <- fit$coefficients
  }
  psi[names(truth)] <- truth
  check_truth_values(psi, spec)
  list(psi = psi, beta = beta %||% coefficients_at(spec, psi))
}

# A linear model whose variances are all given is not fitted, but its CVs need its level. With a
# variance of 0 and an exact area there is no GLS.
coefficients_at <- function(spec, psi) {
  if (is.null(spec$response$y)) {
    return(numeric(ncol(spec$x)))
  }
  engine <- new_engine(1)
  load_engine(engine, spec)
  beta <- run_task(engine, "summary", list(parameters = psi))$beta
  if (all(is.finite(beta))) {
    return(beta)
  }
  qr.coef(qr(spec$x[spec$observed, , drop = FALSE]), engine_response(spec))
}

# The covariates have no effect. An area with no random effect and the mean offset has this `rate`.
planned_coefficients <- function(spec, rate) {
  family <- family_of(spec)
  link <- transforms[[link_of(spec)]]
  if (length(rate) == 0) {
    rate <- link$back(mean(spec$response$offset))
    if (all(spec$response$offset == 0)) {
      inform_pbsae(
        "truth",
        "With no response, the surveys are drawn around a rate of {signif(rate, 3)}.",
        i = "For another, add it to {.arg truth}, as in {.code rate = 0.1}."
      )
    }
  }
  if (rate <= 0 || family$variance(rate) <= 0) {
    stop_pbsae(
      "argument",
      "{.var rate} in {.arg truth} is {rate}, which a {spec$response$family} rate cannot be.",
      i = "Give a proportion, or the events for each unit of exposure."
    )
  }
  level <- link$forward(unname(rate)) - mean(spec$response$offset)
  levels <- matrix(level, nrow(spec$x))
  if (!spans(spec$x, levels)) {
    stop_pbsae("argument", "A survey that is planned around a rate needs an intercept.")
  }
  c(qr.coef(qr(spec$x), levels))
}

check_truth_names <- function(truth, names, complete, optional) {
  if (is.null(truth)) {
    return(numeric())
  }
  if (is.list(truth)) {
    truth <- unlist(truth)
  }
  if (!is.numeric(truth) || !all(is.finite(truth)) || !rlang::is_dictionaryish(truth)) {
    refuse_argument("truth", truth, paste("finite numbers named", toString(backtick(names))))
  }
  unknown <- setdiff(names(truth), c(names, optional))
  lacking <- if (complete) setdiff(names, names(truth))
  if (length(c(unknown, lacking)) > 0) {
    stop_pbsae(
      "argument",
      "{.arg truth} must name this model's variance parameters: {.var {names}}.",
      x = if (length(unknown) > 0) "It names {.var {unknown}}.",
      x = if (length(lacking) > 0) "It lacks {.var {lacking}}.",
      i = if (length(optional) > 0) "It may also name {.var {optional}}."
    )
  }
  truth
}

check_truth_values <- function(psi, spec) {
  if (any(psi[is_share(spec)] < 0)) {
    refuse_truth(psi[is_share(spec)])
  }
  for (term in seq_along(all_terms(spec))) {
    own <- term_parameters(spec, psi, term)
    eigenvalues <- eigen(own$covariance, symmetric = TRUE, only.values = TRUE)$values
    is_negative <- min(diag(own$covariance)) < 0 || min(eigenvalues) < -1e-10 * max(eigenvalues)
    if (is_negative || any(abs(own$correlation) * (all_terms(spec)[[term]]$radius %||% 1) >= 1)) {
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
    "{.arg truth} does not give a valid covariance: \\
    {toString(paste(names(values), '=', signif(values, 4)))}.",
    i = "Variances cannot be negative, and correlations must lie within their range."
  )
}

true_variances <- function(quosure, spec) {
  column <- numeric_column(quosure, spec$table, "true_D", data_rows(spec)$area)
  if (is.null(column)) {
    return(NULL)
  }
  check_support(spec$kind, "true_D")
  sampled <- seq_along(spec$response$offset) %in% spec$observed
  variances <- check_variances(
    list(variances = column$values, what = column$what),
    sampled,
    spec$places
  )$variances
  variances[spec$observed]
}
