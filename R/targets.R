# What to predict. The fields of `targets` are listed in model-records.R.

make_targets <- function(spec, request = new_request()) {
  targets <- if (is_combined(spec)) combined_targets(spec, request) else own_targets(spec, request)
  targets$arguments$target <- if (!identical(request$target %||% "signal", "signal")) {
    list(value = request$target)
  }
  with_contrast(with_total(new_targets(targets), wants_total(request)), request$contrast)
}

own_targets <- function(spec, request) {
  kind <- if (is_of_census(spec, request)) kinds$census else kind_of(spec)
  check_target(spec, request, kind)
  request <- with_joined_covariates(request, spec)
  reduced <- without_lacking_terms(spec, request)
  targets <- kind$targets(reduced, request)
  # The engine need not refit for a term that is only left out.
  for (at in seq_along(targets$random)) {
    if (identical(targets$random[[at]], reduced$random[[at]])) {
      targets$random[[at]] <- spec$random[[at]]
    }
  }
  targets
}

# Whether a model with no finite population lets `pop_size` pass. Other responses may need it.
may_only_weigh <- function(request) {
  isTRUE(attr(request$pop_size, "is_shared")) || (request$weighs %||% needs_sizes(request))
}

targets_of_rows <- function(spec, request) {
  refuse_given(request, census_arguments, "no `indicator`")
  target <- request$target %||% "signal"
  base <- target_base(spec, request, target)
  # A product of parts has read these for each `part`.
  read <- request$part %||% read_by_and_size(request, base)
  by <- read[["by"]]
  size <- read[["size"]]
  warn_of_repeated_sizes(spec, base, by, size)
  size$is_for_totals <- if (!is.null(size)) wants_total(request)
  benchmark <- read_benchmark(request$benchmark, base, spec, size$values)
  is_alone <- !is.null(size) & is.null(c(by, benchmark))
  check_support(spec$kind, "populations"[is_alone && !may_only_weigh(request)])
  is_used <- !is_alone || supports(spec$kind, "populations")
  targets <- summed_targets(spec, base, by, if (is_used) size, benchmark)
  if (target != "fixed") {
    base <- average_terms(spec, base, finite_units(targets$rows, by, size))
  }
  targets$sizes <- if (is.null(size) || is.null(by)) {
    size$values
  } else {
    sum_by(size$values, by$group, max(by$group))
  }
  loadings <- target_loadings(spec, base)
  targets$rows <- c(list(x = base$x, z = loadings, offset = base$offset), targets$rows)
  targets$rows$averaged <- base$averaged
  targets$rows$composites <- cluster_composites(base, targets$rows$z$width)
  targets$rows <- with_shrunk_columns(targets$rows, base$shrunk)
  if (target == "observation") {
    targets$rows$noise <- observation_noise(spec, base, targets$rows[["average"]])
  }
  targets$random <- base$random
  targets$newdata <- request$newdata
  targets$row_names <- if (is.null(by)) base$table$row_names
  is_kept <- lengths(list(by, size)) > 0 & is.null(request$part)
  targets$arguments <- kept_arguments(request, base, is_kept, benchmark)
  if (!is.null(request$newdata) && target != "fixed") {
    warn_of_newdata(spec, base, size)
    targets$doubt <- newdata_doubt(spec, base, by, size)
  }
  targets
}

read_by_and_size <- function(request, base) {
  list(by = read_by(request$by, base), size = read_pop_size(request$pop_size, base))
}

warn_of_newdata <- function(spec, base, size) {
  is_of_means <- has_units(spec) && !is.null(size)
  warn_of_renamed_areas(spec, base, is_of_means || has_only_own_effects(spec), is_census = FALSE)
  if (is_of_means) {
    warn_of_curved_covariates(spec, base, size)
  }
  if (!is.null(size)) {
    warn_of_shrunk_means(spec, base, size)
  }
}

# What a `pb_boot` keeps. `used` says whether `by` and `pop_size` had values.
kept_arguments <- function(request, base, used, benchmark) {
  columns <- mget(c("by", "pop_size")[used], request)
  arguments <- lapply(columns, freeze_argument, base$whole %||% base$table)
  if (!is.null(benchmark)) {
    arguments$benchmark <- list(value = request$benchmark, columns = names(benchmark$columns))
  }
  arguments
}

# The rows that targets are made of.
target_base <- function(spec, request, target) {
  newdata <- request$newdata
  is_fixed <- target == "fixed"
  base <- if (is.null(newdata)) {
    data_rows(spec)
  } else {
    new_rows(if (is_fixed) terms_within(spec, newdata) else spec, request)
  }
  if (is_fixed) {
    base$random <- spec$random
  }
  base$target <- target
  base
}

# `sample` is each row's place among the observed rows, if it is one of them.
data_rows <- function(spec) {
  rows <- spec[c("table", "places", "ids", "x", "random")]
  rows$shrunk <- spec$shrunk
  rows$kept <- seq_len(row_count(spec))
  rows$sample <- replace(NA * rows$kept, spec$observed, seq_along(spec$observed))
  rows$area <- if (!is.null(spec$places$area)) list(values = spec$places$area)
  response <- list(offset = spec$response$offset, trials = sampled_trials(spec, rows$sample))
  c(rows, response, list(loadings = spec$random, keys = term_keys(spec), is_data = TRUE))
}

term_keys <- function(spec) {
  keys <- do.call(c, lapply(spec$random, function(term) term$keys))
  keys[!duplicated(names(keys))]
}

row_targets <- function(spec, base) {
  sampled <- which(!is.na(base$sample))
  units <- list(target = sampled, unit = base$sample[sampled], weight = 1)
  rows <- direct_rows(spec, units, length(base$sample))
  list(rows = rows, ids = base$ids, geometry = base$table$geometry)
}
