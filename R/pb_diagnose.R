#' Check a fit before publishing
#'
#' Runs the usual checks of a small area model, and gives each a verdict in words.
#'
#' @section The checks:
#' Here an "area" is a row of an area-level model, or a group of the first random term of a
#' unit-level model. An area's residual is its direct estimate minus its model estimate, divided by
#' the standard deviation of that difference. Unsampled areas, and areas with no sampling error,
#' have no residual and are left out. The checks are on the model's scale, with two exceptions:
#' models for counts use the rates, and `calibration` of an area-level model uses the original
#' scale.
#'
#' Each `check` has this `statistic`:
#' * `goodness_of_fit`: Brown's \eqn{\sum (direct - estimate)^2 / (variance + MSPE)}. It detects
#'   imprecise direct estimates that vary more than their stated variances allow. Here the mean
#'   squared prediction error (MSPE) is \eqn{g_1 + g_2}{g1 + g2}, as [pb_interval()] defines them.
#' * `regression`: the slope in a regression of the direct estimates on the model estimates. It
#'   detects too much or too little shrinkage.
#' * `overlap`: the share of areas whose direct and model intervals overlap. For standard errors
#'   \eqn{a} and \eqn{b}, both intervals use \eqn{1.96 \sqrt{a^2 + b^2} / (a + b)} in place of 1.96,
#'   so that independent intervals would overlap 95% of the time. For the p-value, ties in this
#'   share are broken by the largest standardised difference.
#' * `calibration`: (mean of the model estimates) / (mean of the direct estimates) - 1. It is shown
#'   for the region of `by` in which the two means differ by the most standard errors. The p-value
#'   tests all the regions together.
#' * `linearity`: the correlation of the residuals with the square of the regression's fitted
#'   values. It detects curvature.
#' * `normality`: the squared correlation of the residuals with their normal scores.
#' * `outliers`: the largest absolute residual.
#' * `variance_by_size`: the correlation of the absolute residuals with the ranks of `pop_size`.
#'   Without `pop_size`, it uses the ranks of the samples' precisions.
#' * `influence`: the largest Cook's distance for the coefficients.
#' * `moran`: Moran's I of the residuals. It detects spatial autocorrelation.
#'
#' The regression includes `many()` and `s()`. Their coefficients count in the leverages, and Cook's
#' distance uses their effective degrees of freedom. Each simulated survey draws new values of these
#' coefficients.
#'
#' Linear unit-level models get three more checks, of the units' residuals: `unit_normality`,
#' `unit_outliers`, and `unit_variance`, which is the correlation of the absolute residuals with the
#' fitted values.
#'
#' Three of the [survey_checks] need no simulation, and get a row only if they are doubtful:
#' * `level`: (mean of the estimates) / (mean of the direct estimates) - 1, if it is beyond the
#'   limits in [survey_checks]. For a `pb_boot`, the means are over its targets. If this check
#'   fails, no other check is marked `"allowed for"`.
#' * `dispersion`: the variance of the mean residual as estimated from the sample, divided by that
#'   variance under the model. It detects overdispersed counts, and clusters that the model lacks.
#' * `closeness`: the mean of \eqn{(y - x'\beta)^2 / D} over the direct estimates. It detects a fit
#'   that is too good, as when a covariate comes from the same survey.
#'
#' A `pb_boot` of [indicators] with empirical errors gets one more row for each indicator, such as
#' `miss_gini`. Its statistic is the median relative increase in the standard errors that comes from
#' estimating the model's bias: 0.2 means that they are 20% larger.
#'
#' @section What a doubt does to the intervals:
#' The checks are printed in the order of their `effect`, and end with one line of advice.
#' * `"many areas"`: the model's means or variances are wrong, so many intervals may be too short or
#'   badly centred. These checks are `goodness_of_fit`, `variance_by_size`, `regression`,
#'   `calibration`, `linearity`, `unit_variance`, `level`, `dispersion` and `closeness`.
#' * `"some areas"`: `overlap`, `outliers` and `influence` name the areas to look at.
#' * `"little"`: residuals that are not normal, or are spatially correlated, change the coverage
#'   little.
#' * `"allowed for"`: the intervals already allow for this fault. That is so with
#'   `errors = "empirical"`, where [indicators] and unit-level transforms use the distribution of
#'   the units' own residuals, and the survey corrects the bias in the areas of a census. A
#'   `pb_boot` records which `errors` it used. For a `pb_fit` with a unit-level transform, the
#'   default `"empirical"` is assumed.
#' * `"none"`: the check passed, or does not apply.
#'
#' @section The p-values:
#' The statistics do not have their textbook distributions, because the model estimates are computed
#' from the direct ones. For example, the chi-squared test almost never rejects, and the slope of
#' `regression` is above 1 under a true model. So `B` surveys are simulated from the fit and
#' refitted. Each p-value is the share of those surveys whose statistic is at least as extreme as
#' the observed one.
#'
#' A check is doubtful if its p-value is 0.05 or less. With ten checks, a correct model often fails
#' one by chance, so read the p-values.
#'
#' If all the sampling variances are too small by about the same amount, the fitted variance of the
#' area effects grows by that amount. No check can detect this.
#'
#' @param fit A `pb_fit` or a `pb_boot`, or a model that [pb_fit()] reads without other arguments.
#'   The models of several [responses] give one table, whose first column is `response`.
#' @param ... Must be empty.
#' @param by The column of the fit's data, or `c(a, b)` for several, that groups areas into larger
#'   regions for `calibration`. By default there is one region.
#' @param pop_size The number of population units that each row of the data stands for (numeric). By
#'   default the rows have equal weights, or their survey weights.
#' @param W The areas' neighbours, for `moran`, in any of the forms of [neighbours].
#' @param B The number of simulated surveys: a whole number, 19 or more.
#' @param seed `NULL` to take a seed from a `pb_boot`, or else from R's generator; or a whole
#'   number, which leaves R's generator alone.
#' @return A tibble with a row for each check: `check` (character), `statistic` and `p.value`
#'   (numeric), `verdict` (character) and `effect` (an ordered factor). A verdict begins with
#'   `"Passed"`, `"Doubtful"`, `"Allowed for"` or `"Does not apply"`. The attribute `B` counts the
#'   surveys that could be refitted.
#' @references The first four checks are due to Brown, Chambers, Heady and Heasman (2001), as they
#'   are described in Fasulo, A. (2023). *SAEval: Small Area Estimation Evaluation*. R package
#'   version 1.0.0.
#' @seealso [summary.pb_fit()], [pb_table()], and `vignette("publishing")`, which measures the
#'   checks' false alarms and power.
#' @examples
#' fit <- pb_fit(api ~ meals, ca_counties, D = variance, area = county)
#' pb_diagnose(fit, pop_size = schools, B = 199, seed = 1)
#' @export
pb_diagnose <- function(fit, ..., by = NULL, pop_size = NULL, W = NULL, B = 499, seed = NULL) {
  check_dots(...)
  if (inherits(fit, "pb_responses")) {
    checks <- for_each_response("pb_diagnose", fit)
    return(with_checked_model(checks, fit))
  }
  if (has_parts(list(formula = fit))) {
    seed <- seed %||% fit[["seed"]]
    parts <- fit[["fit"]] %||% fit
    checks <- ask_parts(
      parts,
      pb_diagnose,
      by = {{ by }},
      pop_size = {{ pop_size }},
      W = W,
      B = B,
      seed = seed
    )
    return(with_checked_model(checks, parts))
  }
  B <- check_whole(B, "B", 19)
  check_memory(bytes_per_survey * B, paste("The checks of", format_count(B), "surveys"))
  seed <- seed %||% if (inherits(fit, "pb_boot")) fit$seed
  boot <- if (inherits(fit, "pb_boot")) upgrade(fit)
  misses <- if (!is.null(boot)) miss_rows(boot)
  fit <- as_fit(fit, "fit")
  request <- read_request(skip = c("fit", "W", "B"))
  layout <- area_layout(fit$spec, request)
  layout$links <- if (!is.null(W)) area_links(fit$spec, layout, W, substitute(W))
  layout$shrunk <- shrunk_layout(fit)
  engine <- new_engine(1)
  areas <- compare_areas(engine, fit, layout)
  checks <- c(
    area_checks(if (has_counts(fit$spec)) "" else " or another scale"),
    if (has_units(fit$spec)) unit_checks()
  )
  reasons <- lapply(checks, function(check) check$obstacle(areas))
  usable <- checks[lengths(reasons) == 0]
  simulated <- simulate_checks(engine, fit, layout, usable, B, resolve_seed(seed))
  rows <- lapply(names(checks), function(name) {
    if (is.null(reasons[[name]])) {
      judge(checks[[name]], areas, simulated[, name])
    } else {
      not_applicable(reasons[[name]])
    }
  })
  others <- c(survey_rows(engine, fit, boot$targets), misses)
  names <- c(names(checks), names(others))
  columns <- c(list(check = names), do.call(Map, c(c, rows, unname(others))))
  # Nothing is allowed for in estimates that the survey contradicts.
  columns <- with_effects(columns, if (is.null(others$level)) allowances(fit$spec, boot$targets))
  checks <- tibble::new_tibble(
    columns,
    B = nrow(simulated),
    nrow = length(names),
    class = "pb_diagnosis"
  )
  with_checked_model(checks, fit)
}

