# A verb's first argument is a formula, a saved object or another package's fit.

# The request's model: its `spec`, and the `fit` and `boot` that the user passed, if any. Its
# `settings` are the call's, or else theirs.
resolve_model <- function(request, needs_response = TRUE) {
  source <- request$formula
  model <- if (inherits(source, c("pb_boot", "pb_fit"))) {
    refuse_given(request, set_by_model(request), "a model that is already fitted")
    with_stated_areas(saved_model(upgrade(source)), request)
  } else {
    read_model(source, request)
  }
  own <- c(model$settings, model$boot[c("B", "seed", "quantiles")])
  names <- c(estimator_arguments, "intervals", "B", "seed", "quantiles")
  settings <- settings_of(request, own, names)
  for (name in setdiff(c("method", "intervals"), request$given)) {
    settings[name] <- list(default_method(model$spec, settings[[name]]))
  }
  model$settings <- settings
  model$spec$beta <- settings$beta
  if (needs_response && is.null(model$spec$response$y)) {
    stop_pbsae(
      "formula",
      "The model has no response.",
      i = "Only {.fn pb_coverage} with {.arg truth} can do without one."
    )
  }
  if (is.null(model$fit)) {
    warn_of_data(model$spec)
  }
  model
}

saved_model <- function(object) {
  boot <- if (inherits(object, "pb_boot")) object
  fit <- boot$fit %||% object
  list(
    spec = fit$spec,
    fit = fit,
    boot = boot,
    settings = list(method = fit$method, floor = fit$floor, beta = fit$spec$beta)
  )
}

read_model <- function(source, request) {
  if (inherits(source, "merMod")) {
    model_from_lmer(source, request)
  } else if (inherits(source, "rma")) {
    model_from_rma(source, request)
  } else if (inherits(source, "pb_model")) {
    list(spec = spec_from_matrices(upgrade(source), request))
  } else if (inherits(source, "formula")) {
    list(spec = spec_from_formula(source, with_ratio(request, source)))
  } else {
    stop_pbsae(
      if (is.object(source) && !is.data.frame(source)) "unsupported" else "argument",
      "{.arg formula} must be a formula or a model, not {.cls {class(source)[1]}}.",
      i = if (inherits(source, "pb_intervals")) {
        "A result does not keep its model. Give the formula, {.cls pb_fit} or {.cls pb_boot} that \\
        made it."
      } else {
        "Models are {.cls {c('pb_fit', 'pb_model', 'lmerMod', 'glmerMod', 'rma.uni')}}."
      }
    )
  }
}

# Another package's fit is read as a formula and a table, which that package may mean differently.
# Each of `ours` and `theirs` is a count of parameters and the log-likelihood at their estimates.
check_imported <- function(ours, theirs, package, hint) {
  if (ours$parameters != theirs$parameters) {
    text <-
      "It has {theirs$parameters} parameters, and the model read from it has {ours$parameters}."
    refuse_import(package, text, hint)
  }
  if (!isTRUE(abs(ours$log_lik - theirs$log_lik) <= 1e-4 + 1e-8 * abs(theirs$log_lik))) {
    text <- "At its estimates its log-likelihood is {signif(theirs$log_lik, 7)}, and that of the \\
      model read from it is {signif(ours$log_lik, 7)}."
    refuse_import(package, text, hint)
  }
}

refuse_import <- function(package, difference, hint) {
  text <- sprintf("This fit from {.pkg %s} would become a different model.", package)
  stop_pbsae("unsupported", text, x = difference, i = hint, envir = parent.frame())
}
