# A fit with other arguments: from its call if that can be run, or else from the data that it holds.

estimator_arguments <- c("method", "beta", "floor")

#' Change a fit
#'
#' `update()` calls [pb_fit()] again with some arguments changed. As for `lm()`, it looks the data
#' up again by name.
#'
#' Some fits have no call to repeat: the fit inside a `pb_boot`, a fit from another package or from
#' pbsae 0.2, and a fit whose data can no longer be found. These are refitted to the data that are
#' stored in them. You can then change only the fixed effects, `method`, `beta` and `floor`.
#'
#' @param object,x A `pb_fit`.
#' @param formula. A formula, in which `.` stands for what was there: see [stats::update.formula()].
#' @param ... For `update()`, named arguments of [pb_fit()]; `NULL` removes one. Otherwise empty.
#' @param evaluate `FALSE` returns a call that makes the new fit.
#' @return `update()` gives a `pb_fit`, and `terms()` the `terms` object of the fixed effects.
#' @seealso [anova.pb_fit()] to choose among models.
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' update(fit, . ~ . + ell, method = "reml")
#' @importFrom stats terms update
#' @export
update.pb_fit <- function(object, formula., ..., evaluate = TRUE) {
  fit <- upgrade(object)
  changes <- check_changes(as.list(substitute(list(...)))[-1])
  formula <- if (missing(formula.)) fit$spec$formula else changed_formula(fit$spec, formula.)
  call <- changed_call(fit, formula, changes)
  caller <- parent.frame()
  home <- call_frame(fit, call, changes, caller)
  if (!check_flag(evaluate, "evaluate")) {
    if (!is.null(home) && identical(data_of(call, home), data_of(call, caller))) {
      return(call)
    }
    # Held in an environment, the fit is not printed with the call.
    held <- call("$", list2env(list(fit = fit), parent = emptyenv()), quote(fit))
    return(as.call(c(quote(stats::update), held, if (!missing(formula.)) formula, changes)))
  }
  changed <- if (!is.null(home)) {
    eval(call, home)
  } else {
    refuse_without_call(sprintf("`%s`", setdiff(names(changes), estimator_arguments)))
    refit_own_data(fit, formula, list(...))
  }
  changed$anova <- if (keeps_search(changes, if (missing(formula.)) ~. else formula.)) {
    fit[["anova"]]
  }
  changed
}

#' @rdname update.pb_fit
#' @export
terms.pb_fit <- function(x, ...) {
  check_dots(...)
  formula <- full_formula(upgrade(x)$spec)
  formula[[3]] <- split_sum(formula[[3]], environment(formula))$fixed
  stats::terms(formula)
}

#' @export
update.pb_boot <- function(object, ...) {
  stop_pbsae(
    "unsupported",
    "A {.cls pb_boot} has the replicates of one model, which cannot be changed.",
    i = "Change its fit, {.code pb_fit(boot)}, and call {.fn pb_boot} on the result."
  )
}

#' @export
terms.pb_boot <- function(x, ...) {
  update.pb_boot(x)
}

# Gives a fit pb_fit()'s `call`, if that is only code. do.call() puts the data themselves in a call,
# and saveRDS() would write them out again.
with_call <- function(fit, call, request) {
  source <- request$formula
  if (!inherits(source, "formula")) {
    call <- if (inherits(source, "pb_fit")) call_of(source)
  }
  if (!is.null(call)) {
    call[[1]] <- quote(pbsae::pb_fit)
    call$formula <- as.call(as.list(fit$spec$formula))
    for (name in given_among(request, estimator_arguments)) {
      call[[name]] <- request[[name]]
    }
  }
  fit$call <- if (is_plain_code(call)) call
  fit
}

# step() leaves a list in this field if there was no call.
call_of <- function(fit) {
  if (is.call(fit[["call"]])) fit[["call"]]
}

