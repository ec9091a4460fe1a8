# The targets of a census: each of `census$indicators` in each of its `groups`.

indicator_targets <- function(spec, request) {
  term <- check_nested_errors(spec)
  request <- without_null_size(request, spec)
  check_census_request(spec, request)
  spec$observed <- canonical_order(spec, spec$observed, NULL)
  census <- read_census(spec, request)
  indicators <- request$indicator %||% check_indicator("mean")
  role <- census_role(spec, request)
  check_lost_census(spec, request, role)
  weights <- read_pop_weights(request$pop_weights, census, spec)
  warn_of_unweighted_functions(indicators, request$pop_weights)
  thresholds <- read_threshold(request$threshold, indicators, census, spec)
  runs <- order_runs(spec, census, term)
  group <- census$runs$by$group %||% census$run
  own <- list(
    indicators = indicators,
    term = term,
    cluster_term = unname(which(vapply(spec$random, is_implicit, TRUE))),
    regions = runs$regions,
    is_empirical = is_empirical(request, spec, term),
    is_averaged = role == "expected",
    sample = spec$observed,
    members = sample_members(spec, census, group, weights, thresholds),
    units = c(
      census_covariates(spec, census),
      list(
        run = runs$run,
        groups = group[runs$order],
        cells = census$runs$indices[[term]][runs$order]
      ),
      list(weights = weights$values, thresholds = thresholds$values),
      list(sampled = sampled_places(spec, census, role == "linked")),
      list(counts = census$counts %||% integer())
    )
  )
  own$sized <- cell_sizes(spec, census, term, length(runs$regions))
  own$is_checked <- own$is_empirical && !own$is_averaged && !is.null(request$by)
  for (at in own$cluster_term) {
    cells <- census$runs$indices[[term]][census$run]
    sizes <- if (own$is_averaged) Inf else unit_counts(census, cells, length(own$regions))
    own$clusters <- clusters_of_cells(spec, at, term, rep_len(sizes, length(own$regions)))
  }
  doubt <- if (!is.null(request$newdata)) census_doubt(spec, census, term, !is.null(request$by))
  if (role == "linked" && is.null(request$pop_size)) {
    warn_of_no_census(spec, group[census$run])
  }
  if (has_cells(request)) {
    warn_of_repeated_sizes(spec, census, list(group = group[census$run]), census$size)
    doubt <- doubt %||% if (warn_of_averaged_cells(spec, census, term)) "newdata"
  }
  groups <- census_groups(spec, census, group, weights)
  groups$shows_indicator <- !is.null(request$indicator)
  used <- given_among(request, c("by", "threshold", "pop_weights", "pop_size"[has_cells(request)]))
  arguments <- lapply(mget(used, request), freeze_argument, census$whole)
  targets <- list(
    rows = list(),
    census = own,
    random = spec$random,
    groups = groups,
    arguments = arguments
  )
  targets$doubt <- doubt
  arrange_indicators(targets, spec, benchmark = request$benchmark)
}

# Whether the rows' responses are all "drawn", or are "linked" to the sample and drawn if missing,
# or are replaced by their "expected" values, as when the rows are no census.
census_role <- function(spec, request) {
  if (identical(request$target, "observation")) {
    return("drawn")
  }
  if (!is.null(request$indicator) || (!is.null(request$by) && !is.null(request$newdata))) {
    return(if (is.null(request$newdata)) "linked" else "drawn")
  }
  may_be_census <- !is.null(request$by) && is.null(spec$sampling$survey)
  if (may_be_census && is_own_census(spec, request)) "linked" else "expected"
}

is_own_census <- function(spec, request) {
  if (!is.null(request$pop_size) || !anyNA(spec$response$y)) {
    return(!is.null(request$pop_size))
  }
  is_census <- length(spec$observed) < row_count(spec) / 2
  report_role(spec, is_census)
  is_census
}

check_census_request <- function(spec, request) {
  if (is.null(spec$response$y)) {
    stop_pbsae("formula", "{.arg indicator} needs a model with a response.")
  }
  if (!is.null(request$indicator) && is.null(request$by)) {
    example <- names(term_keys(spec))[1]
    stop_pbsae(
      "argument",
      "{.arg indicator} needs {.arg by}.",
      i = "Try {.code by = {example}}, or {.code by = 1}."
    )
  }
  if (
    !is.null(request$indicator) &&
      is.null(request$newdata) &&
      !is.null(spec$sampling$survey)
  ) {
    stop_pbsae(
      "argument",
      "With a survey design, {.arg indicator} needs a census as {.arg newdata}."
    )
  }
  if (has_cells(request)) {
    check_cells_request(spec, request)
  }
}

# Fewer residuals than this say too little of their law.
least_residuals <- 20

# A mean depends little on the errors' law, so there the default gives way.
is_empirical <- function(request, spec, term) {
  if (identical(request$errors, "normal")) {
    return(FALSE)
  }
  count <- sum(duplicated(spec$random[[term]]$index[spec$observed]))
  if (count < least_residuals && length(given_among(request, c("errors", "indicator"))) == 0) {
    inform_pbsae("census", "Errors are taken as normal, since there are only {count} residuals.")
    return(FALSE)
  }
  if (count < least_residuals) {
    stop_pbsae(
      "data",
      "{.code errors = \"empirical\"} needs {least_residuals} sampled units beyond the first of \\
      each area, and there {?is/are} {count}.",
      i = "Use {.code errors = \"normal\"}."
    )
  }
  TRUE
}

