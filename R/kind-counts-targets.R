# A count model's targets: one for each row. Sampled rows are gathered in `pools`. A row takes its
# `direct` estimate from one pool, and `shares` says how much of a pool came from its population.

count_targets <- function(spec, base, by, size, pools = count_pools(spec, base, by, size)) {
  is_finite <- !is.null(size)
  refuse_rows(is_finite & size$values > 1e18, base$places, size$what, "is too large to be a count")
  before <- max(0, pools$direct$of_sample, na.rm = TRUE)
  pool <- c(pools$direct$of_sample, before + pools$drawn$of_sample)
  total <- max(1, pool, na.rm = TRUE)
  links <- function(to, values, width) {
    from <- which(!is.na(to))
    sparse_rows(from, to[from], rep_len(values, length(to))[from], length(to), width)
  }
  sample <- rep(seq_along(spec$observed), 2)[!is.na(pool)]
  count <- length(spec$observed)
  weights <- c(spec$sampling$survey[spec$observed] %||% rep(1, count), rep(1, count))
  rows <- list(
    pools = sparse_rows(pool[!is.na(pool)], sample, weights[!is.na(pool)], total, count),
    pool_variances = if (!is.null(spec$sampling$design)) {
      pool_variances(spec, pools$direct$of_sample, total)
    },
    direct = links(pools$direct$of_row, 1, total),
    direct_offset = 0 * pools$direct$of_row,
    shares = links(before + pools$drawn$of_row, pools$drawn$share %||% 1, total),
    populations = if (is_finite) size$values
  )
  list(rows = rows, ids = base$ids, geometry = base$table$geometry)
}

pool_variances <- function(spec, pool, count) {
  units <- which(!is.na(pool))
  rows <- spec$observed[units]
  weights <- spec$sampling$survey[rows] * spec$response$trials[rows]
  shares <- weights / sum_by(weights, pool[units], count)[pool[units]]
  design_variances(spec, spec$response$values[rows], units, shares, pool[units], count)
}

# Sizes that add up to 1 or 100 are only weights: overall, in each group of `by`, or in each of a
# term's `keys`. Whole numbers could be units too, and they are if totals are wanted.
are_shares <- function(size, by, keys) {
  if (is.null(size) || is.null(by) || grepl("^I\\(", size$code %||% "")) {
    return(FALSE)
  }
  is_whole <- all(size$values == round(size$values))
  adds_up <- function(group) adds_to_whole(size$values, group, is_whole)
  may_be <- !is_whole || all(!size$is_for_totals, any(size$values > 1), anyDuplicated(by$group) > 0)
  found <- may_be && !is.null(Find(adds_up, c(list(0L * by$group, by$group), keys)))
  if (found && is_whole) {
    inform_pbsae(
      "targets",
      "{size$what} adds up to 100, so it is taken as percentages, which only weight the rows.",
      i = "If it counts units, write {.code pop_size = I({size$code %||% 'N'})}."
    )
  }
  found
}

adds_to_whole <- function(values, group, is_rounded) {
  sums <- rowsum(cbind(values, 1), distinct_values(group)$index)
  if (!is_rounded) {
    return(all(abs(sums[, 1] - 1) < 0.01) || all(abs(sums[, 1] - 100) < 1))
  }
  # Each rounding has a variance of 1 / 12.
  any(sums[, 2] > 1) && all(abs(sums[, 1] - 100) <= 3 * sqrt(sums[, 2] / 12))
}

# The sizes of finite populations, or NULL if they are only weights.
population_sizes <- function(size, by, base) {
  if (base$target != "fixed" && size[["is_finite"]] %||% !are_shares(size, by, base$keys)) size
}

# For `target = "fixed"`, rows of `newdata` may lack the columns that match them to the sample.
meets_sample <- function(spec, base) {
  all(names(term_keys(spec)) %in% names(base$keys))
}

count_pools <- function(spec, base, by, size, may_be_short = FALSE, areas = NULL) {
  if (!isTRUE(base$is_data) && !has_only_own_effects(spec) && meets_sample(spec, base)) {
    return(matched_pools(spec, base, by, size, may_be_short))
  }
  if (!is.null(size) && !may_be_short) {
    check_populations(spec, base, size)
  }
  own <- list(of_sample = seq_along(spec$observed), of_row = base$sample)
  direct <- own
  if (all(isTRUE(base$is_data), !is.null(areas)) && has_binary_rows(spec)) {
    # One answer has no variance of its own, so each area's are taken together.
    direct$of_sample <- areas$group[spec$observed]
    direct$of_row <- replace(areas$group, !areas$group %in% direct$of_sample, NA)
  }
  list(direct = direct, drawn = own)
}

