# A sample, as validation sees it. Its `form` says how it is split: as "units", as "counts" or as
# direct "estimates". Each `row` of the data has its `y` (a column for each of the `parts`, such as
# indicators), its `base` and its `weight`. The rows of a `pool` give the ratio of the weighted sums
# of y and base, and `map` takes those ratios to the targets' `direct` estimates.

# `source` is the design of an area-level fit, or NULL.
sample_of <- function(fit, arguments, source) {
  spec <- first_spec(fit)
  request <- level_request(arguments)
  model <- with_stated_areas(list(spec = spec), request)
  spec <- model$spec
  targets <- make_targets(spec, request)
  sample <- if (!is.null(targets$census)) {
    census_pools(spec, targets, check_indicator(arguments[["indicator"]] %||% "mean"))
  } else if (has_counts(spec)) {
    count_sample(spec, targets$rows)
  } else {
    linear_sample(spec, targets$rows)
  }
  sample <- with_target_map(sample, targets)
  ids <- distinct_ids(targets, spec)
  sample$target_rows <- rows_of_targets(targets, spec)
  sample$formula <- fit$spec$formula
  sample$size_code <- size_code(fit)
  sample$ids <- ids[!names(ids) %in% names(sample$parts)]
  sample <- if (is.null(source)) {
    own_rows(sample, spec, request)
  } else {
    replace(sample, names(source), source)
  }
  if (inherits(fit, "pb_parts")) {
    sample <- with_whole_response(sample, fit$spec)
  }
  sample$order <- sample$order %||% design_order(sample, spec)
  with_directs(if (sample$form == "units") with_sample_clusters(sample, spec, request) else sample)
}

# The targets that name the areas and link them to the sample, for which one indicator will do.
level_request <- function(arguments) {
  figures <- if (!is.null(arguments[["benchmark"]])) check_benchmark(arguments$benchmark)
  if (inherits(figures, "svyby") || isTRUE(attr(figures, "is_published"))) {
    stop_pbsae(
      "validation",
      "This {.arg benchmark} comes from the whole survey, so it knows the part that is held out.",
      i = "Give a formula such as {.code benchmark = ~region}, which each split computes again."
    )
  }
  request <- checked_request(arguments[names(arguments) != "benchmark"])
  indicators <- request$indicator
  if (!is.null(indicators)) {
    kinds <- indicator_kinds(indicators)
    others <- names(kinds)[!kinds %in% additive_indicators]
    if (length(others) > 0) {
      stop_pbsae(
        "unsupported",
        "{.val {others}} cannot be validated, since a small sample has no unbiased estimate of \\
        {?it/them}.",
        i = "Give an {.arg indicator} among {.val {additive_indicators}}."
      )
    }
    request <- with_values(request, indicator = indicators[which.max(kinds != "mean")])
  }
  request
}

checked_request <- function(arguments) {
  for (name in setdiff(names(arguments), column_arguments)) {
    arguments[[name]] <- argument_checks[[name]](arguments[[name]], name)
  }
  do.call(new_request, arguments, quote = TRUE)
}

# Cells of one group have the same identifiers, so their rows' numbers are added.
distinct_ids <- function(targets, spec) {
  ids <- targets$ids
  if (anyDuplicated(distinct_rows(ids)$index)) {
    ids$row <- rows_of_targets(targets, spec) %||% seq_len(target_count(targets))
  }
  ids
}

# The numbers of the data's rows, if those are the targets.
rows_of_targets <- function(targets, spec) {
  if (is.null(c(targets$newdata, targets$arguments$by, targets$contrast, targets$census))) {
    spec$table$row
  }
}

# Here and below, `pool`, `y` and `base` have a value for each observed row. Each pool has its
# `population`, if that is known, and `map` takes the pools to the model's own targets.
linear_sample <- function(spec, rows) {
  count <- length(spec$observed)
  sample <- list(y = spec$response$values[spec$observed], base = rep(1, count))
  if (has_estimates(spec)) {
    sample$population <- spec$sampling$estimated$N[spec$observed]
    return(c(sample, list(pool = seq_len(count), map = as_matrix(rows$direct))))
  }
  units <- row_triplets(rows$direct)
  pools <- length(rows$direct$starts) - 1
  weights <- spec$sampling$survey[spec$observed][units$j] %||% 1
  sample$base[units$j] <- units$x / weights / stats::ave(units$x / weights, units$i)
  sample$y <- sample$y * sample$base
  if (!is.null(rows$observed)) {
    sampled <- sum_entries(rows$observed, rows$observed$values) +
      sum_entries(rows$counted, rows$counted$values)
    sample$population <- tabulate(units$i, pools) / sampled
  }
  pool <- replace(rep(NA_integer_, count), units$j, units$i)
  c(sample, list(pool = pool, map = as_matrix(same_rows(pools))))
}

count_sample <- function(spec, rows) {
  map <- as_matrix(rows$direct)
  units <- row_triplets(rows$pools)
  is_direct <- units$i %in% rows$direct$columns
  list(
    y = spec$response$y[spec$observed],
    base = sampled_trials(spec),
    pool = replace(rep(NA_integer_, length(spec$observed)), units$j[is_direct], units$i[is_direct]),
    population = if (!is.null(rows$populations)) as.vector(rows$populations %*% map),
    map = map
  )
}