is_plain_code <- function(code) {
  if (is.name(code)) {
    return(!grepl("^\\.\\.[0-9]+$", as.character(code)))
  }
  if (is.call(code)) {
    return(is.null(attributes(code)) && all(vapply(as.list(code), is_plain_code, TRUE)))
  }
  is.null(code) || (is.atomic(code) && length(code) == 1)
}

check_changes <- function(changes) {
  known <- setdiff(names(formals(pb_fit)), c("formula", "..."))
  unknown <- setdiff(rlang::names2(changes), known)
  if (length(unknown) > 0) {
    stop_pbsae(
      "argument",
      "Changes must name arguments of {.fn pb_fit}.",
      x = "These do not: {some(unknown)}."
    )
  }
  changes
}

changed_call <- function(fit, formula, changes) {
  call <- call_of(fit)
  if (!is.null(call)) {
    arguments <- as.list(call)
    arguments[c("formula", names(changes))] <- c(formula, changes)
    as.call(Filter(Negate(is.null), arguments))
  }
}

# Where a call can find its data, or NULL. `changes` mean what they do to the `caller`. Old
# arguments mean what they do there, or where the formula was written: whichever gives the fit's own
# data.
call_frame <- function(fit, call, changes, caller) {
  if (is.null(call)) {
    return(NULL)
  }
  names <- Filter(function(name) exists(name, caller), unlist(lapply(changes, all.names)))
  written <- list2env(
    mget(as.character(names), caller, inherits = TRUE),
    parent = environment(call$formula)
  )
  frames <- Filter(function(frame) !is.null(data_of(call, frame)), list(written, caller))
  names <- all.vars(call[names(call) != "formula"])
  meanings <- lapply(frames, mget, x = names, ifnotfound = list(NULL), inherits = TRUE)
  if (length(frames) < 2 || identical(meanings[[1]], meanings[[2]])) {
    return(c(frames, if ("data" %in% names(changes)) caller, list(NULL))[[1]])
  }
  if (!gives_fit(fit, environment(call$formula)) && gives_fit(fit, caller)) caller else written
}

gives_fit <- function(fit, frame) {
  call <- call_of(fit)
  call$formula <- fit$spec$formula
  again <- tryCatch(suppressMessages(suppressWarnings(eval(call, frame))), error = identity)
  fields <- c("response", "x", "sampling", "ids")
  parts <- function(spec) c(spec[fields], lapply(spec$shrunk, `[`, c("points", "index")))
  identical(parts(again$spec), parts(fit$spec))
}

# A name such as `data` or `df` may find one of R's functions in place of the user's table.
data_of <- function(call, frame) {
  data <- tryCatch(eval(call$data, frame), error = function(error) NULL)
  if (!is.function(data)) data
}

# The model's formula, with any dot written out.
full_formula <- function(spec) {
  formula <- spec$formula
  if (is.null(formula)) {
    stop_pbsae(
      "unsupported",
      "A {.fn pb_model} has no formula, so it has no terms to change or test.",
      i = "Fit each model that you want, and compare them with {.fn anova}."
    )
  }
  parts <- split_sum(formula[[3]], environment(formula))
  fixed <- parts$fixed %||% 1
  if ("." %in% all.vars(fixed)) {
    fixed <- sum_of_terms(spec$recipe$terms, unname(offsets_of(fixed)))
  }
  formula[[3]] <- add_up(c(fixed, parts$random))
  formula
}

offsets_of <- function(fixed) {
  terms <- stats::terms(rlang::new_formula(NULL, fixed %||% 1), allowDotAsName = TRUE)
  term_variables(terms)[attr(terms, "offset")]
}