# A design's own rows stand for their population by its weights.
read_pop_weights <- function(quosure, census, spec) {
  weights <- unit_values(quosure, "pop_weights", census, spec) %||%
    list(values = 1, of_sample = rep(1, row_count(spec)))
  if (!isTRUE(min(weights$values) >= 0 && max(weights$values) < Inf)) {
    bad <- !is.finite(weights$values) | weights$values < 0
    refuse_rows(bad, census$places, weights$what, "is not a number of 0 or more")
  }
  if (census$table$name == "data") {
    weights$values <- weights$values * spec$sampling$survey %||% 1
  }
  weights
}

read_threshold <- function(quosure, indicators, census, spec) {
  kinds <- intersect(indicator_kinds(indicators), poverty_indicators)
  least <- if (all(kinds == "headcount")) -Inf else 0
  kinds <- c(kinds, names(Filter(function(own) "threshold" %in% own$takes, indicators)))
  if (length(kinds) == 0) {
    return(list(values = 1, of_sample = rep(1, row_count(spec))))
  }
  threshold <- unit_values(quosure, "threshold", census, spec)
  if (is.null(threshold)) {
    incomes <- spec$response$values[spec$observed]
    weights <- spec$sampling$survey[spec$observed][order(incomes)]
    median <- stats::median(incomes)
    if (!is.null(weights)) {
      median <- sort(incomes)[cumsum(weights) >= sum(weights) / 2][1]
    }
    stop_pbsae(
      "argument",
      "{.val {kinds}} need{?s/} a poverty line as {.arg threshold}.",
      i = "60% of the survey's median is {.code threshold = {signif(0.6 * median, 7)}}."
    )
  }
  if (!isTRUE(min(threshold$values) > least && max(threshold$values) < Inf)) {
    bad <- rep_len(!is.finite(threshold$values) | threshold$values <= least, length(census$kept))
    problem <- if (least == 0) "is not a positive number" else "is not a number"
    refuse_rows(bad, census$places, threshold$what, problem)
  }
  warn_of_threshold(threshold, spec)
  threshold
}

# Random numbers go with places, so runs are put in the order of their groups' and cells' names.
order_runs <- function(spec, census, term) {
  runs <- census$runs
  outer <- setdiff(
    which(!vapply(spec$random, function(own) is_implicit(own) || is_sized(own), TRUE)),
    term
  )
  index <- function(at) c(spec$random[[at]]$index, runs$indices[[at]])
  regions <- cell_regions(
    index(term),
    if (length(outer) > 0) index(outer) else 0L * index(term) + 1L
  )
  if (is.null(regions)) {
    labels <- vapply(spec$random, function(term) term$name, "")
    stop_pbsae(
      "data",
      "With the rows of {.arg newdata}, some {.var {labels[term]}} lies in more than one \\
      {.var {labels[outer]}}."
    )
  }
  sorted <- order(runs$by$code %||% census$run, runs$indices[[term]])
  run <- if (is.unsorted(sorted)) order(sorted)[census$run] else census$run
  list(regions = regions, order = sorted, run = run)
}

# The `term` of sized(), and the `populations` of the `count` cells.
cell_sizes <- function(spec, census, cells, count) {
  at <- Position(is_sized, spec$random)
  if (!is.na(at)) {
    index <- c(spec$random[[cells]]$index, census$runs$indices[[cells]])
    loadings <- c(spec$random[[at]]$values, census$runs$loadings[[at]])
    list(term = at, populations = replace(rep(1, count), index, loadings^-2))
  }
}

sampled_places <- function(spec, census, is_linked) {
  if (!is_linked) {
    return(integer())
  }
  census_rows(replace(integer(row_count(spec)), spec$observed, seq_along(spec$observed)), census)
}

# The sampled units of each group, for the direct estimates.
sample_members <- function(spec, census, group, weights, thresholds) {
  observed <- spec$observed
  units <- if (census$table$name == "data") {
    rows <- findInterval(observed, census$kept)
    list(unit = seq_along(observed), target = group[census$run[rows]])
  } else if (is.null(census$runs$by)) {
    list(unit = integer(), target = integer())
  } else {
    sampled_units(spec, census$runs, census$runs$by, group, required = FALSE)
  }
  own <- weights$of_sample[observed]
  if (is.null(own) || anyNA(own)) {
    inform_pbsae("direct", "{.arg data} lacks {weights$what}, so {.var direct} does without it.")
    own <- rep(1, length(observed))
  }
  all <- own * spec$sampling$survey[observed] %||% 1
  own <- all[units$unit]
  lines <- thresholds$of_sample[observed]
  if (is.null(lines)) {
    # The survey has no such column, but each of these groups may have one line.
    each <- lapply(split(thresholds$values, group[census$run]), range)
    lines <- rep(NA_real_, length(observed))
    lines[units$unit] <- vapply(each, function(x) if (x[1] == x[2]) x[1] else NA, 0)[units$target]
  }
  used <- own > 0
  list(
    unit = units$unit[used],
    group = units$target[used],
    weight = own[used],
    thresholds = lines,
    all = all
  )
}

# What is kept of each group. `table` is the whole census until group_table() is asked for.
census_groups <- function(spec, census, group, weights) {
  by <- census$runs$by
  ids <- by$ids %||% if (census$table$name == "data") spec$ids
  ids <- ids %||% row_ids(spec, NULL, census$values, census$table)
  people <- if (is.null(census$counts)) weights$values else weights$values * census$counts
  sizes <- sum_by(people, census$run, length(group))
  sizes <- group_totals(sizes, group, ids, weights)
  geometry <- census$table$geometry
  list(
    ids = ids,
    sizes = sizes,
    units = sum_by(unit_counts(census, census$run, length(group)), group, length(sizes)),
    geometry = if (is.null(by)) geometry else merge_geometry(geometry, group[census$run]),
    table = census$table
  )
}
