#' Confidence intervals for a fit's parameters
#'
#' A coefficient gets normal-theory (Wald) limits, as in [tidy.pb_fit()]. A variance, or the
#' correlation of a `sar()` or `ar1()` term, gets profile likelihood limits. For `"reml"` and
#' `"adj_reml"` these use the restricted likelihood. They never use the adjustment factor, so a
#' lower limit may be 0. For the areas' own intervals, use [pb_interval()].
#'
#' @param object A `pb_fit` or a `pb_boot`.
#' @param parm The parameters: a character vector of names from `coef()` and [pb_variances()], or
#'   the positions of coefficients. By default, all the coefficients. Covariances have no limits.
#'   A unit-level transform's parameter is `"lambda"` or `"shift"`.
#' @param level The confidence level: a number between 0 and 1.
#' @param ... Must be empty.
#' @return A numeric matrix with a row of two limits for each parameter, on the model's scale.
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' confint(fit)
#' confint(fit, "A")
#' @importFrom stats confint
#' @export
confint.pb_fit <- function(object, parm, level = 0.95, ...) {
  check_dots(...)
  fit <- as_fit(object, "object")
  tails <- (1 + c(-1, 1) * check_share(level, "level", 0.95)) / 2
  coefficients <- as.character(names(fit$coefficients))
  parm <- if (missing(parm)) coefficients else check_parameters(parm, coefficients, fit$spec)
  limits_of <- function(name) {
    if (name %in% coefficients) {
      fit$coefficients[[name]] + stats::qnorm(tails) * sqrt(fit$covariance[name, name])
    } else if (!name %in% names(fit$variances)) {
      scale_parameter(fit$spec, level)$limits
    } else {
      profile_limits(fit, match(name, names(fit$variances)), level)
    }
  }
  labels <- paste(format(100 * tails, trim = TRUE, scientific = FALSE, digits = 3), "%")
  matrix(vapply(parm, limits_of, tails), ncol = 2, byrow = TRUE, dimnames = list(parm, labels))
}

#' @export
confint.pb_boot <- confint.pb_fit

check_parameters <- function(parm, coefficients, spec) {
  variances <- spec$parameters$name[!is_covariance(spec$parameters)]
  names <- c(coefficients, variances, scale_parameter(spec)$name)
  if (is.numeric(parm) && all(parm %in% seq_along(coefficients))) {
    return(coefficients[parm])
  }
  if (!is.character(parm) || !all(parm %in% names)) {
    refuse_argument("parm", parm, escape(paste("among", toString(backtick(names)))))
  }
  parm
}

is_covariance <- function(parameters) {
  !parameters$is_correlation & parameters$term > 0 & parameters$row != parameters$column
}

# Variances as standard deviations, and covariances as correlations.
to_sdcor <- function(psi, parameters) {
  sds <- sqrt(abs(psi))
  values <- ifelse(is_covariance(parameters), psi / sd_products(sds, parameters), sds)
  ifelse(parameters$is_correlation, psi, values)
}

from_sdcor <- function(values, parameters) {
  factors <- ifelse(is_covariance(parameters), sd_products(values, parameters), values)
  ifelse(parameters$is_correlation, values, values * factors)
}

# For each covariance, the product of its two effects' standard deviations.
sd_products <- function(sds, parameters) {
  is_variance <- !parameters$is_correlation & !is_covariance(parameters)
  effects <- ifelse(is_variance, paste(parameters$term, parameters$row), NA)
  sd_of <- function(effect) sds[match(paste(parameters$term, effect), effects)]
  sd_of(parameters$row) * sd_of(parameters$column)
}

# Where the deviance, minimised over the other parameters, has risen by the chi-squared quantile.
profile_limits <- function(fit, at, level) {
  parameters <- fit$spec$parameters
  method <- if (endsWith(fit$method, "reml")) "reml" else "ml"
  top <- fit_spec(fit$spec, method)
  box <- search_box(top)
  engine <- new_engine(1)
  load_engine(engine, top$spec)
  deviance <- function(values) {
    psi <- from_sdcor(values * box$unit, parameters)
    parts <- if (all(is.finite(psi)) && is_positive_definite(top$spec, psi)) {
      run_task(engine, "summary", list(parameters = psi))
    }
    if (is.null(parts)) Inf else -2 * log_likelihood(parts, top$spec, method)
  }
  height <- -2 * log_likelihood(top, top$spec, method) + stats::qchisq(level, 1)
  excess <- function(value) {
    values <- replace(box$start, at, value)
    if (length(values) == 1) {
      return(deviance(values) - height)
    }
    others <- function(free) deviance(replace(values, -at, free)) - height + 100
    stats::nlminb(values[-at], others, lower = box$lower[-at], upper = box$upper[-at])$objective -
      100
  }
  ends <- c(box$lower[at], box$upper[at])
  limits <- vapply(ends, crossing, 0, from = box$best[at], excess = excess)
  if (parameters$is_correlation[at]) {
    return(limits * box$unit[at])
  }
  ifelse(limits == box$lower[at], 0, (limits * box$unit[at])^2)
}

# The parameters as standard deviations and correlations, in units that make them about 1.
search_box <- function(fit) {
  spec <- fit$spec
  parameters <- spec$parameters
  is_sd <- !parameters$is_correlation & !is_covariance(parameters)
  best <- to_sdcor(unname(fit$variances), parameters)
  best[is.nan(best)] <- 0
  # The adjusted likelihood gives a scale to a variance whose estimate is 0.
  adjusted <- fit_spec(spec, paste0("adj_", fit$method))$variances
  sds <- pmax(best, to_sdcor(unname(adjusted), parameters))
  radius <- vapply(c(list(NULL), all_terms(spec)), function(term) term[["radius"]] %||% 1, 0)
  unit <- ifelse(is_sd, ifelse(sds > 0, sds, max(sds[is_sd], 1e-8)), 1)
  unit <- unit / ifelse(parameters$is_correlation, radius[parameters$term + 1], 1)
  lower <- ifelse(is_sd, 1e-5, ifelse(is_share(spec), 0, -0.999))
  upper <- ifelse(is_sd, Inf, 0.999)
  best <- pmin(pmax(best / unit, lower), upper)
  start <- ifelse(is_sd, pmax(best, 0.5), 0.9 * best)
  list(best = best, start = start, unit = unit, lower = lower, upper = upper)
}

is_positive_definite <- function(spec, psi) {
  blocks <- unique(spec$parameters$term[spec$parameters$term > 0 & spec$parameters$row > 2])
  is_definite <- function(term) {
    correlation <- stats::cov2cor(term_parameters(spec, psi, term)$covariance)
    min(eigen(correlation, symmetric = TRUE, only.values = TRUE)$values) > 1e-8
  }
  all(vapply(blocks, is_definite, TRUE))
}

# The first zero of `excess` on the way `from` the estimate to an `end`, or else that end.
crossing <- function(end, from, excess) {
  inside <- from
  for (step in 2^(-2:12)) {
    outside <- from + sign(end - from) * min(step, abs(end - from))
    if (excess(outside) > 0) {
      return(stats::uniroot(excess, sort(c(inside, outside)), tol = 1e-7)$root)
    }
    if (step >= abs(end - from)) {
      break
    }
    inside <- outside
  }
  end
}