changed_formula <- function(spec, change) {
  old <- full_formula(spec)
  formula <- blaming(
    stats::update.formula(old, change),
    "formula",
    "The change must be a formula, such as {.code . ~ . + x}."
  )
  # update.formula() puts every term with a bar in brackets, even sar() and ar1().
  unwrap <- function(code) {
    is_wrapped <- rlang::is_call(code, "(") && !rlang::is_call(code[[2]], c("|", "||"))
    if (is_wrapped && has_bar(code)) {
      code[[2]]
    } else if (rlang::is_call(code, c("+", "-"))) {
      as.call(c(code[[1]], lapply(as.list(code)[-1], unwrap)))
    } else {
      code
    }
  }
  formula[[3]] <- unwrap(formula[[3]])
  formula
}

refuse_without_call <- function(what) {
  if (length(what) > 0) {
    stop_pbsae(
      "unsupported",
      "This fit has no call that can be run again here, so {what} cannot be changed.",
      i = "Its fixed effects and {.arg {estimator_arguments}} can. Otherwise use {.fn pb_fit}."
    )
  }
}

refit_own_data <- function(fit, formula, changes) {
  spec <- fit$spec
  if (!identical(formula, spec$formula)) {
    kept <- lapply(list(full_formula(spec), formula), function(formula) {
      parts <- split_sum(formula[[3]], environment(formula))
      list(
        "the response" = formula[[2]],
        "the random terms" = sort(vapply(parts$random, code_text, "")),
        "the offsets" = sort(as.character(names(offsets_of(parts$fixed))))
      )
    })
    refuse_without_call(names(which(!mapply(identical, kept[[1]], kept[[2]]))))
    spec <- smooth_again(with_fixed_effects(spec, formula))
  }
  settings <- saved_model(fit)$settings
  for (name in names(changes)) {
    value <- changes[[name]] %||% default_method(spec, formals(pb_fit)[[name]])
    settings[name] <- list(if (!is.null(value)) argument_checks[[name]](value, name))
  }
  fit <- fit_spec(spec, settings$method, settings$beta, settings$floor)
  report_fit(fit)
  fit
}

fit_spec <- function(spec, method, beta = "gls", floor = NULL) {
  spec$beta <- beta
  engine <- new_engine(1)
  fit_model(engine, list(spec = spec, settings = list(floor = floor)), method, resamples = FALSE)
}

# The same rows, errors and random terms, with the fixed effects of `formula`.
with_fixed_effects <- function(spec, formula) {
  terms <- one_sided_terms(split_sum(formula[[3]], environment(formula))$fixed %||% 1)
  terms <- split_exposure(terms, spec$response$family)$terms
  variables <- term_variables(terms)
  added <- setdiff(names(variables), names(spec$variables))
  variables[!names(variables) %in% added] <- spec$variables[setdiff(names(variables), added)]
  env <- environment(formula)
  hint <- "Models are compared on the same rows, so fit the first without these."
  refuse_missing(missing_by_variable(variables, spec$table, env), spec$places, spec$table, hint)
  values <- eval_variables(variables, spec$table, env)
  check_covariates(variables[added], values, spec$table)
  check_variables(values, spec$places)
  spec$formula <- formula
  spec$variables[added] <- Map(stats::makepredictcall, values[added], variables[added])
  spec$recipe <- matrix_recipe(terms, values, spec$recipe$contrasts)
  check_sampled_levels(spec$recipe, values, spec$observed, spec$places)
  x <- fixed_columns(spec, values, spec$places, spec$shrunk)
  spec <- set_fixed(spec, x)
  if (!is.null(spec$shrunk)) {
    spec <- without_absorbed(spec)
    spec$parameters <- outline_of(spec, residual_structure(spec))$parameters
  }
  finish_spec(spec)
}

# The fit in a `pb_fit` or a `pb_boot`, or that of a model from elsewhere.
as_fit <- function(object, name) {
  if (inherits(object, c("pb_fit", "pb_boot"))) {
    saved_model(upgrade(object))$fit
  } else if (inherits(object, c("pb_model", "merMod", "rma"))) {
    pb_fit(object)
  } else {
    refuse_argument(name, object, "a fit from pb_fit() or pb_boot(), or a model that they read")
  }
}
