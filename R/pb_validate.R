#' Compare models on the survey's own sample
#'
#' Splits the sample, refits each model without one part of it, and scores the estimates against
#' the part that was held out. It needs no true values and assumes no model, so it can compare
#' models of any family or level with each other and with the direct estimates.
#'
#' @section What is estimated:
#' `rmse` estimates the root mean squared error of the estimates from the whole sample, averaged
#' over the areas that can be scored. Each refit lacks a tenth of the sample, which raises `rmse`
#' by up to about 5%. Where areas have few units or clusters, it can be much further off, in either
#' direction. If `rmse_lower` is 0, `rmse` is very uncertain, and is too high on average.
#' `vignette("validation")` has the formula and the measured accuracy.
#'
#' The direct estimates are taken as unbiased, and their variances as right on average. If `D` or
#' the design overstates those variances, every model's `rmse` is too low. Differences between
#' models suffer much less. So if the sample is a large part of its areas, give the design its
#' `fpc`. Without one, the variances get the correction \eqn{1 - n / N} only if `pop_size` or
#' `indicator` makes some fit's target a finite population: see the table in [pb_interval()]. It
#' then serves all the models.
#'
#' Covariates and a `benchmark`'s figures must not come from the same survey, since they are not
#' split. A benchmark that is a formula is computed again in each split.
#'
#' A table's plain `D` is taken as known. If it comes from small samples, a model that relies on it
#' seems better than it is. So include a fit with `D = estimated()`: its degrees of freedom then
#' serve every model that has the same variances. That correction assumes normal data. If the data
#' are skewed, fit the survey design itself, whose units are then split.
#'
#' Validation can choose between models. It can seldom show that intervals have their stated
#' coverage, because the interval for `rmse` is usually wide.
#'
#' @section How the sample is split:
#'
#' | the sample | what is held out |
#' | --- | --- |
#' | a survey design, also with replicate weights | whole primary sampling units (PSUs) |
#' | units in a data frame | units, or the clusters of a random term inside the areas |
#' | a table of counts, or of rates with `n_eff` | a random tenth of each row's trials or exposure |
#' | a table with `D` | nothing: normal noise raises each variance to `D / 0.9`, on average |
#'
#' An area with no sample cannot be scored. Neither can one with a single unit or cluster, which
#' stays in every fit, nor a region that is an average over such an area and others. An area with no
#' events is scored as any other. If a model cannot be refitted to a split, that split is left out
#' for all the models. The printout counts all of these.
#'
#' An area-level fit does not hold the design that it was made from. So the design is sought among
#' your variables, and is used if it gives the fit's direct estimates and variances. You can also
#' give it as `data`. Without it, the table of direct estimates is split, with a message.
#'
#' @section Models of different kinds:
#' The fits must estimate the same quantity from the same sample: they must have the same rows and
#' responses, or the same direct estimates. Areas are matched by their identifiers. Each fit takes
#' the target arguments that apply to it. For example, a census and an `indicator` go to a
#' unit-level model, and an area-level model of the same rate does without them.
#'
#' @section Functions:
#' A function lets a search for covariates, or another package's method, compete on equal terms. It
#' is called once for each split, with the reduced sample. That is a survey design if the first fit
#' was given one, and otherwise a plain data frame, also for a `svyby()` table. It must return a
#' data frame with the areas' identifiers and `estimate`, and with `se` if it has one. The target
#' arguments are not passed to it, so it must make the same targets itself. A result of
#' [mspe_interval()] will do, but note that its default `method` is not that of [pb_fit()].
#'
#' The function must take the survey's responses only from its argument. In a table, the columns
#' that are reduced are those that hold the first fit's response, counts, trials, exposures or
#' variances, or a multiple of its standard errors. If its `D`, `n_eff` or exposure is an expression
#' such as `n / deff`, one of that expression's columns is rescaled. Other columns that were made
#' from the response, such as its log, still hold the whole sample. Compute those inside the
#' function, or it will seem far better than it is.
#'
#' A split may leave a stratum with one PSU. So the function runs with
#' `options(survey.lonely.psu = "adjust")`, unless you have chosen another rule than `"fail"`.
#'
#' @inheritParams pb_interval
#' @param models A named list. The first is a `pb_fit`. The others are fits to the same sample, or
#'   functions. A single fit is compared with the direct estimates. Fits of several [responses] are
#'   compared for each response.
#' @param data The survey design of an area-level fit, if it is not among your variables.
#' @param indicator As in [pb_interval()], but only those that are means over units: `"mean"`,
#'   `"headcount"`, `"gap"` and `"severity"`.
#' @param splits The number of refits of each model: a whole number, at least 5. Every ten of them
#'   hold out each unit once. Fewer than ten hold out larger parts, so `rmse` is higher.
#' @param seed `NULL` to take a seed from R's generator, so that `set.seed()` works, or a whole
#'   number, which leaves R's generator alone. Functions get the same random numbers in each split.
#' @return A tibble with a row for each model, and one for `"direct"`:
#' * `model` (character), and then `response`, `category` or `indicator`, if there are any;
#' * `rmse`, and its 95% interval `rmse_lower` and `rmse_upper`. An estimate below 0 is shown as 0;
#' * `claimed`: the root mean square of the model's own `se` in the refits, which for a fit is that
#'   of [mspe_interval()];
#' * `p_worse`: the one-sided p-value of a paired t test that the model is worse than the best, or
#'   `NA` for the best. It is not adjusted for the number of models;
#' * `weighted_rmse`: as `rmse`, but areas with larger samples count more. That makes differences
#'   far clearer, so the best model and `p_worse` go by this column. Where two models are close,
#'   `rmse` may put them in the other order;
#' * `scored` (integer): the number of areas that were scored.
#'
#' `print()` gives the conclusions in words, and `plot()` shows the intervals. Under a
#' non-sequential `future::plan()` the refits run on its workers, with the same result.
#' @seealso [pb_report()], which can include it; [pb_coverage()], which simulates from a model.
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' validation <- pb_validate(list(meals = fit, none = update(fit, . ~ 1)), seed = 1)
#' validation
#'
#' # A regression with no area effects, from another package
#' regression <- function(table) {
#'   data.frame(county = table$county, estimate = predict(lm(api ~ meals, table), table))
#' }
#' pb_validate(list(meals = fit, regression = regression), seed = 1)
#' @export
pb_validate <- function(
  models,
  ...,
  data = NULL,
  newdata = NULL,
  by = NULL,
  pop_size = NULL,
  contrast = NULL,
  benchmark = NULL,
  total = FALSE,
  indicator = NULL,
  threshold = NULL,
  pop_weights = NULL,
  errors = "empirical",
  splits = 10,
  seed = NULL,
  threads = NULL
) {
  check_dots(...)
  frame <- attr(models, "frame") %||% parent.frame()
  models <- read_models(models)
  arguments <- given_arguments(environment(), "pb_validate")
  arguments$seed <- resolve_seed(seed)
  if (inherits(models[[1]], "pb_responses")) {
    return(with_own_warnings(validate_responses(models, arguments, frame)))
  }
  request <- read_request(skip = c("models", "seed"))
  if (request$splits < least_splits) {
    inform_pbsae(
      "validation",
      "An error needs {least_splits} splits or more, so that many are made."
    )
  }
  count <- max(request$splits, least_splits)
  with_own_warnings({
    entries <- each_said_once(read_entries(models, arguments, frame))
    validation <- validate_entries(entries, count, arguments$seed)
    with_origin(validation, list(estimates = whole_estimates(entries, arguments$seed)))
  })
}

