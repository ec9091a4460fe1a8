# Drawing replicates, and asking the engine about them.

# A `pb_boot` with `B` replicates. Those that `boot` already has are kept. Its `records` are the
# engine's named fields, each listing the replicates in turn. With `hold`, they may stay in the
# engine, behind a `handle` that the caller must release.
grow_boot <- function(engine, boot, B, hold = FALSE) {
  fit <- boot$fit
  arguments <- list(parameters = fit$variances, estimator = fit$estimator, seed = boot$seed)
  records <- kind_of(fit$spec, boot$targets)$refit(engine, boot, arguments, B, hold)
  boot$records <- records
  at_bound <- sum(records$at_bound & !records$failed)
  boot[c("B", "failed", "at_bound")] <- list(B, sum(records$failed) + 0, at_bound + 0)
  boot
}

more_records <- function(engine, boot, arguments, B, hold) {
  arguments$hold <- hold && !has_workers()
  load_engine(engine, boot$fit$spec, boot$targets)
  join_records(c(list(boot$records), refit_range(engine, arguments, boot$B, B)))
}

join_records <- function(pieces) {
  pieces <- pieces[lengths(pieces) > 0]
  if (length(pieces) == 1) pieces[[1]] else do.call(Map, c(c, pieces))
}

# A `pb_boot` with no replicates yet, or with those of `earlier` if they would come out the same.
new_boot <- function(fit, targets, plan, earlier = NULL) {
  boot <- list(
    format = object_format,
    fit = fit,
    targets = targets,
    seed = plan$seed,
    quantiles = plan$quantiles %||% "smooth",
    B = 0
  )
  serves <- identical(earlier$fit, fit) &&
    is.null(targets$census$units) &&
    identical(earlier$targets$random, targets$random) &&
    identical(earlier[c("seed", "B")], plan[c("seed", "B")])
  if (serves) {
    drawn <- c("B", "records", "failed", "at_bound")
    boot[drawn] <- earlier[drawn]
  }
  structure(boot, class = "pb_boot")
}

# How a call draws its replicates. With B = "auto", the limit of memory lowers the `most`.
# A verb may `check` more before a seed is drawn.
new_plan <- function(request, model, targets, check = function(spec, targets) NULL) {
  plan <- model$settings[c("B", "seed", "quantiles")]
  bytes <- bytes_per_replicate(model$spec, targets)
  plan$most <- plan$B
  if (identical(plan$B, "auto")) {
    plan$most <- min(request$B_max, max(200, floor(0.9 * memory_limit() / bytes)))
  }
  check_replicates(plan$most, bytes)
  check(model$spec, targets)
  plan$tolerance <- if ("mc_tolerance" %in% request$given) request$mc_tolerance
  replace(plan, "seed", resolve_seed(plan$seed))
}

check_plan <- function(request, B) {
  if (!identical(B, "auto")) {
    warn_unused(given_among(request, c("mc_tolerance", "B_max")), "unless `B` is \"auto\"")
  }
}

# Returns the `boot` with the plan's replicates, and the `tables` of its intervals of these
# `types`. With B = "auto", replicates are added until every end point is precise enough. A
# caller that `needs_tables` cannot use the records afterwards.
draw_boot <- function(engine, boot, plan, types, options, needs_tables = TRUE) {
  if (identical(plan$B, "auto")) {
    drawn <- draw_until_precise(engine, boot, plan, types, options)
    report_boot(drawn$boot)
    return(drawn)
  }
  if (boot$B == 0) {
    boot <- grow_boot(engine, boot, plan$B, hold = needs_tables)
    on.exit(if (!is.null(boot$records$handle)) handle_release(boot$records$handle))
    report_boot(boot)
  }
  list(boot = boot, tables = if (needs_tables) interval_tables(engine, boot, types, options))
}

draw_until_precise <- function(engine, boot, plan, types, options, grow = grow_boot) {
  most <- plan$most
  tolerance <- plan$tolerance %||% reachable_tolerance(boot, options)
  B <- min(most, max(200, if (options$empirical) 20 / (1 - options$level)))
  repeat {
    boot <- grow(engine, boot, ceiling(B))
    tables <- interval_tables(engine, boot, types, options)
    excess <- worst_precision(tables) / tolerance
    if (excess <= 1 || B >= most) {
      break
    }
    B <- min(most, B * min(20, 1.2 * excess^2))
  }
  if (excess > 1) {
    warn_pbsae(
      "precision",
      "At {.arg B_max} = {format_count(most)} replicates, the largest {.var mc_se} is \\
      still {signif(excess, 2)} times {.arg mc_tolerance}.",
      i = "Raise one of them."
    )
  }
  list(boot = boot, tables = tables)
}

# A limit that is read off draws has about 3% of error at B = 1,000, and a smooth one 0.1%.
drawn_tolerance <- 0.05