# A check is doubtful at this p-value or less.
check_level <- 0.05

# What is kept of each simulated survey.
bytes_per_survey <- 250

# Surveys are drawn in batches of about this many responses.
batch_size <- 2e6

# Each check's pivot in surveys drawn from the fit, with a row for each that could be refitted.
simulate_checks <- function(engine, fit, layout, checks, B, seed) {
  spec <- on_model_scale(fit$spec)
  pivots <- matrix(NA_real_, B, length(checks), dimnames = list(NULL, names(checks)))
  outcomes <- character(B)
  bar <- cli::cli_progress_bar("Checking simulated surveys", total = B)
  batches <- split(seq_len(B), ceiling(seq_len(B) * row_count(spec) / batch_size))
  for (batch in if (length(checks) > 0) batches) {
    drawn <- simulate_surveys(spec, fit$variances, fit$coefficients, length(batch), seed)
    seed <- drawn$seed[1]
    refit <- kind_of(spec)$refit_surveys(engine, fit, drawn$y, layout)
    for (run in seq_along(batch)) {
      outcomes[batch[run]] <- tryCatch(
        {
          areas <- compare_areas(engine, refit(run), layout)
          pivots[batch[run], ] <- vapply(checks, function(check) check$measure(areas)$pivot, 0)
          "fitted"
        },
        pbsae_error_unidentifiable = function(error) "separated",
        pbsae_error_convergence = function(error) "failed",
        pbsae_error_numerical = function(error) "failed"
      )
      cli::cli_progress_update(id = bar)
    }
  }
  lost <- outcomes %in% c("separated", "failed")
  records <- list(failed = lost, at_bound = outcomes == "separated")
  report_separated(list(B = B, failed = sum(lost), records = records))
  pivots[outcomes == "fitted", , drop = FALSE]
}

