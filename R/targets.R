# What to predict. The fields of `targets` are listed in model-records.R.

make_targets <- function(spec, request = new_request()) {
  target <- check_target(spec, request)
  if (needs_census(spec, request)) {
    return(indicator_targets(spec, request))
  }
  base <- target_base(spec, request, target)
  by <- read_by(request$by, base)
  size <- read_pop_size(request$pop_size, base)
  benchmark <- read_benchmark(request$benchmark, base, spec)
  if (!is.null(size) && is.null(c(by, benchmark))) {
    check_lone_size(spec)
  }
  if (is.null(size) && identical(spec$family, "poisson") && !is.null(c(by, benchmark))) {
    warn_of_unweighted_rates(spec, base, (benchmark %||% by)$group)
  }
  targets <- if (is.null(benchmark) && is_linear(spec)) {
    linear_targets(spec, base, by, size)
  } else {
    summed_targets(spec, base, by, size, benchmark)
  }
  targets$rows <- c(
    list(x = base$x, z = target_loadings(spec, base), offset = base$offset),
    targets$rows
  )
  if (target == "observation") {
    targets$rows$noise <- observation_noise(spec, base, targets$rows$average)
  }
  targets$random <- base$random
  targets$newdata <- request$newdata
  targets$row_names <- if (is.null(by)) base$table$row_names
  targets$arguments <- kept_arguments(request, base, lengths(list(by, size)) > 0, benchmark)
  if (!is.null(request$newdata) && target != "fixed") {
    warn_of_newdata(spec, base, size)
  }
  with_contrast(new_targets(targets), request$contrast)
}

# What a `pb_boot` keeps. `used` says whether `by` and `pop_size` had values.
kept_arguments <- function(request, base, used, benchmark) {
  columns <- mget(c("by", "pop_size")[used], request)
  arguments <- lapply(columns, freeze_argument, base$whole %||% base$table)
  arguments$target <- if (base$target != "signal") list(value = base$target)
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
  c(base, target = target)
}

linear_targets <- function(spec, base, by, size) {
  if (is.null(c(by, size))) row_targets(spec, base) else mean_targets(spec, base, by, size)
}

# Whether `pop_size` makes each row a finite population, or is only a weight.
has_populations <- function(spec) {
  !is_area_level(spec) || identical(spec$family, "binomial")
}

check_lone_size <- function(spec) {
  if (!has_populations(spec)) {
    stop_pbsae(
      "argument",
      c(
        "In {if (has_counts(spec)) 'a Poisson' else 'an area-level'} model, {.arg pop_size} \\
        weights the rows within {.arg by} or {.arg benchmark}, and neither is given.",
        i = "For one overall mean, use {.code by = 1}."
      )
    )
  }
}

# `sample` is each row's place among the observed rows, if it is one of them.
data_rows <- function(spec) {
  sample <- rep(NA_integer_, length(spec$offset))
  sample[spec$observed] <- seq_along(spec$observed)
  own <- spec[c("table", "places", "ids", "x", "offset", "random")]
  c(
    own,
    list(
      loadings = spec$random,
      sample = sample,
      keys = term_keys(spec),
      kept = seq_along(sample),
      area = if (!is.null(spec$places$area)) list(values = spec$places$area),
      is_data = TRUE
    )
  )
}

term_keys <- function(spec) {
  keys <- do.call(c, lapply(spec$random, function(term) term$keys))
  keys[!duplicated(names(keys))]
}

row_targets <- function(spec, base) {
  sampled <- which(!is.na(base$sample))
  direct <- sparse_rows(
    sampled,
    base$sample[sampled],
    1,
    length(base$sample),
    length(spec$observed)
  )
  list(
    rows = list(direct = direct, direct_offset = spec$offset[spec$observed][base$sample]),
    ids = base$ids,
    geometry = base$table$geometry
  )
}
