# The verbs, for a product of parts.

# As pb_fit(), whose `call` is kept for update().
reported_parts <- function(request, call) {
  fit <- fit_parts(request)
  for (part in fit$parts) {
    report_fit(part)
    warn_of_fit(part)
  }
  with_call(fit, call, request)
}

# As make_boot(). The `options` are of the intervals that B = "auto" makes precise.
combined_boot <- function(request, check = function(spec, targets) NULL, options = NULL) {
  refuse_redrawing(request)
  earlier <- if (inherits(request$formula, "pb_boot")) upgrade(request$formula)
  plan <- settings_of(request, earlier, c("B", "seed", "quantiles"))
  check_plan(request, plan$B)
  each_said_once({
    fit <- fit_parts(request)
    plan$seed <- resolve_seed(plan$seed)
    plan$threads <- request$threads
    draw <- function(B) {
      spec <- c(fit$spec, list(parts = fit$parts, plan = replace(plan, "B", B)))
      targets <- resolve_targets(list(spec = spec, boot = earlier), request)
      check(fit$spec, targets)
      given_boot(fit, targets, spec$plan)
    }
    if (identical(plan$B, "auto")) until_precise(draw, request, options) else draw(plan$B)
  })
}

given_boot <- function(fit, targets, plan) {
  boot <- new_boot(fit, targets, plan)
  count <- nrow(targets$rows$given$draws)
  boot$records <- list(
    failed = logical(count),
    at_bound = logical(count),
    parameters = numeric(count)
  )
  boot[c("B", "failed", "at_bound")] <- list(plan$B, plan$B - count, 0)
  boot
}

until_precise <- function(draw, request, options) {
  plan <- list(most = request$B_max)
  plan$tolerance <- if ("mc_tolerance" %in% request$given) request$mc_tolerance else drawn_tolerance
  grow <- function(engine, boot, B) draw(B)
  engine <- new_engine(request$threads)
  draw_until_precise(
    engine,
    NULL,
    plan,
    "equal_tailed",
    options %||% interval_options(request),
    grow
  )$boot
}

# As make_intervals(). Every interval has the parts' own estimator, and comes from the draws.
combined_intervals <- function(request, type) {
  types <- unique(
    type %||% if ("intervals" %in% request$given) request$intervals else combined_types[-2]
  )
  lapply(types, check_choice, combined_types, if (is.null(type)) "intervals" else "type")
  if (request$calibrate > 0) {
    refuse_feature("calibrate", "a product of parts")
  }
  kept <- if (inherits(request$formula, "pb_boot")) request$formula["quantiles"]
  options <- interval_options(request, settings_of(request, kept, "quantiles")$quantiles)
  boot <- combined_boot(request, options = options)
  if (options$empirical && !options$simultaneous) {
    check_empirical_count(options$level, boot$B)
  }
  if (options$simultaneous) {
    warn_of_few_replicates(boot, options$level)
  }
  engine <- new_engine(request$threads)
  fit <- boot$fit
  targets <- boot$targets
  options$with_direct_se <- TRUE
  tables <- interval_tables(engine, boot, types, options)
  levels <- target_levels(engine, fit, targets, if (types[1] != "direct") tables[[1]])
  judged <- list(
    base = cv_bases(fit$spec, targets, levels$estimate),
    doubts = combined_doubts(targets)
  )
  intervals <- list(type = types, method = rep(fit$method, length(types)))
  interval_result(fit, targets, intervals, tables, options, list(boot), judged)
}

combined_types <- c("equal_tailed", "shortest", "mspe", "direct")
