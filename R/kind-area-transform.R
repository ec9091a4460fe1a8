# Area-level models on another scale. The engine transforms results back. For units, see
# kind-unit-transform.R.

transforms <- list(
  none = list(forward = identity, back = identity, range = c(-Inf, Inf)),
  log = list(forward = log, back = exp, slope = function(y) 1 / y, range = c(0, Inf)),
  logit = list(
    forward = stats::qlogis,
    back = stats::plogis,
    slope = function(y) 1 / (y * (1 - y)),
    range = 0:1
  ),
  arcsine = list(
    forward = function(y) asin(sqrt(y)),
    back = function(z) sin(pmin(pmax(z, 0), pi / 2))^2,
    slope = function(y) 1 / (2 * sqrt(y * (1 - y))),
    range = 0:1
  )
)

transform_names <- c(names(transforms), "log_shift", "box_cox")

# Under the arcsine, an effective sample size gives the variance on the model's scale.
errors_from_n_eff <- function(n_eff, transform) {
  if (!identical(transform, "arcsine")) {
    stop_pbsae(
      "argument",
      "{.arg n_eff} is only for {.code transform = \"arcsine\"} or a binomial rate."
    )
  }
  list(kind = "area", variances = 1 / (4 * n_eff$values), what = n_eff$what, on_model_scale = TRUE)
}

# Puts the response and its errors on the model's scale, by the delta method.
transform_areas <- function(spec) {
  transform <- transforms[[spec$response$transform]]
  check_transformable(spec, transform$range)
  spec$response$y <- transform$forward(spec$response$values)
  if (is.null(spec$sampling$on_model_scale)) {
    slope <- transform$slope(spec$response$values)
    spec$sampling$variances <- spec$sampling$variances * slope^2
    refuse_rows(
      is.finite(slope) & is.infinite(spec$sampling$variances),
      spec$places,
      spec$sampling$what,
      paste("is too large beside its estimate to put on the", spec$response$transform, "scale")
    )
    if (!is.null(spec$sampling$covariance)) {
      scaling <- Matrix::Diagonal(x = ifelse(is.na(slope), 0, slope))
      spec$sampling$covariance <- scaling %*% spec$sampling$covariance %*% scaling
    }
  }
  spec
}

# The linear model that the engine fits.
on_model_scale <- function(spec) {
  # Checks compare the model with the sample, which has its clusters' effects.
  spec$random <- lapply(spec$random, function(term) term[names(term) != "is_implicit"])
  spec$response$transform <- "none"
  spec
}

check_transformable <- function(spec, range) {
  what <- sprintf("Under the %s transform, `%s`", spec$response$transform, spec$response$name)
  y <- spec$response$values
  if (range[2] == 1) {
    check_proportions(y, spec$places, what)
  }
  # The trend gives the arcsine of 0 or 1 its variance.
  has_variances <- !is.null(spec$sampling$on_model_scale) ||
    (spec$response$transform == "arcsine" && !is.null(spec$sampling$sizes))
  if (!has_variances) {
    hint <- if (range[2] == 1) {
      paste0(
        "For rates of 0 or 1, use `family = binomial` in place of `transform` and `D`",
        if (is.null(spec$sampling$sizes[["units"]])) ", with the sample sizes as `n_eff`",
        "."
      )
    } else {
      paste(
        "A figure of 0 has no log. For amounts that are often 0, give the design or its units,",
        "with `family = \"two_part\"`."
      )
    }
    problem <- if (range[2] == 1) "is 0 or 1" else "is zero or negative"
    refuse_rows(y <= 0 | y >= range[2], spec$places, what, problem, hint)
  }
}
