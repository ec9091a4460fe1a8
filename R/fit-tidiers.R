#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' Tidy a fit
#'
#' @param x A `pb_fit`.
#' @param effects A character vector: `"fixed"` for the coefficients, `"ran_pars"` for the variance
#'   parameters, or both.
#' @param conf.int `TRUE` adds normal-theory limits for the coefficients.
#' @param conf.level Their level: a number between 0 and 1.
#' @param scales `NULL`, or a string as in broom.mixed: `"vcov"` for variances and covariances (the
#'   default), or `"sdcor"` for standard deviations and correlations, named `sd()` and `cor()`. It
#'   may also be a vector with one element for each of `effects`, and `NA` for `"fixed"`.
#' @param newdata A data frame of rows to predict, in place of the fitted ones.
#' @param ... Must be empty.
#' @return A tibble.
#' * `tidy()`: `term`, `estimate`, `std.error`, `statistic` and `p.value` (from the normal
#'   distribution), on the model's scale. If variance parameters are asked for, the column `effect`
#'   says which rows they are. The shrunk coefficients of `many()` and `s()` follow the fixed ones:
#'   see below.
#' * `glance()`: one row, with `nobs`, `method`, `logLik`, `AIC`, `BIC` and the variance parameters.
#' * `augment()`: the data with `.fitted` and, for the fitted rows, `.resid`, `.std.resid` and
#'   `.shrinkage` (see [summary.pb_fit()]). With [estimated()] variances it also has
#'   `.raw_variance` and `.smoothed_variance`, on the model's scale.
#' @section Shrunk coefficients:
#' In these rows, the column `block` has the term's name in [pb_variances()]. `std.error` is the
#' posterior standard deviation at the fitted variances. Shrunk estimates give no valid test, so
#' `statistic` and `p.value` are `NA`.
#' * `many()` has a row for each covariate, with its slope in the linear block. `estimate` is the
#'   effect of one unit of the covariate, and `std.estimate` is the effect of one standard
#'   deviation. A factor has a row for each category, with that category's difference from the mean
#'   over the sample. The curved block has no slopes: [plot()][plots] shows the sum of both blocks.
#' * `s()` has a row for each column of its basis. The unpenalised ones are among the fixed effects.
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' tidy(fit, conf.int = TRUE)
#' glance(fit)
#' augment(fit)
#' @export
tidy.pb_fit <- function(
  x,
  effects = "fixed",
  conf.int = FALSE,
  conf.level = 0.95,
  ...,
  scales = NULL
) {
  check_dots(...)
  x <- upgrade(x)
  if (!missing(conf.level) && isFALSE(conf.int)) {
    warn_unused("conf.level", "unless `conf.int` is TRUE")
  }
  lapply(effects %||% NA, check_choice, c("fixed", "ran_pars"), "effects")
  variances <- scaled_variances(x, effects, scales)
  fixed <- if ("fixed" %in% effects) list(estimate = coef(x), se = sqrt(diag(vcov(x))))
  shrunk <- if ("fixed" %in% effects) shrunk_coefficients(x)
  estimates <- c(fixed$estimate, stats::setNames(shrunk$estimate, shrunk$term), variances)
  se <- unname(c(numeric(), fixed$se, shrunk$se)[seq_along(estimates)])
  of_shrunk <- length(fixed$se) + seq_along(shrunk$se)
  table <- tibble::tibble(
    effect = if ("ran_pars" %in% effects) ifelse(is.na(se), "ran_pars", "fixed"),
    term = as.character(names(estimates)),
    estimate = unname(estimates),
    std.error = se
  )
  table$statistic <- replace(table$estimate / se, of_shrunk, NA)
  table$p.value <- 2 * stats::pnorm(-abs(table$statistic))
  if (check_flag(conf.int, "conf.int")) {
    z <- stats::qnorm((1 + check_share(conf.level, "conf.level", 0.95)) / 2)
    table$conf.low <- table$estimate - z * se
    table$conf.high <- table$estimate + z * se
  }
  if (!is.null(shrunk)) {
    at <- match(seq_along(se), of_shrunk)
    table$block <- shrunk$block[at]
    table$std.estimate <- table$estimate * shrunk$sd[at]
  }
  table
}

scaled_variances <- function(fit, effects, scales) {
  if (!is.null(scales)) {
    is_valid <- is.atomic(scales) && all(scales %in% c("vcov", "sdcor", NA))
    if (!is_valid || !length(scales) %in% c(1, length(effects))) {
      refuse_argument("scales", scales, "\"vcov\" or \"sdcor\", or one for each of `effects`")
    }
    scales <- if (length(scales) > 1) scales[match("ran_pars", effects)] else scales
  }
  if (!"ran_pars" %in% effects) {
    warn_unused(if (!all(is.na(scales))) "scales", "unless `effects` has \"ran_pars\"")
    return(NULL)
  }
  if (!identical(unname(scales), "sdcor")) {
    return(fit$variances)
  }
  parameters <- fit$spec$parameters
  names <- parameters$name
  names <- ifelse(is_covariance(parameters), sub("^cov", "cor", names), sprintf("sd(%s)", names))
  names <- ifelse(parameters$is_correlation, parameters$name, sub("_variance)$", ")", names))
  stats::setNames(no_nan(to_sdcor(fit$variances, parameters)), names)
}

#' @rdname tidy.pb_fit
#' @export
glance.pb_fit <- function(x, ...) {
  check_dots(...)
  x <- upgrade(x)
  columns <- list(
    nobs = nobs(x),
    method = x$method,
    logLik = as.numeric(logLik(x)),
    AIC = stats::AIC(x),
    BIC = stats::BIC(x)
  )
  columns <- c(columns, x$variances)
  tibble::new_tibble(stats::setNames(columns, make.unique(names(columns), sep = "_")), nrow = 1L)
}

#' @rdname tidy.pb_fit
#' @export
augment.pb_fit <- function(x, newdata = NULL, ...) {
  check_dots(...)
  x <- upgrade(x)
  spec <- x$spec
  targets <- make_targets(spec, new_request(newdata = newdata))
  columns <- list(.fitted = predictions(x, targets)$estimate)
  if (is.null(newdata)) {
    columns$.resid <- spec$response$values - columns$.fitted
    columns[c(".std.resid", ".shrinkage")] <- kind_of(spec)$residuals(x)[c("residual", "shrinkage")]
    columns$.raw_variance <- spec$sampling$estimated$raw
    columns$.smoothed_variance <- if (!is.null(columns$.raw_variance)) spec$sampling$variances
    table <- spec$table
  } else {
    table <- read_table(newdata, "newdata")
    table <- subset_table(table, suppressMessages(filled_rows(table)))
  }
  ids <- table$raw[!names(table$raw) %in% names(columns)]
  new_result(list(ids = ids, geometry = table$geometry), columns)
}
