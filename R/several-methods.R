# The methods of several responses' models, each of which asks every model in turn.

# `verb` is a generic's name.
ask_each <- function(x, verb, arguments) {
  responses <- read_responses(x)
  join_outcomes(run_jobs(new_jobs(verb, responses, arguments)), responses, x, verb)
}

print_each <- function(x, ...) {
  for (name in names(x)) {
    cat(if (name != names(x)[1]) "\n", "Response: ", name, "\n", sep = "")
    print(x[[name]], ...)
  }
}

#' @export
print.pb_responses <- function(x, digits = 4, ...) {
  check_dots(...)
  print_each(x, digits = digits)
  failures <- names(attr(x, "failures"))
  if (length(failures) > 0) {
    cat("\nCould not be fitted: ", toString(failures), "\n", sep = "")
  }
  invisible(x)
}

#' @export
`[.pb_responses` <- function(x, i) {
  models <- unclass(x)[i]
  if (length(models) == 0 || anyNA(names(models)) || anyDuplicated(names(models))) {
    refuse_argument("i", i, paste("some of the responses, each once:", some(names(x))))
  }
  structure(models, statistics = attr(x, "statistics"), class = class(x))
}

#' @export
tidy.pb_responses <- function(x, ...) {
  ask_each(x, "tidy", list(...))
}

#' @export
tidy.pb_boots <- function(x, ...) {
  ask_each(x, "tidy", arguments_for("tidy.pb_boot")(x, ...))
}

#' @export
predict.pb_fits <- function(object, ...) {
  ask_each(object, "predict", arguments_for("predict.pb_fit")(object, ...))
}

#' @export
glance.pb_responses <- function(x, ...) {
  ask_each(x, "glance", list(...))
}

#' @export
augment.pb_fits <- function(x, ...) {
  ask_each(x, "augment", list(...))
}

#' @export
summary.pb_fits <- function(object, ...) {
  ask_each(object, "summary", list(...))
}

#' @export
coef.pb_fits <- function(object, ...) {
  ask_each(object, "coef", list(...))
}

#' @export
vcov.pb_fits <- function(object, ...) {
  ask_each(object, "vcov", list(...))
}

#' @export
confint.pb_responses <- function(object, parm, level = 0.95, ...) {
  ask_each(object, "confint", c(if (!missing(parm)) list(parm = parm), list(level = level, ...)))
}

#' @export
fitted.pb_fits <- function(object, ...) {
  ask_each(object, "fitted", list(...))
}

#' @export
residuals.pb_fits <- function(object, ...) {
  ask_each(object, "residuals", list(...))
}

#' @export
simulate.pb_fits <- function(object, nsim = 1, seed = NULL, ...) {
  ask_each(object, "simulate", list(nsim = nsim, seed = seed, ...))
}

#' @export
logLik.pb_fits <- function(object, ...) {
  ask_each(object, "logLik", list(...))
}

#' @export
nobs.pb_fits <- function(object, ...) {
  ask_each(object, "nobs", list(...))
}

#' @export
AIC.pb_responses <- function(object, ..., k = 2) {
  ask_each(object, "AIC", list(..., k = k))
}

#' @export
BIC.pb_responses <- function(object, ...) {
  ask_each(object, "BIC", list(...))
}

#' @export
formula.pb_fits <- function(x, ...) {
  ask_each(x, "formula", list(...))
}

#' @export
quantile.pb_boots <- function(x, ...) {
  ask_each(x, "quantile", list(...))
}

#' @export
as.matrix.pb_boots <- function(x, ...) {
  ask_each(x, "as.matrix", list(...))
}

# Each fit's update() looks its data up where this one was called.
#' @export
update.pb_fits <- function(object, ...) {
  call <- match.call()
  call[[1]] <- quote(stats::update)
  caller <- parent.frame()
  jobs <- lapply(object, function(fit) {
    call$object <- call("$", list2env(list(fit = fit), parent = emptyenv()), quote(fit))
    new_job("eval", call, list(caller))
  })
  verb <- if (isFALSE(call$evaluate)) "call" else "pb_fit"
  join_outcomes(run_jobs(jobs), read_responses(object), object, verb)
}

#' @export
anova.pb_responses <- function(object, ...) {
  stop_pbsae(
    "unsupported",
    "Models are changed and compared for one response at a time.",
    i = "Take one with {.code $}. The responses are {.var {names(object)}}."
  )
}

#' @export
update.pb_boots <- anova.pb_responses

#' @export
terms.pb_responses <- function(x, ...) {
  anova.pb_responses(x)
}

#' @exportS3Method ggplot2::autoplot
autoplot.pb_responses <- function(object, ...) {
  check_installed("patchwork", "to draw several responses' models together")
  titled <- function(model, name) ggplot2::autoplot(model, ...) + ggplot2::labs(title = name)
  patchwork::wrap_plots(unname(Map(titled, object, names(object))))
}

#' @export
plot.pb_responses <- function(x, ...) {
  draw_plot(x, ...)
}