census_pools <- function(spec, targets, indicators) {
  members <- targets$census$members
  order <- match(spec$observed, targets$census$sample)
  incomes <- spec$response$values[spec$observed]
  lines <- members$thresholds[order]
  of_kind <- function(kind) {
    shortfall <- pmax(1 - incomes / lines, 0)
    switch(kind, mean = incomes, headcount = incomes < lines, gap = shortfall, shortfall^2)
  }
  base <- members$all[order] / spec$sampling$survey[spec$observed] %||% 1
  y <- base * vapply(indicator_kinds(indicators), of_kind, incomes)
  pool <- replace(rep(NA_integer_, length(order)), members$unit, members$group)[order]
  list(
    y = y,
    base = base,
    pool = replace(pool, !stats::complete.cases(y), NA),
    population = if (!targets$census$is_averaged) targets$groups$units,
    parts = if (targets$groups$shows_indicator) list(indicator = names(indicators)),
    map = as_matrix(same_rows(length(targets$groups$sizes)))
  )
}

# Carries `map` on through averages, totals and contrasts. A target that takes in a row with no
# direct estimate has none itself.
with_target_map <- function(sample, targets) {
  rows <- targets$rows
  stages <- list(rows$sums$pool, if (!is.null(rows$contrast)) written_out(rows$contrast))
  if (target_count(targets) > target_count(without_contrast(targets))) {
    stop_pbsae(
      "unsupported",
      "These contrasts cannot be validated, since they are more than the areas that they compare.",
      i = "Validate the areas, or their changes with {.code contrast = sequential ~ year}."
    )
  }
  is_lacking <- Matrix::rowSums(sample$map != 0) == 0
  for (stage in lapply(Filter(length, stages), as_matrix)) {
    is_lacking <- as.vector(abs(stage) %*% is_lacking) > 0
    sample$map <- stage %*% sample$map
  }
  sample$map <- Matrix::drop0(sample$map * (total_scales(targets) * !is_lacking))
  sample
}

# The sample as the fit holds it, with a value for each of its table's rows.
own_rows <- function(sample, spec, request) {
  at <- match(seq_len(row_count(spec)), spec$observed)
  sample[c("pool", "y", "base")] <- lapply(sample[c("pool", "y", "base")], take_rows, at)
  sample$y <- as.matrix(sample$y)
  sample$row <- spec$table$row
  sample$table <- spec$table
  sample$trials <- spec$response$trials
  sample$weight <- spec$sampling$survey %||% rep(1, length(at))
  sample$design <- spec$sampling$design
  sample$order <- spec$observed
  if (!is.null(spec$formula)) {
    sample$order <- canonical_order(spec, spec$observed, NULL)
  }
  sample$is_population <- is_population(spec, request$given)
  sample$lacks_design <- !is.null(spec$sampling$overall)
  is_clustered <- !is.null(sample$design) || !is.null(written_clusters(spec, sample, request))
  if (has_units(spec) || (has_counts(spec) && (is_clustered || has_binary_rows(spec)))) {
    sample$trials <- sample$trials %||% rep(1, length(at))
    return(c(sample, form = "units"))
  }
  if (isTRUE(spec$sampling$on_model_scale)) {
    # The arcsine's variance is 1 / (4 n).
    sample$base <- sample$trials <- 1 / (4 * spec$sampling$variances)
    sample$y <- sample$y * sample$base
  }
  if (!is.null(sample$trials)) {
    return(c(sample, form = "counts", is_binomial = spec$response$family != "poisson"))
  }
  c(sample, form = "estimates", stated_variances(spec))
}

# Whether the table is the population too. Units that are held out then stay in it.
is_population <- function(spec, given) {
  has_sizes <- !"newdata" %in% given && any(c("pop_size", "indicator") %in% given)
  has_sizes && length(spec$observed) < row_count(spec)
}

# Sampling variances on the data's scale. `D` is unbiased, with `df` degrees of freedom, which are
# NA if the fit does not say. The `noise` may be smoothed. The `range` is what the transform allows.
stated_variances <- function(spec) {
  if (!is.null(spec$sampling$links)) {
    stop_pbsae(
      "unsupported",
      "A table whose errors have an estimated correlation cannot be split.",
      i = "Give their covariance matrix as {.arg D}, or put a fit without {.arg residual} first."
    )
  }
  estimated <- spec$sampling$estimated
  D <- spec$sampling$variances / delta_factors(spec)
  raw <- if (!is.null(estimated)) replace(estimated$raw, estimated$df == 0, NA)
  inverse <- spec$sampling$parts[[1]]
  list(
    D = if (is.null(raw)) D else raw / delta_factors(spec),
    noise = D,
    df = estimated$df %||%
      rep(if (is.null(spec$sampling$is_declared_known)) NA else Inf, length(D)),
    range = transforms[[spec$response$transform]]$range,
    inverse = if (!is.null(inverse)) Matrix::forceSymmetric(as_matrix(inverse)),
    observed = spec$observed
  )
}

# A product's first part has its rows and pools, but not its response.
with_whole_response <- function(sample, spec) {
  if (sample$form != "units") {
    stop_pbsae(
      "unsupported",
      "A product of parts is validated from its units or its design.",
      i = "Give the design as {.arg data}. For a table of counts, fit each category as a binomial."
    )
  }
  code <- spec$formula[[2]]
  values <- eval_variable(code, code_text(code), sample$table, rlang::f_env(spec$formula))
  categories <- spec$response$categories
  sample$y <- if (is.null(categories)) {
    as.matrix(values)
  } else {
    1 * outer(id_text(values), categories, `==`)
  }
  sample$parts <- if (!is.null(categories)) list(category = categories)
  sample
}

# Each pool's ratio, from the sample or from one of its splits.
pool_ratios <- function(sample, rows = sample) {
  used <- which(!is.na(sample$pool))
  sums <- function(x) {
    column_sums(rows$weight[used] * take_rows(x, used), sample$pool[used], ncol(sample$map))
  }
  sums(rows$y) / c(sums(as.matrix(rows$base)))
}
