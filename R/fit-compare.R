#' Choose among models
#'
#' R's own tools for choosing a model work on a `pb_fit`: `anova()`, `drop1()`, `add1()`, `step()`,
#' `AIC()` and `BIC()`.
#'
#' @section What is compared:
#' Restricted and adjusted likelihoods cannot be compared between models with different fixed
#' effects. So each model is refitted by plain maximum likelihood, with no `floor`. The fit that
#' `step()` returns still has your own `method`.
#'
#' `AIC(fit)` and `BIC(fit)` of a single fit use [that fit's own likelihood][pb_fit-methods]. To
#' compare fits, give them all in one call, as in `AIC(fit1, fit2)`. They are then refitted too,
#' unless they have the same fixed effects and the same `method`.
#'
#' The models must have the same responses in the same rows, and area-level models must have the
#' same `transform`. Otherwise `anova()` stops, and `AIC()` and `BIC()` warn. All models need the
#' same sampling variances, so [estimated()] variances are smoothed without step 2, which depends on
#' a model's residuals. Likelihoods ignore survey weights.
#'
#' P-values come from the chi-squared distribution, and are given only where the model in the row
#' above is nested in this one. With few areas they are somewhat too small for fixed effects. For a
#' variance they are too large, because 0 is on the boundary of its range.
#'
#' `drop1()`, `add1()` and `step()` change only fixed effects, and keep `many()` and `s()` as they
#' are. To test those terms, give `anova()` fits with and without them. Each block of shrunk
#' coefficients counts there as one parameter, its variance.
#'
#' @section Intervals after a search:
#' Intervals do not allow for the selection of a model, and are too short after it. So the functions
#' that give intervals, tests or ranks warn if their fit came from `step()`, with the class
#' `pbsae_warning_search`. Use `many()` instead, which takes all the covariates and selects none.
#' The warning stays after `update()`, unless you give `update()` other `data`, or a right-hand side
#' with no dot.
#'
#' @param object,fit A `pb_fit`. `anova()`, `drop1()`, `add1()`, `AIC()` and `BIC()` also take a
#'   `pb_boot`.
#' @param ... For `anova()`, `AIC()` and `BIC()`, more fits. Otherwise empty.
#' @param scope The terms to drop or add: a formula or a character vector, as in [stats::drop1()].
#' @param test A string: `"Chisq"` or `"LRT"` for likelihood-ratio tests, or `"none"`.
#' @param k The penalty for each parameter (a number). `k = log(nobs(fit))` gives the BIC.
#' @param scale,trace Accepted because `step()` passes them. They have no effect.
#' @return
#' * `anova()`: an `anova` table with a row for each model, smallest first. For one fit, the models
#'   add its fixed terms in turn.
#' * `drop1()`, `add1()`: an `anova` table with a row for each term.
#' * `AIC()`, `BIC()`: a number for one fit, and a data frame for several.
#' * `extractAIC()`: the number of parameters and the AIC. `deviance()`: -2 times the
#'   log-likelihood. Both use the maximum likelihood fit.
#' @seealso [update.pb_fit()], [pb_diagnose()], and `vignette("publishing")`.
#' @examples
#' small <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' large <- update(small, . ~ . + ell + log(schools))
#' anova(small, large)
#' BIC(small, large)
#' drop1(large, test = "Chisq")
#' formula(step(large, trace = 0))
#' @importFrom stats add1 AIC anova BIC deviance drop1 extractAIC
#' @export
anova.pb_fit <- function(object, ..., test = "Chisq") {
  is_tested <- wants_test(test)
  check_models(list(...))
  specs <- lapply(list(object, ...), function(fit) as_fit(fit, "...")$spec)
  names(specs) <- model_labels(substitute(list(object, ...)))
  if (length(specs) == 1) {
    specs <- growing_specs(specs[[1]])
  }
  rows <- shared_rows(specs)
  table <- likelihood_table(specs)
  sorted <- order(table$npar)
  table <- table[sorted, ]
  formulas <- vapply(specs[sorted], function(spec) code_text(spec$formula %||% quote(matrices)), "")
  notes <- paste0(rownames(table), ": ", formulas)
  if (is_tested) {
    later <- seq_along(sorted)[-1]
    pairs <- Map(c, sorted[later - 1], sorted[later])
    nested <- c(NA, vapply(pairs, function(pair) is_nested(specs[pair], rows[pair]), TRUE))
    table$Chisq <- ifelse(nested, pmax(0, c(NA, -diff(table$deviance))), NA_real_)
    table$Df <- ifelse(nested, c(NA, diff(table$npar)), NA_real_)
    table[["Pr(>Chisq)"]] <- chi_square_tail(table$Chisq, table$Df)
    notes <- c(
      notes,
      if (!all(nested[-1])) "A model has no test unless it plainly contains the one above."
    )
  }
  new_anova(table, "Models", notes)
}

