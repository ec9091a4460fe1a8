#' Several responses in one call
#'
#' `c(a, b, ...)` on the left of a formula gives each response a model of its own, with the same
#' right-hand side. It works in [pb_fit()], [pb_interval()] and the other functions that take a
#' formula. The data may be a survey design, units, a table of areas or a `survey::svyby()` table.
#' Each response gets exactly the results that a separate call with the same `seed` would give. So a
#' row whose value is missing for one response is still used for the others.
#'
#' @section The responses:
#' Each response is a column, an expression or a [ratio], and may be named:
#' `c(income, poor = income < 900)`. Unless you give `family`, the type of a response decides its
#' family:
#'
#' | the response | family |
#' | --- | --- |
#' | a logical, or `cbind(k, n - k)` | binomial |
#' | a factor, or `cbind()` of more columns | multinomial |
#' | a [ratio] | as in its own call |
#' | anything else, including numbers that are 0 or 1 | Gaussian |
#'
#' A logical response is Gaussian if you name it in a list for `transform` or `D`, as in
#' `transform = list(poor = "arcsine")`. In a `svyby()` table, the response `poor` means the column
#' `poorTRUE`. `.` and `many()` never select any of the responses as a covariate.
#'
#' `c()` is a single response if it has one argument, or if its arguments together have one value
#' for each row, as in `c(first_half, second_half)`.
#'
#' @section Arguments that differ by response:
#' `family`, `transform`, `D`, `n_eff`, `weights`, `method`, `floor`, `pop_size`, `total`,
#' `benchmark`, `threshold`, `null`, `truth` and `true_D` may each be a list, named by response. A
#' response that is not in the list gets the default. For a table with a variance for each response,
#' write `D = list(income = se_income^2, rent = se_rent^2)`.
#'
#' A value that is not such a list applies to all the responses, with these exceptions. If there are
#' both Gaussian responses and counts, `D` and `transform` go only to the Gaussian ones, and `n_eff`
#' goes only to the counts. A response whose model does not use `pop_size` ignores it.
#'
#' A [benchmark] must show which response each figure belongs to. So it is a list by response; or a
#' formula; or a data frame with a column `response`; or the survey package's estimates of several
#' variables, which are matched by name. A response with no figure is not benchmarked, and there is
#' a warning.
#'
#' @section The results:
#' Tables are stacked in the order of the responses, with a column `response` (character) after the
#' identifiers. [pb_table()] takes them as they are, and `plot()` gives each response a panel.
#' `simultaneous`, `adjust` and ranks apply within each response, and not across the responses.
#'
#' [pb_fit()] and [pb_boot()] return a `pb_responses`: a named list of fits or of bootstraps, which
#' `saveRDS()` keeps. Pass it on as you would pass one fit. `$` gives the model of one response, and
#' `[` gives those of several.
#' `tidy()`, `glance()` and `augment()` stack their tables. `summary()`, `coef()`, `predict()`,
#' [pb_variances()] and the other methods give a list by response. To compare models with
#' `anova()` or `step()`, take one response at a time.
#'
#' @section Warnings, failures and workers:
#' Each warning and message is given once, at the end, and names the responses that it concerns.
#' Those names are also in the condition's field `responses`. A response that cannot be fitted is
#' left out, with a `pbsae_warning_failed` that says why. The result's attribute `failures`
#' (character) keeps the reasons, by response. There is an error only if no response can be fitted.
#'
#' Under a non-sequential `future::plan()` the responses are spread over its workers, with the same
#' result.
#' @examples
#' results <- pb_interval(c(api, low = api < 600) ~ (1 | county), ca_schools,
#'   by = county, B = 200, seed = 1
#' )
#' pb_table(results)
#'
#' fits <- pb_fit(c(api, ell) ~ meals + (1 | county), ca_schools)
#' tidy(fits)
#' summary(fits$api)
#' @name responses
#' @aliases pb_responses
NULL

# A verb's hook: whether its `source` has several responses. `data` is evaluated only for a `c()`.
has_several <- function(source, data = NULL) {
  if (missing(source)) {
    return(FALSE)
  }
  if (!inherits(source, "formula")) {
    return(inherits(source, "pb_responses"))
  }
  code <- rlang::f_lhs(source)
  rlang::is_call(code, "c", ns = "") && length(code) > 2 && !joins_up(source, data)
}

