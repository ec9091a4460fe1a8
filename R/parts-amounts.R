# `family = "two_part"`: the share of units above zero, and the mean of their amounts.

# As category_parts().
amount_parts <- function(request) {
  is_of_areas <- has_design_areas(request)
  refuse_given(request, "n_eff", "`family = \"two_part\"`")
  if (!is_of_areas && (!is.null(request$D) || inherits(request$data, "svyby"))) {
    stop_pbsae(
      "unsupported",
      "{.code family = \"two_part\"} needs each unit's amount, to tell which are 0.",
      i = "Give the survey design with {.arg area}, or the units with {.code (1 | area)}."
    )
  }
  if (!is_of_areas && request$transform != "none") {
    refuse_given(request, "transform", "`family = \"two_part\"` for units")
  }
  response <- read_whole_response(request)
  check_amounts(response)
  is_above <- call(">", response$code, 0)
  share <- function() {
    fit_binomial_part(
      request,
      is_above,
      D = NULL,
      transform = NULL,
      weights = NULL,
      residual = NULL
    )
  }
  amount <- function() {
    code <- if (is_of_areas) {
      ratio_call(response$code, is_above)
    } else {
      call("ifelse", is_above, response$code, NA)
    }
    transform <- if ("transform" %in% request$given) {
      request$transform
    } else if (is_of_areas) {
      "log"
    }
    formula <- with_response(request$formula, code)
    own <- restated(request, formula = formula, family = "gaussian", transform = transform)
    fit_part(own, with_unbiased_logs)
  }
  list(parts = list(share = share, amount = amount))
}

check_amounts <- function(response) {
  values <- response$values
  if (NCOL(values) > 1 || !is.numeric(values)) {
    stop_pbsae("data", "{response$what} must be one column of amounts, as numbers.")
  }
  hint <- "A two-part model is for amounts of 0 or more. Make codes for no answer `NA`."
  refuse_rows(values < 0, response$places, response$what, "is negative", hint)
  if (!any(values == 0, na.rm = TRUE)) {
    stop_pbsae(
      "unidentifiable",
      "{response$what} is never 0, so it has one part only.",
      i = "Leave out {.arg family}. For limits above 0, give {.code transform = \"log\"}."
    )
  }
}

# E log(mean) = log(E mean) - D / 2, to second order. With few amounts in an area that is large.
with_unbiased_logs <- function(spec) {
  if (spec$response$transform == "log") {
    spec$response$y <- spec$response$y + spec$sampling$variances / 2
  }
  spec
}

# What takes the direct estimates of such a model's rows back to the survey's own.
log_corrections <- function(spec, rows) {
  if (spec$response$transform != "log") {
    return(1)
  }
  exp(-times(rows$direct, spec$sampling$variances[spec$observed] / 2))
}