#' @rdname anova.pb_fit
#' @export
drop1.pb_fit <- function(object, scope, scale = 0, test = "none", k = 2, trace = FALSE, ...) {
  check_dots(...)
  fit <- as_fit(object, "object")
  terms <- terms(fit)
  if (missing(scope)) {
    scope <- stats::drop.scope(terms)
  } else if (!is.character(scope)) {
    scope <- labels(scope_terms(fit$spec, scope))
  }
  unknown <- setdiff(scope, labels(terms))
  if (length(unknown) > 0) {
    stop_pbsae("argument", "{.arg scope} has {some(unknown, '`')}, not among the fixed terms.")
  }
  term_table(fit$spec, scope, "-", test, k)
}

#' @rdname anova.pb_fit
#' @export
add1.pb_fit <- function(object, scope, scale = 0, test = "none", k = 2, trace = FALSE, ...) {
  check_dots(...)
  fit <- as_fit(object, "object")
  if (!missing(scope) && !is.character(scope)) {
    upper <- scope_terms(fit$spec, scope)
    scope <- blaming(stats::add.scope(terms(fit), upper), "argument", "{.arg scope} is too small.")
  }
  if (missing(scope) || length(scope) == 0) {
    stop_pbsae("argument", "{.arg scope} must have fixed terms to add, such as {.code ~ . + x}.")
  }
  term_table(fit$spec, scope, "+", test, k)
}

#' @rdname anova.pb_fit
#' @export
extractAIC.pb_fit <- function(fit, scale = 0, k = 2, ...) {
  if (!identical(...names(), "test")) {
    check_dots(...)
  }
  table <- likelihood_table(list(upgrade(fit)$spec))
  c(table$npar, table$deviance + check_penalty(k) * table$npar)
}

#' @rdname anova.pb_fit
#' @export
deviance.pb_fit <- function(object, ...) {
  check_dots(...)
  extractAIC(object, k = 0)[2]
}

#' @rdname anova.pb_fit
#' @export
AIC.pb_fit <- function(object, ..., k = 2) {
  criterion <- function(likelihood) AIC(likelihood, k = check_penalty(k))
  criterion_table(list(object, ...), substitute(list(object, ...)), "AIC", criterion)
}

#' @rdname anova.pb_fit
#' @export
BIC.pb_fit <- function(object, ...) {
  criterion_table(list(object, ...), substitute(list(object, ...)), "BIC", BIC)
}

#' @export
anova.pb_boot <- anova.pb_fit

#' @export
drop1.pb_boot <- drop1.pb_fit

#' @export
add1.pb_boot <- add1.pb_fit

#' @export
AIC.pb_boot <- AIC.pb_fit

#' @export
BIC.pb_boot <- BIC.pb_fit

# Among models, a plain value with a name was meant as an argument.
check_models <- function(models) {
  unknown <- setdiff(names(Filter(Negate(is.object), models)), "")
  if (length(unknown) > 0) {
    stop_pbsae("argument", "There is no argument {.arg {unknown[1]}}.")
  }
}

wants_test <- function(test) {
  check_choice(test, c("none", "Chisq", "LRT"), "test") != "none"
}

check_penalty <- function(k) {
  if (!is_number(k) || k < 0) {
    refuse_argument("k", k, "a number, 0 or more")
  }
  k
}

# do.call() passes the fits themselves in place of their names.
model_labels <- function(call) {
  codes <- as.list(call)[-1]
  label <- function(code, at) if (is_plain_code(code)) code_text(code) else paste("Model", at)
  make.unique(unname(mapply(label, codes, seq_along(codes))))
}

scope_terms <- function(spec, scope) {
  parts <- split_sum(changed_formula(spec, scope)[[3]], environment(spec$formula))
  check_fixed_scope(spec, parts$random)
  one_sided_terms(parts$fixed %||% 1)
}

check_fixed_scope <- function(spec, random) {
  own <- vapply(split_sum(spec$formula[[3]], environment(spec$formula))$random, code_text, "")
  added <- setdiff(vapply(random, code_text, ""), own)
  if (length(added) > 0) {
    stop_pbsae(
      "unsupported",
      "{.arg scope} can change only fixed effects, not {.code {added}}.",
      i = "Compare random or shrunk terms with {.fn update} and {.fn anova}."
    )
  }
}

# Aliased columns show as a term with no degrees of freedom, so they need no message.
changed_spec <- function(spec, change) {
  formula <- changed_formula(spec, change)
  check_fixed_scope(spec, split_sum(formula[[3]], environment(formula))$random)
  suppressMessages(with_fixed_effects(spec, formula))
}

