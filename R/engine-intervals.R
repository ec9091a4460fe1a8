# From a request to the tables of its intervals.

bootstrap_types <- c("equal_tailed", "shortest", "level2")
analytic_types <- c("mspe", "cox", "direct", "synthetic")

# With no `type`, the request names its intervals.
make_intervals <- function(request, type = NULL) {
  if (has_parts(request)) combined_intervals(request, type) else own_intervals(request, type)
}

own_intervals <- function(request, type) {
  engine <- new_engine(request$threads)
  model <- resolve_model(with_values(request, engine = engine))
  intervals <- if (is.null(type)) {
    compared_intervals(model, request)
  } else {
    list(type = type, method = model$settings$method)
  }
  options <- interval_options(request, model$settings$quantiles)
  targets <- resolve_targets(model, request)
  groups <- group_intervals(intervals, options, model$spec, targets)
  check_options(request, options, groups, model$settings$B)
  options$with_direct_se <- !has_sample_means(model$spec, targets)
  plan <- if (any(vapply(groups, `[[`, TRUE, "resamples"))) new_plan(request, model, targets)
  tables <- boots <- list()
  for (group in groups) {
    fit <- fit_model(engine, model, group$method, group$resamples, targets)
    if (!identical(group$types, "direct") && !identical(fit, model$boot$fit)) {
      report_fit(fit, group$resamples)
    }
    fitted <- list(fit = fit, targets = with_estimates(engine, fit, targets))
    if (group$resamples) {
      boot <- new_boot(fit, fitted$targets, plan, model$boot)
      drawn <- draw_boot(engine, boot, plan, group$types, options)
      if (options$simultaneous) {
        warn_of_few_replicates(drawn$boot, options$level)
      }
      boots <- c(boots, list(drawn$boot))
      tables[group$at] <- drawn$tables
    } else {
      tables[group$at] <- interval_tables(engine, fitted, group$types, options)
    }
    if (1 %in% group$at) {
      is_predicted <- !intervals$type[1] %in% c("direct", "synthetic", "level2")
      levels <- target_levels(engine, fit, fitted$targets, if (is_predicted) tables[[1]])
      doubts <- survey_doubts(fit, fitted$targets, request, levels)
      first <- fit
    }
  }
  judged <- list(base = cv_bases(model$spec, targets, levels$estimate), doubts = doubts)
  interval_result(first, targets, intervals, tables, options, boots, judged)
}

compared_intervals <- function(model, request) {
  intervals <- model$settings$intervals
  if (!is.null(model$boot$targets$census$kept) && !"intervals" %in% request$given) {
    # Other estimators would need the census.
    intervals <- sub(":.*", "", intervals)
  }
  parse_intervals(intervals, model$settings$method, model$spec)
}

# How the engine is to make intervals. What a verb has no argument for is as in pb_interval().
interval_options <- function(request = list(), quantiles = request$quantiles) {
  setting <- function(name) request[[name]] %||% formals(pb_interval)[[name]]
  list(
    level = setting("level"),
    empirical = identical(quantiles, "empirical"),
    simultaneous = setting("simultaneous"),
    calibrate = setting("calibrate"),
    with_direct_se = FALSE,
    grid = TRUE
  )
}

# Each interval's type and method. A missing method is `method`, or else that of the type's verb.
parse_intervals <- function(intervals, method, spec) {
  if (!is.character(intervals) || length(intervals) == 0 || anyNA(intervals)) {
    refuse_argument(
      "intervals",
      intervals,
      "a character vector such as c(\"equal_tailed\", \"mspe:reml\")"
    )
  }
  types <- sub(":.*", "", intervals)
  defaults <- method %||%
    ifelse(types %in% bootstrap_types, formals(pb_interval)$method, formals(mspe_interval)$method)
  methods <- ifelse(
    types == intervals,
    if (is.null(method)) default_method(spec, defaults) else defaults,
    sub("^[^:]*:", "", intervals)
  )
  lapply(types, check_choice, c(bootstrap_types, analytic_types), "intervals")
  lapply(methods, check_choice, variance_methods, "intervals")
  first <- !duplicated(paste(types, methods))
  list(type = types[first], method = methods[first])
}

# Groups the intervals that share a fit and its replicates. `at` is their places in `intervals`.
group_intervals <- function(intervals, options, spec, targets) {
  check_interval_types(spec, targets, intervals$type, options)
  question <- c(
    options["calibrate"],
    list(types = intervals$type, has_mspe = is.null(targets$census))
  )
  resamples <- ask_engine("needs_replicates", question)
  key <- paste(intervals$method, resamples)
  lapply(unique(key), function(one) {
    at <- which(key == one)
    list(
      at = at,
      types = intervals$type[at],
      method = intervals$method[at[1]],
      resamples = resamples[at[1]]
    )
  })
}

check_options <- function(request, options, groups, B) {
  types <- unlist(lapply(groups, `[[`, "types"))
  methods <- unlist(lapply(groups, `[[`, "method"))
  if (!any(vapply(groups, `[[`, TRUE, "resamples"))) {
    unused <- c("B", "mc_tolerance", "B_max", if (options$calibrate > 0) "calibrate")
    warn_unused(given_among(request, unused), "on intervals that need no replicates")
  } else {
    check_plan(request, B)
  }
  if (options$empirical && (options$simultaneous || !any(types %in% bootstrap_types))) {
    warn_unused(given_among(request, "quantiles"), "on simultaneous or normal-theory intervals")
  } else if (options$empirical) {
    check_empirical_count(options$level, if (identical(B, "auto")) request$B_max else B)
  }
  if (options$simultaneous && "shortest" %in% types) {
    warn_unused("type = \"shortest\"", "on simultaneous intervals, which have equal tails")
  }
  if (!any(methods %in% request$method)) {
    warn_unused(given_among(request, "method"), "where every interval names its own")
  }
}

check_empirical_count <- function(level, B) {
  least <- ceiling(2 / (1 - level) - 1 - 1e-8)
  if (B < least) {
    stop_pbsae(
      "argument",
      "Empirical quantiles at this {.arg level} need {.arg B} of {least} or more, not {B}.",
      i = "Smooth quantiles have no such limit."
    )
  }
}
