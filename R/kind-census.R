# Indicators. Estimates and replicates are made once from a census, which has an engine of its own.
# Every other task gets only what is `kept` of it.

census_methods <- function() {
  list(
    name = "census",
    scheme = "census",
    has_mspe = FALSE,
    is_drawn = TRUE,
    engine_fields = census_model,
    estimate = with_estimates,
    refit = census_records,
    to_keep = forget_census,
    is_curved = function(spec) TRUE,
    are_shares = function(spec, targets) {
      kinds <- indicator_kinds(targets$rows$indicators[targets$groups$shown])
      rep(
        unname(kinds) == "headcount",
        each = target_count(without_contrast(targets)) / length(kinds)
      )
    },
    targets = indicator_targets,
    retarget = kept_indicators,
    direct_se = NULL
  )
}

census_model <- function(spec, targets) {
  rows <- targets$rows
  spec$observed <- rows$sample
  members <- rows$members
  count <- length(targets$groups$sizes)
  shares <- members$weight / sum_by(members$weight, members$group, count)[members$group]
  own <- list(
    transform = spec$transform,
    incomes = spec$response[rows$sample],
    offset = spec$offset[rows$sample],
    cells = spec$random[[rows$term]]$index[rows$sample],
    scale = spec[["scale"]] %||% untransformed,
    members = sparse_rows(members$group, members$unit, shares, count, length(rows$sample)),
    thresholds = members$thresholds,
    steps = indicator_steps(targets),
    psus = if (anyDuplicated(spec$errors$sizes$psu)) {
      distinct_values(spec$errors$sizes$psu[rows$sample])$index
    }
  )
  own$region_term <- unlist(as.list(setdiff(
    seq_along(spec$random),
    c(rows$term, rows$cluster_term)
  )))
  for (at in rows$cluster_term) {
    own$clusters <- c(list(term = at, index = spec$random[[at]]$index[rows$sample]), rows$clusters)
  }
  if (isTRUE(rows$is_checked)) {
    used <- which(members$all > 0)
    cells <- own$cells[used]
    shares <- members$all[used] / sum_by(members$all[used], cells, max(cells))[cells]
    own$cell_members <- sparse_rows(cells, used, shares, length(rows$regions), length(own$cells))
  }
  replace(kind_of(spec)$engine_fields(spec), names(own), own)
}

# What one unit adds to each target that counts units. A poor unit is typically a quarter below the
# line. A function may count units too, on the scale of its estimates.
indicator_steps <- function(targets) {
  units <- targets$groups$units
  kinds <- indicator_kinds(targets$rows$indicators)
  estimates <- matrix(targets$rows$kept$estimates %||% 0, length(units), length(kinds))
  sizes <- c(headcount = 1, gap = 1 / 4, severity = 1 / 16)[kinds]
  sizes[kinds == "function"] <- apply(estimates, 2, function(x) diff(range(x)))[kinds == "function"]
  c(outer(1 / units, replace(sizes, is.na(sizes), 0))) * !targets$rows$is_averaged
}

census_records <- function(engine, boot, arguments, B, hold) {
  if (is.null(boot$targets$rows$census)) {
    refuse_without_census("other replicates")
  }
  census <- load_census(engine, boot$fit$spec, boot$targets)
  records <- join_records(c(list(boot$records), refit_range(census, arguments, boot$B, B)))
  replicate_functions(census, arguments, records, boot$B)
}

load_census <- function(engine, spec, targets) {
  engine$census <- engine$census %||% list2env(mget(c("threads", "memory_limit"), engine))
  targets$rows[c("kept", "sums", "contrast")] <- NULL
  load_engine(engine$census, spec, targets, "load_census")
}

with_estimates <- function(engine, fit, targets) {
  if (!is.null(targets$rows$kept)) {
    return(targets)
  }
  census <- load_census(engine, fit$spec, targets)
  arguments <- analysis_arguments(list(fit = fit))
  kept <- run_task(
    census,
    "estimates",
    c(arguments, list(external = survey_functions(census, arguments)))
  )
  indicators <- targets$rows$indicators
  is_mean <- indicator_kinds(indicators) %in% additive_indicators
  if (any(is_mean) && !is.null(fit$spec$errors$design)) {
    count <- length(targets$groups$sizes)
    own <- pooled_directs(fit$spec, targets$rows, indicators[is_mean], seq_len(count))
    kept$direct_variances[rep(is_mean, each = count)] <- own$variances
  }
  warn_of_bound(kept$bounded, fit$spec)
  kept$bounded <- NULL
  kept <- estimate_functions(census, arguments, kept)
  kept$direct_variances <- in_finite_groups(kept$direct_variances, targets$groups)
  targets$rows$kept <- kept
  targets
}

warn_of_bound <- function(share, spec) {
  if (share > 0) {
    warn_pbsae(
      "bounded",
      "{format(signif(100 * share, 2), scientific = FALSE)}% of the simulated values of \\
      {.var {spec$response_name}} would exceed 100 times the survey's greatest, and are bounded \\
      there.",
      i = "The mean, the Gini and the quintile share depend on that bound; headcounts do not.",
      i = "Look for extreme covariates in the census, or try another {.arg transform}."
    )
  }
}

# What a `pb_boot` is saved with: no census, and none of the user's functions, which may hold it.
forget_census <- function(boot) {
  targets <- boot$targets
  if (is.null(targets$rows$census)) {
    return(boot)
  }
  spec <- boot$fit$spec
  if (length(targets$rows$census$sampled) > 0) {
    rows <- sort(spec$observed)
    targets$rows$sample <- match(targets$rows$sample, rows)
    spec <- spec_of_rows(spec, rows)
    targets$random <- spec$random
  }
  targets$groups$table <- group_table(targets)
  targets$rows$census <- NULL
  targets$rows$indicators <- lapply(targets$rows$indicators, function(own) own[names(own) != "fun"])
  targets$arguments <- lapply(targets$arguments, function(frozen) {
    if (isTRUE(frozen$is_for_these_rows)) list(lost = TRUE) else frozen
  })
  environment(spec$formula) <- needed_environment(spec)
  boot$fit$spec <- new_spec(spec)
  boot$targets <- new_targets(targets)
  boot
}

# A nested-error model's spec, with some rows that include the sampled ones.
spec_of_rows <- function(spec, rows) {
  taken <- function(columns) lapply(columns, take_rows, rows)
  spec$table <- subset_table(spec$table, rows)
  spec[c("x", "offset", "response", "y")] <- taken(spec[c("x", "offset", "response", "y")])
  spec[c("places", "ids")] <- lapply(spec[c("places", "ids")], taken)
  spec$observed <- match(spec$observed, rows)
  spec$errors$variances <- spec$errors$variances[rows]
  spec$random <- lapply(spec$random, function(term) {
    term[c("keys", "index")] <- list(taken(term$keys), term$index[rows])
    term
  })
  spec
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