# The models with none of the fixed terms, with the first, with the first two, and so on.
growing_specs <- function(spec) {
  full_formula(spec)
  labels <- labels(spec$recipe$terms)
  specs <- lapply(c(0, seq_along(labels)), function(count) {
    changed_spec(spec, paste(c("~ .", labels[seq_along(labels) > count]), collapse = " - "))
  })
  stats::setNames(specs, c("<none>", sprintf("+ %s", labels)))
}

maximum_likelihood <- function(spec) {
  logLik(fit_spec(smooth_again(spec, y = NULL), "ml"))
}

likelihood_table <- function(specs) {
  likelihoods <- lapply(specs, maximum_likelihood)
  each <- function(read, ...) vapply(likelihoods, read, 0, ...)
  table <- data.frame(npar = each(attr, "df"), AIC = each(AIC), BIC = each(BIC))
  cbind(table, logLik = each(as.numeric), deviance = -2 * each(as.numeric))
}

# The model beside those with each term of `scope` added or taken away, as `sign` says.
term_table <- function(spec, scope, sign, test, k) {
  changed <- lapply(scope, function(term) changed_spec(spec, sprintf("~ . %s (%s)", sign, term)))
  models <- likelihood_table(c(list(spec), changed))
  gain <- function(values) c(NA, (values[-1] - values[1]) * if (sign == "+") 1 else -1)
  table <- data.frame(
    Df = gain(models$npar),
    AIC = models$deviance + check_penalty(k) * models$npar,
    row.names = make.unique(c("<none>", scope))
  )
  if (wants_test(test)) {
    table$LRT <- pmax(0, -gain(models$deviance))
    table[["Pr(>Chi)"]] <- chi_square_tail(table$LRT, table$Df)
  }
  title <- paste("Single term", if (sign == "+") "additions" else "deletions")
  new_anova(table, title, paste("Model:", code_text(spec$formula)))
}

chi_square_tail <- function(statistic, df) {
  stats::pchisq(statistic, replace(df, df <= 0, NA), lower.tail = FALSE)
}

new_anova <- function(table, title, notes) {
  heading <- c(paste0(title, ", fitted by maximum likelihood"), notes, "")
  structure(table, class = c("anova", "data.frame"), heading = heading)
}

criterion_table <- function(models, call, name, criterion) {
  check_models(models)
  is_ours <- vapply(models, inherits, TRUE, c("pb_fit", "pb_boot"))
  models[is_ours] <- lapply(models[is_ours], as_fit)
  if (length(models) == 1) {
    return(criterion(logLik(models[[1]])))
  }
  names(models) <- model_labels(call)
  # As R's own methods do, these give the table even where its rows cannot be compared.
  likelihoods <- tryCatch(
    if (all(is_ours)) comparable_likelihoods(models) else mixed_likelihoods(models),
    pbsae_error_comparison = function(error) {
      warn_pbsae("comparison", escape(c(error$message, error$body)))
      lapply(models, logLik)
    }
  )
  table <- data.frame(df = vapply(likelihoods, attr, 0, "df"))
  table[[name]] <- vapply(likelihoods, criterion, 0)
  table
}

comparable_likelihoods <- function(fits) {
  specs <- lapply(fits, `[[`, "spec")
  rows <- shared_rows(specs)
  settings <- Map(
    function(fit, rows) {
      list(fit$method, fit$spec$response$transform, fit$spec$beta, unname(fit$spec$x[rows, ]))
    },
    fits,
    rows
  )
  if (length(unique(settings)) == 1) {
    return(lapply(fits, logLik))
  }
  if (!all(vapply(fits, function(fit) fit$method == "ml", TRUE))) {
    inform_pbsae("refitted", "The models are refitted by maximum likelihood, to be compared.")
  }
  lapply(specs, maximum_likelihood)
}

# Another package's model can be neither refitted nor checked, but for its number of rows.
mixed_likelihoods <- function(models) {
  likelihoods <- blaming(lapply(models, logLik), "argument", "A model has no likelihood.")
  if (length(unique(unlist(lapply(likelihoods, attr, "nobs")))) > 1) {
    stop_pbsae("comparison", "These models have different numbers of rows, so cannot be compared.")
  }
  if (any(vapply(models, function(fit) inherits(fit, "pb_fit") && fit$method != "ml", TRUE))) {
    warn_pbsae(
      "comparison",
      "Beside another package's model, a fit keeps its restricted or adjusted likelihood.",
      i = "To compare fixed effects, fit all the models by maximum likelihood."
    )
  }
  likelihoods
}
