# Indicators. Estimates and replicates are made once from a census, which has an engine of its own.
# Every other task gets only what is `kept` of it.

census_methods <- function() {
  list(
    name = "census",
    scheme = "census",
    is_drawn = TRUE,
    engine_fields = census_model,
    refit = census_records,
    targets = indicator_targets,
    retarget = kept_indicators
  )
}

# The one place that decides whether a request's targets are indicators of a census.
is_of_census <- function(spec, request) {
  !is.null(request$indicator) || (has_units(spec) && spec$response$transform != "none")
}

census_model <- function(spec, targets) {
  census <- targets$census
  spec$observed <- census$sample
  members <- census$members
  count <- length(targets$groups$sizes)
  shares <- members$weight / sum_by(members$weight, members$group, count)[members$group]
  own <- list(
    transform = spec$response$transform,
    incomes = spec$response$values[census$sample],
    offset = spec$response$offset[census$sample],
    cells = spec$random[[census$term]]$index[census$sample],
    scale = spec$response$scale %||% untransformed,
    members = sparse_rows(members$group, members$unit, shares, count, length(census$sample)),
    thresholds = members$thresholds,
    steps = indicator_steps(targets),
    psus = if (anyDuplicated(spec$sampling$psu)) {
      distinct_values(spec$sampling$psu[census$sample])$index
    }
  )
  own$region_term <- unlist(as.list(setdiff(
    seq_along(spec$random),
    c(census$term, census$cluster_term)
  )))
  for (at in census$cluster_term) {
    own$clusters <- c(
      list(term = at, index = spec$random[[at]]$index[census$sample]),
      census$clusters
    )
  }
  if (isTRUE(census$is_checked)) {
    used <- which(members$all > 0)
    cells <- own$cells[used]
    shares <- members$all[used] / sum_by(members$all[used], cells, max(cells))[cells]
    own$cell_members <- sparse_rows(cells, used, shares, length(census$regions), length(own$cells))
  }
  replace(kind_of(spec)$engine_fields(spec), names(own), own)
}

# What one unit adds to each target that counts units. A poor unit is typically a quarter below the
# line. A function may count units too, on the scale of its estimates.
indicator_steps <- function(targets) {
  units <- targets$groups$units
  kinds <- indicator_kinds(targets$census$indicators)
  estimates <- matrix(targets$census$kept$estimates %||% 0, length(units), length(kinds))
  sizes <- c(headcount = 1, gap = 1 / 4, severity = 1 / 16)[kinds]
  sizes[kinds == "function"] <- apply(estimates, 2, function(x) diff(range(x)))[kinds == "function"]
  c(outer(1 / units, replace(sizes, is.na(sizes), 0))) * !targets$census$is_averaged
}

census_records <- function(engine, boot, arguments, B, hold) {
  if (is.null(boot$targets$census$units)) {
    refuse_without_census("other replicates")
  }
  census <- load_census(engine, boot$fit$spec, boot$targets)
  records <- join_records(c(list(boot$records), refit_range(census, arguments, boot$B, B)))
  replicate_functions(census, arguments, records, boot$B)
}

load_census <- function(engine, spec, targets) {
  engine$census <- engine$census %||% list2env(mget(c("threads", "memory_limit"), engine))
  targets$census$kept <- NULL
  targets$rows <- list()
  load_engine(engine$census, spec, targets, "load_census")
}

with_estimates <- function(engine, fit, targets) {
  if (is.null(targets$census) || !is.null(targets$census$kept)) {
    return(targets)
  }
  census <- load_census(engine, fit$spec, targets)
  arguments <- analysis_arguments(list(fit = fit))
  kept <- run_task(
    census,
    "estimates",
    c(arguments, list(external = survey_functions(census, arguments)))
  )
  indicators <- targets$census$indicators
  is_mean <- indicator_kinds(indicators) %in% additive_indicators
  if (any(is_mean) && !is.null(fit$spec$sampling$design)) {
    count <- length(targets$groups$sizes)
    own <- pooled_directs(fit$spec, targets$census, indicators[is_mean], seq_len(count))
    kept$direct_variances[rep(is_mean, each = count)] <- own$variances
  }
  warn_of_bound(kept$bounded, fit$spec)
  kept$bounded <- NULL
  kept <- estimate_functions(census, arguments, kept)
  kept$direct_variances <- in_finite_groups(kept$direct_variances, targets$groups)
  targets$census$kept <- kept
  targets
}

warn_of_bound <- function(share, spec) {
  if (share > 0) {
    warn_pbsae(
      "bounded",
      "{format(signif(100 * share, 2), scientific = FALSE)}% of the simulated values of \\
      {.var {spec$response$name}} would exceed 100 times the survey's greatest, and are bounded \\
      there.",
      i = "The mean, the Gini and the quintile share depend on that bound; headcounts do not.",
      i = "Look for extreme covariates in the census, or try another {.arg transform}."
    )
  }
}

# What a `pb_boot` is saved with: no census, and none of the user's functions, which may hold it.
forget_census <- function(boot) {
  targets <- boot$targets
  if (is.null(targets$census$units)) {
    return(boot)
  }
  spec <- boot$fit$spec
  if (length(targets$census$units$sampled) > 0) {
    rows <- sort(spec$observed)
    spec <- subset_spec(spec, rows)
    targets <- subset_targets(targets, spec, rows)
  }
  targets$groups$table <- group_table(targets)
  targets$census$units <- NULL
  targets$census$indicators <- lapply(targets$census$indicators, function(own) {
    own[names(own) != "fun"]
  })
  targets$arguments <- lapply(targets$arguments, function(frozen) {
    if (isTRUE(frozen$is_for_these_rows)) list(lost = TRUE) else frozen
  })
  environment(spec$formula) <- needed_environment(spec)
  boot$fit$spec <- new_spec(spec)
  boot$targets <- new_targets(targets)
  boot
}

# A formula made inside a function holds all that function's variables. These are the ones it uses.
needed_environment <- function(spec) {
  env <- environment(spec$formula)
  needed <- new.env(parent = topenv(env))
  for (name in setdiff(all.names(spec$formula), names(spec$table$columns))) {
    if (!identical(get0(name, env), get0(name, needed))) {
      assign(name, get0(name, env), needed)
    }
  }
  if (length(needed) > 0) needed else topenv(env)
}
