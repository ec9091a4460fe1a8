# Indicators. Estimates and replicates are made once from a census. During a call the engine has the
# estimates `held`, and a `pb_boot` has them `kept` in place of the census.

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
  order <- if (!identical(census$sample, spec$observed)) match(census$sample, spec$observed)
  spec$observed <- census$sample
  members <- census$members
  count <- length(targets$groups$sizes)
  shares <- members$weight / sum_by(members$weight, members$group, count)[members$group]
  own <- list(
    y = NULL,
    order = order,
    transform = spec$response$transform,
    incomes = spec$response$values[census$sample],
    offset = spec$response$offset[census$sample],
    cells = spec$random[[census$term]]$index[census$sample],
    scale = spec$response$scale %||% untransformed,
    members = sparse_rows(members$group, members$unit, shares, count, length(census$sample)),
    thresholds = members$thresholds,
    group_units = targets$groups$units,
    larger = larger_shares(targets),
    psus = if (anyDuplicated(spec$sampling$psu)) {
      distinct_values(spec$sampling$psu[census$sample])$index
    }
  )
  own$region_term <- unlist(as.list(setdiff(
    seq_along(spec$random),
    c(census$term, census$cluster_term, census$sized$term)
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

census_records <- function(engine, boot, arguments, B, hold) {
  if (is.null(boot$targets$census$units)) {
    refuse_without_census("other replicates")
  }
  has_functions <- length(function_places(boot$targets)) > 0
  records <- more_records(engine, boot, arguments, B, hold && !has_functions)
  if (has_functions) replicate_functions(engine, arguments, records, boot$B) else records
}

with_estimates <- function(engine, fit, targets) {
  if (is.null(targets$census$units) || !is.null(targets$census$held)) {
    return(targets)
  }
  # The estimates of the call's previous fit have the census with them.
  targets$census$held <- engine$estimates
  load_engine(engine, fit$spec, replace(targets, "rows", list(list())))
  release(engine, c("design", "estimates"))
  arguments <- analysis_arguments(list(fit = fit))
  own <- list(external = survey_functions(engine, arguments))
  own$designed <- designed_variances(fit$spec, targets)
  warn_of_bound(run_task(engine, "bounded", arguments), fit$spec)
  own$functions <- if (length(function_places(targets)) > 0) estimate_functions(engine, arguments)
  own$unsampled <- in_finite_groups(rep(1, length(targets$groups$units)), targets$groups)
  targets$census$held <- engine$estimates <- run_task(engine, "estimates", c(arguments, own))
  targets
}

# The direct `variances` that a survey design gives, and the targets that they are `at`.
designed_variances <- function(spec, targets) {
  indicators <- targets$census$indicators
  is_mean <- indicator_kinds(indicators) %in% additive_indicators
  if (any(is_mean) && !is.null(spec$sampling$design)) {
    count <- length(targets$groups$sizes)
    own <- pooled_directs(spec, targets$census, indicators[is_mean], seq_len(count))
    list(at = which(rep(is_mean, each = count)), variances = own$variances)
  }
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
  targets$census$kept <- ask_engine("kept", targets$census["held"])
  spec <- boot$fit$spec
  if (length(targets$census$units$sampled) > 0) {
    rows <- sort(spec$observed)
    spec <- subset_spec(spec, rows)
    spec$has_lost_census <- if (length(rows) < row_count(boot$fit$spec)) TRUE
    targets <- subset_targets(targets, spec, rows)
  }
  targets$groups$table <- group_table(targets)
  targets$census[c("units", "held")] <- NULL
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

# The fit in a `pb_boot` whose census was its `data` has only the sample. So `newdata` cannot know
# which of its units were sampled, and without it there is no census.
check_lost_census <- function(spec, request, role) {
  is_census <- role == "linked" || (role == "drawn" && !is.null(request$by))
  if (!isTRUE(spec$has_lost_census) || !is_census || identical(request$target, "observation")) {
    return(invisible())
  }
  remedy <- "Call again with the formula, and the whole census as {.arg data}."
  if (is.null(request$newdata)) {
    stop_pbsae(
      "argument",
      "This fit is from a {.cls pb_boot}, which kept only the sampled rows of its census.",
      i = remedy
    )
  }
  warn_pbsae(
    "census",
    "The first census held the sample. In {.arg newdata}, every unit is predicted as unsampled.",
    i = paste("To count the sampled units' own values:", remedy)
  )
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
