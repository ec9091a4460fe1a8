# The methods of a `pb_parts`, most of which ask every part in turn.

# What a `verb` gives for each part: one table with a column `part`, or else a list.
ask_parts <- function(fit, verb, ...) {
  values <- each_said_once(lapply(upgrade(fit)$parts, verb, ...))
  if (is.data.frame(values[[1]])) stack_tables(values, "part") else values
}

#' @export
print.pb_parts <- function(x, digits = 4, ...) {
  check_dots(...)
  response <- upgrade(x)$spec$response
  chain <- response$chain
  titles <- if (is.null(chain)) {
    c("the share above 0", "the mean of the amounts above 0")
  } else {
    vapply(
      seq_along(x$parts),
      function(at) paste(chain[at], "against", toString(chain[-(1:at)])),
      ""
    )
  }
  kind <- if (is.null(chain)) "Two-part" else "Multinomial"
  cat(kind, " model for ", response$name, "\n", sep = "")
  for (at in seq_along(titles)) {
    cat("\nPart ", at, ": ", titles[at], "\n", sep = "")
    print(x$parts[[at]], digits = digits)
  }
  invisible(x)
}

#' @export
tidy.pb_parts <- function(x, ...) {
  ask_parts(x, tidy, ...)
}

#' @export
glance.pb_parts <- function(x, ...) {
  ask_parts(x, glance, ...)
}

#' @export
augment.pb_parts <- function(x, ...) {
  ask_parts(x, augment, ...)
}

#' @export
summary.pb_parts <- function(object, ...) {
  ask_parts(object, summary, ...)
}

#' @export
coef.pb_parts <- function(object, ...) {
  ask_parts(object, stats::coef, ...)
}

#' @export
vcov.pb_parts <- function(object, ...) {
  ask_parts(object, stats::vcov, ...)
}

#' @export
confint.pb_parts <- function(object, ...) {
  ask_parts(object, stats::confint, ...)
}

#' @export
fitted.pb_parts <- function(object, ...) {
  ask_parts(object, stats::fitted, ...)
}

#' @export
residuals.pb_parts <- function(object, ...) {
  ask_parts(object, stats::residuals, ...)
}

#' @export
nobs.pb_parts <- function(object, ...) {
  stats::nobs(upgrade(object)$parts[[1]], ...)
}

#' @export
formula.pb_parts <- function(x, ...) {
  check_dots(...)
  upgrade(x)$spec$formula
}

# Another estimator needs no data, which a saved fit may have outlived.
#' @export
update.pb_parts <- function(object, ...) {
  names <- ...names()
  unknown <- setdiff(names, c("", "formula.", "evaluate", names(formals(pb_fit))))
  do.call(check_dots, as.list(stats::setNames(nm = unknown)))
  is_estimator <- length(names) == ...length() && all(names %in% estimator_arguments)
  if (is_estimator || is.null(object$call)) pb_fit(object, ...) else NextMethod()
}

#' @export
predict.pb_parts <- function(object, ...) {
  stop_pbsae(
    "unsupported",
    "A product of parts is predicted from their draws.",
    i = "Use {.fn pb_interval}. For one part, take it from {.code fit$parts}."
  )
}

#' @export
logLik.pb_parts <- function(object, ...) {
  stop_pbsae(
    "unsupported",
    "Each part has its own likelihood, and is changed or compared alone.",
    i = "Take one from {.code fit$parts}. They are {.var {names(object$parts)}}."
  )
}

#' @export
anova.pb_parts <- logLik.pb_parts

#' @export
simulate.pb_parts <- logLik.pb_parts

#' @exportS3Method ggplot2::autoplot
autoplot.pb_parts <- function(object, ...) {
  autoplot.pb_responses(object$parts, ...)
}

#' @export
plot.pb_parts <- function(x, ...) {
  draw_plot(x, ...)
}
