# The means of units, with their sample means. With `pop_size` they are of finite populations.

unit_cells <- function(spec, base, by, size, areas, is_summed) {
  mean_targets(spec, base, areas, size, function(means) {
    size <- if (!isFALSE(size[["is_finite"]])) size
    if (base$target == "fixed" || (is.null(size) && isTRUE(base$is_data))) {
      return(weighted_direct(spec, base, means))
    }
    count <- length(means$totals)
    units <- sampled_units(spec, base, areas, means$group, required = !is.null(size))
    own <- spec$sampling$survey[spec$observed][units$unit] %||% rep(1, length(units$unit))
    units$weight <- own / sum_by(own, units$target, count)[units$target]
    c(direct_rows(spec, units, count), if (!is.null(size)) finite_rows(spec, units, size, means))
  })
}

# Sampled units count with their own errors, and the others add `noise`.
finite_rows <- function(spec, units, size, means) {
  count <- length(means$totals)
  complete <- complete_cells(units, size)
  share <- 1 / means$totals[units$target]
  exact <- complete[units$cell]
  rows_of <- function(used) {
    sparse_rows(units$target[used], units$unit[used], share[used], count, length(spec$observed))
  }
  noise <- pmax(means$totals - tabulate(units$target, count), 0) / means$totals^2
  if (any(noise > 0)) {
    check_unsampled_errors(spec)
  }
  list(
    share = means$share * !complete[units$cells$index],
    observed = rows_of(!exact),
    counted = rows_of(exact),
    counted_offset = times(rows_of(exact), spec$response$offset[spec$observed]),
    noise = noise
  )
}

# A fully sampled cell's total is its sample's, whatever the table says of its covariates.
complete_cells <- function(units, size) {
  cells <- units$cells
  count <- length(cells$labels)
  population <- sum_by(size$values, cells$index, count)
  sample <- tabulate(units$cell, count)
  short <- population * (1 + 1e-9) < sample
  refuse_rows(short, list(area = show_keys(cells$labels)), size$what, "is smaller than the sample")
  population * (1 - 1e-9) <= sample
}

# The unsampled units are given independent errors of one variance. A count does not say which
# errors they would have otherwise.
check_unsampled_errors <- function(spec) {
  errors <- spec$sampling
  if (!is.null(c(errors$links, errors$parts)) || NCOL(errors$diagonals) > 1) {
    stop_pbsae(
      "unsupported",
      "{.arg pop_size} cannot count unsampled units when errors are correlated or have \\
      several variances.",
      i = "Leave it out for the mean of the rows' signals. To include a serial or other part \\
      in the signal, write it as a random term."
    )
  }
  warn_of_weights(spec)
}

# The `values` of weighted sample means, and their `variances` n / (n - 1) sum w^2 (y - mean)^2.
sample_means <- function(y, shares, group, count) {
  n <- tabulate(group, count)
  means <- replace(sum_by(shares * y, group, count), n == 0, NaN)
  squares <- sum_by((shares * (y - means[group]))^2, group, count)
  list(values = means, variances = replace(squares * n / (n - 1), n < 2, NaN))
}

# Whether the direct estimates' errors come from sample_mean_errors(), or else from the engine.
has_sample_means <- function(spec, targets) {
  has_units(spec) && is.null(targets$census)
}

# These need no model. The engine's errors, as in `type = "direct"`, are the model's.
sample_mean_errors <- function(spec, rows) {
  direct <- rows$direct
  y <- spec$response$values[spec$observed][direct$columns]
  count <- length(direct$starts) - 1
  sampled <- function(part) if (is.null(part)) 0 else sum_entries(part, part$values)
  unsampled <- 1 - sampled(rows$observed) - sampled(rows$counted)
  variances <- if (is.null(spec$sampling$design)) {
    unsampled * sample_means(y, direct$values, entry_rows(direct), count)$variances
  } else {
    design_variances(spec, y, direct$columns, direct$values, entry_rows(direct), count)
  }
  variances[unsampled < 1e-9] <- 0
  for (stage in Filter(length, list(rows$sums$pool, rows$sums$average, rows$contrast))) {
    variances <- times(stage, variances, 2)
  }
  sqrt(variances)
}
