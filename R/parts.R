#' Categories that add up, and amounts with zeros
#'
#' The families `"multinomial"` and `"two_part"` are products of independent models, which are
#' called *parts*. Every part has the formula's right-hand side, which may have any terms. Each part
#' is fitted and bootstrapped separately, and the parts' draws are then multiplied.
#'
#' @section Categories:
#' With `family = "multinomial"`, the response in a design or a table of units is a factor or text.
#' In a table of areas it is `cbind()` of the categories' counts, or of their shares with `n_eff`.
#' Results gain the column `category` (character). An area's shares add up to 1, and its totals add
#' up to `pop_size`.
#'
#' The categories are sorted from the rarest in the sample to the most common. Part \eqn{k} is a
#' binomial model for \eqn{q_k}: the share of category \eqn{k} among the units that are in none of
#' the earlier ones. The share of category \eqn{k} is then
#' \deqn{p_k = (1 - q_1) \cdots (1 - q_{k - 1}) \, q_k,}{p_k = (1 - q_1) ... (1 - q_(k-1)) q_k,}
#' and the last category has the rest. So the names and the order of the levels do not change the
#' result. A level that no sampled unit has is left out, with a message.
#'
#' @section Amounts:
#' With `family = "two_part"` the response is an amount that is 0 for some units, such as income
#' from self-employment. The data are a design or units. An area's mean is the share of its units
#' above 0, from a binomial model, times the mean of those units' amounts. No estimate or limit is
#' negative.
#'
#' * **With `area`,** the second part is a Fay-Herriot model for the log of that mean, with
#'   [estimated()] variances \eqn{D_i}. The log of a sample mean has a bias of about \eqn{-D_i / 2},
#'   so \eqn{D_i / 2} is added to it. `D` and `transform` apply to this part.
#' * **Without `area`,** the second part is a linear mixed model for the amounts above 0. It takes
#'   no `transform`, and a predicted mean below 0 is set to 0.
#'
#' @section Targets:
#' `newdata`, `by`, `pop_size`, `total` and `simultaneous` work as in other models. The population
#' size of a later part is estimated from the earlier parts. For example, that of part 2 of a
#' multinomial model is `pop_size` times the estimate of \eqn{1 - q_1}.
#'
#' A `contrast` is made within each category, and so are ranks. To compare categories, write
#' `pairwise ~ category` or `reference ~ category`. Or give a weight for each row of the result,
#' with names such as `"Fresno:unemployed"`. A contrast between categories has no `direct_se`.
#'
#' A [benchmark] for categories is a formula, the survey package's estimates for the factor, or a
#' table with a column `category`. Each group's figures must add up to 1, or to its population. The
#' parts are benchmarked one after another, so the shares still add up.
#'
#' Use a benchmark if the design samples the categories at different rates. With small samples, the
#' model's estimates are then biased towards the unweighted shares. So their sums over many areas
#' can differ from the design's own estimates.
#'
#' @section Fits, bootstraps and limits:
#' [pb_fit()] returns a `pb_parts`, whose element `parts` is a named list of each part's `pb_fit`.
#' Every pbsae function that takes a fit takes it, except [pb_coverage()]. `tidy()`, `glance()` and
#' [pb_diagnose()] give one table with a column `part`. `summary()`, `coef()` and the other methods
#' give a list with an element for each part.
#'
#' A `pb_boot` keeps the draws of the product. A new `contrast` reuses them. For any other change of
#' targets, the replicates are drawn again from the same seed. The limits are quantiles of one draw
#' from each replicate, so keep `B` at 1,000 or more. [mspe_interval()] takes its mean squared error
#' from the same draws.
#' @examples
#' schools <- transform(ca_schools, band = cut(api, c(0, 600, 750, 1000), c("low", "mid", "high")))
#' bands <- pb_interval(band ~ (1 | county), schools,
#'   family = "multinomial", by = county, B = 200, seed = 1
#' )
#' bands[bands$county == "Fresno", ]
#'
#' # The points by which a school falls short of 600
#' pb_interval(pmax(600 - api, 0) ~ (1 | county), schools,
#'   family = "two_part", by = county, B = 200, seed = 1
#' )
#' @name parts
#' @aliases multinomial two_part pb_parts
NULL

part_families <- c("multinomial", "two_part")

# A verb's hook: whether its model is a product of parts.
has_parts <- function(request) {
  source <- request$formula
  fit <- if (inherits(source, "pb_boot")) source[["fit"]] else source
  inherits(fit, "pb_parts") ||
    (inherits(source, "formula") && family_name(request) %in% part_families)
}

is_combined <- function(spec) {
  spec$kind == "combined"
}

# The engine is given the product's draws, and makes their sums.
combined_methods <- function() {
  fields <- function(spec, targets) list(transform = link_of(spec))
  list(scheme = "given", is_drawn = TRUE, engine_fields = fields)
}