reachable_tolerance <- function(boot, options) {
  is_read_off_draws <- options$empirical ||
    options$simultaneous ||
    is_drawn(boot$fit$spec, boot$targets) ||
    !is.null(boot$targets$rows$populations)
  if (is_read_off_draws) drawn_tolerance else formals(pb_interval)$mc_tolerance
}

# A count of few units may have both limits on one value, so a half-width is at least `se`.
worst_precision <- function(tables) {
  shares <- unlist(lapply(tables, function(table) {
    table$mc_se / pmax(0.5 * (table$upper - table$lower), table$se)
  }))
  max(0, shares, na.rm = TRUE)
}

# A joint statement is read off the few replicates in which some target is most extreme.
least_extreme_replicates <- 5

warn_of_few_replicates <- function(boot, level) {
  least <- ceiling(least_extreme_replicates / (1 - level) - 1e-8)
  has_tails <- is.null(boot$targets$census) && is.null(engine_sums(boot$fit$spec, boot$targets))
  if (!has_tails && boot$B < least) {
    warn_pbsae(
      "precision",
      "{format_count(boot$B)} replicates are too few for a joint statement at {100 * level}%, so \\
      its tails are extrapolated, on the safe side.",
      i = "Use {.arg B} = {format_count(least)} at least, and better {format_count(10 * least)}."
    )
  }
}

# Separated counts would have been refused as data, so to leave them out is no loss.
report_separated <- function(boot) {
  separated <- sum(boot$records$failed & boot$records$at_bound)
  report_failures(boot$failed - separated, boot$B - separated, "replicates")
  if (separated > 0.01 * boot$B) {
    (if (separated > 0.1 * boot$B) warn_pbsae else inform_pbsae)(
      "replicates",
      "{separated} of {boot$B} replicates have separated counts, and are left out.",
      i = "The data have very few events, in all or in some category."
    )
  }
}

report_boot <- function(boot) {
  report_separated(boot)
  fit <- boot$fit
  share <- boot$at_bound / boot$B
  # At a tiny floor the pivot is huge, so a few such replicates decide its quantiles.
  is_tiny <- has_tiny_floor(fit)
  is_chosen <- isTRUE(fit$floor > 0) && !is_tiny
  if (is_chosen || (!fit$at_bound && share <= if (is_tiny) 0.01 else 0.1)) {
    return(invisible())
  }
  bound <- if (is_tiny) {
    "on a tiny floor"
  } else if (is.null(fit$floor)) {
    "on its automatic floor"
  } else {
    "zero"
  }
  warn_pbsae(
    "floor",
    "A variance is {bound} in {if (fit$at_bound) 'the fit and in '}{round(100 * share)}% \\
    of the replicates.",
    i = "The intervals depend on that bound, and their coverage may be off.",
    i = if (is_tiny) {
      "Leave out {.arg floor}, or raise it to about {signif(fit$automatic_floor, 2)}."
    },
    i = if (!startsWith(fit$method, "adj_")) paste(adjusted_call(fit), "needs no bound.")
  )
}

# What a task needs to know of a fit, and of its replicates if `boot` has any.
analysis_arguments <- function(boot) {
  fit <- boot$fit
  list(
    parameters = fit$variances,
    estimator = fit$estimator,
    seed = boot$seed %||% 0,
    records = boot$records
  )
}

analyse <- function(engine, boot, task, arguments = list()) {
  targets <- with_estimates(engine, boot$fit, boot$targets)
  load_engine(engine, boot$fit$spec, targets)
  run_task(
    engine,
    task,
    c(analysis_arguments(boot), arguments),
    if (is.null(boot$records)) 1 else engine$threads
  )
}

# The engine's columns for each of `types`.
interval_tables <- function(engine, boot, types, options) {
  count <- target_count(boot$targets)
  arguments <- c(options, list(types = types))
  # Areas of a Fay-Herriot model are replayed one by one, so workers can share them too.
  if (
    isTRUE(engine$spread) &&
      boot$fit$spec$fay_herriot &&
      !options$simultaneous &&
      !is.null(boot$records)
  ) {
    orders <- lapply(share_out(0, count), function(piece) list(order = (piece$from + 1):piece$to))
    pieces <- run_on_workers(engine, "intervals", c(analysis_arguments(boot), arguments), orders)
  } else {
    pieces <- list(analyse(engine, boot, "intervals", c(arguments, list(order = seq_len(count)))))
  }
  if (length(pieces) == 1 && length(types) == 1) {
    return(pieces)
  }
  lapply(seq_along(types), function(type) {
    lapply(stats::setNames(nm = names(pieces[[1]])), function(name) {
      unlist(lapply(pieces, function(piece) matrix(piece[[name]], ncol = length(types))[, type]))
    })
  })
}