# What compare_areas() needs of the fit to responses `y`, which are on the model's scale.
refit_to <- function(engine, fit, y, layout) {
  spec <- fit$spec
  spec$response$y <- y + spec$response$offset
  load_engine(engine, on_model_scale(spec), layout$targets)
  refit <- run_task(engine, "fit", fit["estimator"])
  list(
    spec = spec,
    estimator = fit$estimator,
    variances = refit$psi,
    coefficients = refit$beta,
    effects = refit$effects
  )
}

# The data are ranked among the simulated surveys, and ties count against rejection.
judge <- function(check, areas, simulated) {
  found <- check$measure(areas)
  pivots <- c(found$pivot, simulated[!is.na(simulated)])
  if (is.na(found$pivot) || length(pivots) < 1 / check_level) {
    return(not_applicable("too few surveys give this statistic a value"))
  }
  if (diff(range(pivots)) < 1e-5) {
    return(not_applicable(check$if_constant %||% "this design fixes it", found$statistic))
  }
  if (isTRUE(check$needs_unequal_variances) && is_flat(areas$variance)) {
    reason <- "the direct estimates are equally precise, so the fitted variance sets it"
    return(not_applicable(reason, found$statistic))
  }
  if (isTRUE(check$is_two_sided)) {
    pivots <- abs(pivots - mean(pivots))
  }
  p_value <- mean(pivots >= pivots[1] - 1e-9)
  verdict <- if (p_value > check_level + 1e-12) {
    paste("Passed:", check$passed(found, areas))
  } else {
    found$bound <- sort(pivots, decreasing = TRUE)[floor(check_level * length(pivots)) + 1]
    paste("Doubtful:", check$doubtful(found, areas))
  }
  list(statistic = found$statistic, p.value = p_value, verdict = verdict)
}

not_applicable <- function(reason, statistic = NA_real_) {
  list(
    statistic = round(statistic, 12),
    p.value = NA_real_,
    verdict = paste0("Does not apply: ", reason, ".")
  )
}