# c(first, second) may also be two parts of one response.
joins_up <- function(formula, data) {
  code <- rlang::f_lhs(formula)
  columns <- names(rows_of(data))
  if (code_text(code) %in% columns) {
    return(TRUE)
  }
  sum(vapply(as.list(code)[-1], code_text, "") %in% columns) < 2 &&
    !is.null(try_values(code, try_table(data), rlang::f_env(formula)))
}

rows_of <- function(data) {
  if (is_design(data)) data[["variables"]] else data
}

# A look ahead, which gives NULL where the response's own call will say what is wrong.
looking_ahead <- function(code) {
  tryCatch(suppressMessages(suppressWarnings(code)), error = function(error) NULL)
}

try_table <- function(data) {
  looking_ahead(read_table(rows_of(data), "data"))
}

try_values <- function(code, table, env) {
  if (!is.null(table)) looking_ahead(eval_variable(code, code_text(code), table, env))
}

# Calls the `verb`, which is a name, once for each response. pb_fit() gives its `call`.
for_each_response <- function(verb, source, call = NULL) {
  frame <- parent.frame()
  # The responses remember their own warnings, which are then given again with their names.
  is_joint <- function(warning) {
    is.null(warning[["responses"]]) || inherits(warning, "pbsae_warning_failed")
  }
  heard <- with_warnings(call_each(verb, source, given_arguments(frame, verb), call), is_joint)
  made <- heard$value
  if (!verb %in% c("pb_fit", "pb_boot", "pb_interval", "mspe_interval", "pb_compare")) {
    return(made$result)
  }
  recorded <- joint_call(verb, frame, c(list(formula = source), made$arguments), made$values)
  with_joint_origin(made$result, made$values, recorded, heard$warnings)
}

# The joined `result`, the `values` of the responses that did not fail, and the `arguments`.
call_each <- function(verb, source, arguments, call) {
  responses <- read_responses(source, arguments)
  if (draws_seed(verb, source, arguments, responses)) {
    arguments$seed <- resolve_seed(NULL)
  }
  jobs <- new_jobs(verb, responses, arguments)
  outcomes <- if (has_workers()) run_jobs_on_workers(jobs) else run_jobs(jobs)
  if (!is.null(call) && inherits(source, "formula")) {
    outcomes <- Map(with_own_call, outcomes, jobs, list(call), list(arguments))
  }
  list(
    result = join_outcomes(outcomes, responses, source, verb),
    values = Filter(length, lapply(outcomes, `[[`, "value")),
    arguments = arguments
  )
}

# Gives a fit the call that would make it alone, for update().
with_own_call <- function(outcome, job, call, arguments) {
  if (inherits(outcome$value, c("pb_fit", "pb_parts"))) {
    own <- job$arguments
    call <- as.list(call)
    for (name in listed_arguments) {
      if (!identical(own[[name]], arguments[[name]])) {
        call[[name]] <- if (name %in% column_arguments) {
          rlang::get_expr(own[[name]])
        } else {
          own[[name]]
        }
      }
    }
    call$family <- if (!is.null(own[["family"]])) check_family(own[["family"]])
    outcome$value <- with_call(outcome$value, as.call(call), new_request(formula = job$source))
  }
  outcome
}

# As one response's call would, so that set.seed() gives the same numbers.
draws_seed <- function(verb, source, arguments, responses) {
  is.null(arguments[["seed"]]) &&
    !inherits(source, "pb_boots") &&
    verb != "pb_fit" &&
    (verb != "mspe_interval" ||
      isTRUE(arguments[["calibrate"]] > 0) ||
      may_draw(arguments, responses))
}