check_populations <- function(spec, base, size) {
  short <- size$values * (1 + 1e-9) < base$trials
  hint <- if (spec$response$is_effective) {
    "Give `n_eff` without a finite-population correction, which `pop_size` makes."
  }
  refuse_rows(short, base$places, size$what, "is smaller than the sample", hint)
}

has_binary_rows <- function(spec) {
  identical(family_of(spec)$extremes, 0:1) && all(sampled_trials(spec) <= 1)
}

# Rows of `newdata` meet the sample by their groups, and by their covariates too if that places
# every sampled unit. Otherwise a group's sample is spread over its rows.
matched_pools <- function(spec, base, by, size, may_be_short) {
  trials <- sampled_trials(spec)
  pools_by <- function(own = NULL, theirs = NULL) {
    met <- meet_sample(spec, base, by, own, theirs)
    count <- length(met$cells$labels)
    placed <- !is.na(met$cell)
    sampled <- sum_by(trials[placed], met$cell[placed], count)
    population <- sum_by(size$values %||% Inf, if (is.null(size)) 1 else met$cells$index, count)
    list(
      of_sample = met$cell,
      of_row = replace(met$cells$index, sampled[met$cells$index] == 0, NA),
      share = if (!is.null(size)) no_nan(size$values / population[met$cells$index]),
      is_short = !is.null(size) & !may_be_short & population * (1 + 1e-9) < sampled,
      labels = met$cells$labels
    )
  }
  columns <- function(x, offset) c(lapply(asplit(x, 2), c), list(offset))
  coarse <- pools_by()
  # What is shrunk may differ by rounding between tables, so its variables are matched instead.
  points <- function(loadings) {
    own <- lapply(loadings, function(one) lapply(one$points, take_rows, one$index))
    do.call(c, lapply(do.call(c, own)[shrunk_variables(spec)], single_columns))
  }
  plain <- !colnames(spec$x) %in% free_columns(spec)
  fine <- pools_by(
    c(columns(spec$x[, plain, drop = FALSE], spec$response$offset), points(spec$shrunk)),
    c(columns(base$x[, plain, drop = FALSE], base$offset), points(base$shrunk))
  )
  if (identical(is.na(fine$of_sample), is.na(coarse$of_sample)) && !any(fine$is_short)) {
    has_own_directs <- identical(is.na(fine$of_row), is.na(coarse$of_row))
    return(list(direct = if (has_own_directs) fine else coarse, drawn = fine))
  }
  places <- list(area = show_keys(coarse$labels))
  refuse_rows(coarse$is_short, places, size$what, "is smaller than the sample")
  if (!is.null(size) && !anyDuplicated(row_keys(base$keys))) {
    warn_of_mean_covariates(spec)
  }
  list(direct = coarse, drawn = coarse)
}

warn_of_mean_covariates <- function(spec) {
  rows <- spec$observed
  group <- group_codes(lapply(written_terms(spec), `[[`, "index"))$index[rows]
  x <- spec$x[, !colnames(spec$x) %in% free_columns(spec), drop = FALSE]
  if (any(x[rows, ] != x[rows[match(group, group)], ])) {
    warn_pbsae(
      "data",
      "The covariates vary within areas, and the rate at an area's means is not its mean rate.",
      i = "Give {.arg newdata} a row for each unit or cell, with {.arg by}."
    )
  }
}

# The mean of rates is not the rate of their rows together, unless their exposures are equal.
warn_of_unweighted_rates <- function(spec, base, size, group) {
  exposures <- spec$response$trials
  leaders <- if (isTRUE(base$is_data)) match(group, group) else spec$observed[1]
  if (
    is.null(size) &&
      anyDuplicated(group) &&
      any(abs(log(exposures / exposures[leaders])) > 1e-6, na.rm = TRUE)
  ) {
    warn_pbsae(
      "targets",
      "The rows' rates are averaged with equal weights, though their exposures differ.",
      i = "For their combined rate, give the exposure as {.arg pop_size}. For equal weights \\
      with no warning, give {.code pop_size = 1}."
    )
  }
}