# The validation that some `code` makes, which remembers its warnings for pb_report().
with_own_warnings <- function(code) {
  heard <- with_warnings(code)
  origin <- unclass(origin_of(heard$value))
  with_origin(heard$value, c(origin, list(warnings = joined_warnings(NULL, heard$warnings))))
}

# With fewer, an area's slope has no finite variance to speak of: see validate-score.R.
least_splits <- 5

read_models <- function(models) {
  if (inherits(models, c("pb_fit", "pb_parts", "pb_responses", "pb_boot"))) {
    models <- list(model = models)
  }
  names <- rlang::names2(models)
  if (!rlang::is_bare_list(models) || length(models) == 0 || !all(nzchar(names))) {
    refuse_argument("models", models, "a named list, such as list(new = fit, old = last_year)")
  }
  if (anyDuplicated(c(names, "direct"))) {
    stop_pbsae(
      "argument",
      "Each of {.arg models} needs a name of its own, and {.val direct} is taken."
    )
  }
  Map(read_validated, models, names, seq_along(models) == 1)
}

read_validated <- function(model, name, is_first) {
  if (inherits(model, c("pb_boot", "pb_boots"))) {
    stop_pbsae(
      "argument",
      "{.val {name}} is a bootstrap, and validation refits the model.",
      i = "Give its fit, {.code pb_fit(boot)}, and the arguments of its targets."
    )
  }
  if (inherits(model, c("pb_fit", "pb_parts"))) {
    return(upgrade(model))
  }
  if (!inherits(model, "pb_responses") && (is_first || !is.function(model))) {
    stop_pbsae(
      "argument",
      "{.val {name}} must be a {.cls pb_fit}{if (!is_first) ' or a function'}, not \\
      {.cls {class(model)[1]}}.",
      i = "The first of {.arg models} is a fit, which says what the sample is."
    )
  }
  model
}

validate_responses <- function(models, arguments, frame) {
  responses <- read_responses(models[[1]])
  for (name in names(responses)) {
    own <- Map(model_of_response, models, names(models), name)
    responses[[name]]$source <- structure(own, frame = frame)
  }
  outcomes <- run_jobs(new_jobs("pb_validate", responses, arguments))
  failures <- report_outcomes(outcomes)
  tables <- Filter(Negate(is.null), lapply(outcomes, `[[`, "value"))
  of_fit <- function(name) {
    own <- lapply(tables, function(table) origin_of(table)$estimates[[name]])
    vctrs::vec_rbind(!!!own, .names_to = "response")
  }
  estimates <- lapply(stats::setNames(nm = names(Filter(Negate(is.function), models))), of_fit)
  result <- with_origin(stack_validations(tables, "response"), list(estimates = estimates))
  structure(result, failures = if (length(failures) > 0) failures)
}

model_of_response <- function(model, name, response) {
  if (is.function(model)) {
    return(structure(model, response = response))
  }
  if (!inherits(model, "pb_responses") || !response %in% names(model)) {
    stop_pbsae("argument", "{.val {name}} has no model for the response {.var {response}}.")
  }
  model[[response]]
}