# The request's `pb_parts`. Its own `spec` has only what results need.
fit_parts <- function(request) {
  source <- request$formula
  if (!inherits(source, "formula")) {
    refuse_given(request, set_by_model(request), "a model that is already fitted")
    fit <- upgrade(source)[["fit"]] %||% source
    if (length(given_among(request, estimator_arguments)) > 0) {
      fit$parts <- lapply(fit$parts, function(part) {
        fit_part(restated(request, formula = part, method = method_for(part$spec, request)))
      })
    }
    return(with_first_estimator(fit))
  }
  if (length(source) < 3) {
    stop_pbsae("formula", "The model has no response.")
  }
  # For messages: a part's own response is code that the user did not write.
  request <- with_values(request, whole_name = code_text(source[[2]]))
  plan <- if (request$family == "multinomial") category_parts(request) else amount_parts(request)
  parts <- Map(function(fit, at) as_part(at, fit()), plan$parts, seq_along(plan$parts))
  response <- list(family = request$family, name = request$whole_name)
  response$categories <- plan$categories
  response$chain <- plan$chain
  spec <- list(kind = "combined", response = response, random = list(), fay_herriot = FALSE)
  spec$formula <- with_response(parts[[1]]$spec$formula, source[[2]])
  fit <- list(format = object_format, spec = spec, parts = parts, variances = 0)
  with_first_estimator(structure(fit, class = "pb_parts"))
}

with_first_estimator <- function(fit) {
  fit$estimator <- fit$parts[[1]]$estimator
  fit$method <- fit$parts[[length(fit$parts)]]$method
  fit
}

# Counts have no restricted likelihood, so their part takes the plain one.
method_for <- function(spec, request) {
  if ("method" %in% request$given) default_method(spec, request$method)
}

# The request, as if the user had given these arguments, or not given those that are NULL.
restated <- function(request, ...) {
  values <- list(...)
  is_given <- !vapply(values, is.null, TRUE)
  given <- union(setdiff(request$given, names(values)), names(values)[is_given])
  defaults <- lapply(
    formals(pb_fit)[intersect(names(values)[!is_given], names(formals(pb_fit)))],
    eval
  )
  values[names(defaults)] <- defaults
  do.call(with_values, c(list(request, given = given), values), quote = TRUE)
}

with_response <- function(formula, code) {
  formula[[2]] <- code
  formula
}

# `adjust` takes the part's spec, and gives the one to fit.
fit_part <- function(request, adjust = identity) {
  model <- resolve_model(request)
  model$spec <- adjust(model$spec)
  fit <- function(model) fit_model(new_engine(1), model, model$settings$method, resamples = FALSE)
  if (model$spec$kind != "binomial") {
    return(fit(model))
  }
  # A rare category is often separated by a covariate, which Laplace's adjusted likelihood allows.
  tryCatch(fit(model), pbsae_error_unidentifiable = function(error) {
    model$spec$kind <- "binomial_terms"
    fit(model)
  })
}

fit_binomial_part <- function(request, code, ...) {
  method <- method_for(list(response = list(family = "binomial")), request)
  formula <- with_response(request$formula, code)
  fit_part(restated(request, formula = formula, family = "binomial", method = method, ...))
}

# A later part lacks the earlier ones' units by design. That is not news, but may explain an error.
as_part <- function(at, code) {
  if (at == 1) {
    return(code)
  }
  withCallingHandlers(
    code,
    pbsae_message_dropped = function(message) tryInvokeRestart("muffleMessage"),
    pbsae_error = function(error) {
      note <- "whose sample is only the units above 0, or those in none of the rarer categories."
      error$body <- c(error$body, i = sprintf("This is in part %d, %s", at, note))
      stop(error)
    }
  )
}

# The parts read the same tables, and would say the same of them.
each_said_once <- function(code) {
  said <- character()
  once <- function(restart) {
    function(condition) {
      if (conditionMessage(condition) %in% said) {
        tryInvokeRestart(restart)
      }
      said <<- c(said, conditionMessage(condition))
    }
  }
  withCallingHandlers(
    code,
    pbsae_warning = once("muffleWarning"),
    pbsae_message = once("muffleMessage")
  )
}

# The response's `values` in the rows of `data` that are in the sample, and their `table`.
read_whole_response <- function(request) {
  formula <- request$formula
  survey <- if (is_design(request$data)) read_design(request$data)
  table <- adopt_variables(survey$table %||% read_table(request$data, "data"), formula[1:2])
  code <- formula[[2]]
  rows <- survey$rows %||% seq_along(table$row)
  values <- eval_variable(code, code_text(code), table, rlang::f_env(formula))
  list(
    code = code,
    what = paste("The response", backtick(code_text(code))),
    values = take_rows(values, rows),
    table = subset_table(table, rows),
    places = list(row = table$row[rows])
  )
}

has_design_areas <- function(request) {
  is_design(request$data) && !is.null(request$area)
}