# mspe_interval() draws replicates for a product of parts and for a census, which a transform of
# units needs too.
may_draw <- function(arguments, responses) {
  needs_draws <- function(response) {
    model <- response$source
    if (inherits(model, "formula")) {
      return(isTRUE(response$family %in% part_families))
    }
    inherits(model, "pb_parts") || is_of_census(upgrade(model)$spec, NULL)
  }
  has_areas <- any(c("D", "n_eff") %in% names(arguments)) ||
    inherits(arguments[["data"]], "svyby") ||
    has_design_areas(list(data = arguments[["data"]], area = arguments[["area"]]))
  !is.null(arguments[["indicator"]]) ||
    any(Filter(is.character, c(arguments[["family"]])) %in% part_families) ||
    (!has_areas && any(unlist(arguments[["transform"]]) != "none")) ||
    any(vapply(responses, needs_draws, TRUE))
}

# For each response: its `source`, the `statistics` that survey would call it, and for a formula the
# `family` that its values choose.
read_responses <- function(source, arguments = list()) {
  if (inherits(source, "pb_responses")) {
    describe <- function(model, statistics) list(source = model, statistics = statistics)
    # A list may still name a response that failed, or that was left out by `[`.
    statistics <- attr(source, "statistics")
    return(structure(Map(describe, source, statistics[names(source)]), known = names(statistics)))
  }
  codes <- response_codes(rlang::f_lhs(source))
  data <- arguments[["data"]]
  tables <- Filter(length, lapply(list(data, arguments[["covariates"]]), try_table))
  env <- rlang::f_env(source)
  if (inherits(data, "svyby")) {
    codes <- lapply(codes, svyby_response, data)
  }
  if (any(c(".", "many") %in% all.names(rlang::f_rhs(source)))) {
    attr(source, "reserved") <- c(
      unlist(lapply(codes, response_columns)),
      listed_columns(arguments)
    )
  }
  lapply(codes, function(code) {
    source[[2]] <- code
    if (is_ratio(source, data)) {
      return(list(source = source, statistics = statistic_name(code_text(code))))
    }
    values <- Find(Negate(is.null), lapply(tables, try_values, code = code, env = env))
    warn_of_labelled_codes(code_text(code), values, data, arguments)
    statistics <- paste0(code_text(code), c("", "TRUE", levels(values)))
    list(source = source, statistics = statistics, family = family_of_values(values))
  })
}

response_codes <- function(code) {
  codes <- as.list(code)[-1]
  if (!all(vapply(codes, function(own) is.language(own) && nzchar(code_text(own)), TRUE))) {
    stop_pbsae(
      "formula",
      "Each part of {.code {code_text(code)}} must be a response.",
      i = "Write columns without quotes, as in {.code c(income, poor) ~ x}."
    )
  }
  names <- rlang::names2(codes)
  names[!nzchar(names)] <- vapply(codes[!nzchar(names)], code_text, "")
  if (anyDuplicated(names)) {
    stop_pbsae(
      "formula",
      "There is more than one response called {.var {unique(names[duplicated(names)])}}.",
      i = "Give each its own name, as in {.code c(plain = income, logged = income)}."
    )
  }
  stats::setNames(codes, names)
}

family_of_values <- function(values) {
  if (is.factor(values) || NCOL(values) > 2) {
    "multinomial"
  } else if (is.logical(values) || NCOL(values) == 2) {
    "binomial"
  } else {
    "gaussian"
  }
}

# Stata's and SPSS's categories arrive as numbers, each with a label.
warn_of_labelled_codes <- function(name, values, data, arguments) {
  labels <- attr(looking_ahead(rows_of(data)[[name]]), "labels", exact = TRUE)
  codes <- if (is.numeric(values)) unique(values[!is.na(values)])
  warn_if(
    length(codes) > 1 &&
      all(codes %in% labels) &&
      !all(codes %in% 0:1) &&
      is.null(arguments[["family"]]),
    "data",
    "Every value of {.var {name}} has a label, but it is numbers, so their mean is estimated.",
    i = "For its categories' shares, write {.code haven::as_factor({name})}. For the mean with no \\
    warning, write {.code as.numeric({name})}."
  )
}

# svyby() gives a logical two columns.
svyby_response <- function(code, data) {
  name <- code_text(code)
  share <- paste0(name, "TRUE")
  if (!name %in% names(data) && share %in% names(data)) as.name(share) else code
}

# With those that svyby() makes of it.
response_columns <- function(code) {
  name <- code_text(code)
  c(all.vars(code), statistic_name(name), sub("TRUE$", "FALSE", name))
}
