# Whether small areas stray further than large ones. See survey-checks.R.

# A squared standardised residual counts for at most this, so that one outlier decides nothing.
greatest_square <- 9
size_level <- 0.005

# Returns whether it warned. `rows` are from sample_residuals().
warn_of_sizes <- function(fit, targets, rows) {
  spec <- fit$spec
  for (at in if (may_take_sized(fit, targets)) area_effect_terms(spec)) {
    sizes <- level_sizes(targets, at)
    if (!is.null(sizes)) {
      p_value <- size_test(fit, rows, at, sizes)
      groups <- paste(names(spec$random[[at]]$keys) %||% "area", collapse = ":")
      return(warn_if(
        p_value < size_level,
        c("sized", "model"),
        "Small areas stray further from the regression than large ones, so their intervals are \\
        too short.",
        x = "The test of one variance for all sizes has a p-value of \\
        {format.pval(p_value, 1, 1e-6)}.",
        i = "Add {.code sized(1 | {groups}, N)} to the formula, where {.var N} is each area's \\
        population."
      ))
    }
  }
  FALSE
}

may_take_sized <- function(fit, targets) {
  spec <- fit$spec
  is.null(targets$census) &&
    isTRUE(all(targets$sizes > 0) && length(targets$sizes) >= least_groups) &&
    has_plain_errors(spec) &&
    !fit$method %in% c("fh", "pr") &&
    !any(vapply(spec$random, is_sized, TRUE))
}

# The population of each level of the term `at`, or NULL unless the targets are those levels.
level_sizes <- function(targets, at) {
  rows <- targets$rows
  width <- term_width(targets$random[[at]])
  entries <- rows$z$columns - effects_before(targets$random, at)
  is_own <- entries >= 1 & entries <= width
  level <- rep(NA, length(rows$offset))
  level[entry_rows(rows$z)[is_own]] <- entries[is_own]
  for (stage in Filter(length, list(rows[["average"]], rows$sums$pool, rows$sums$average))) {
    own <- level[stage$columns]
    target <- entry_rows(stage)
    level <- replace(rep(NA, length(stage$starts) - 1), target, own)
    level[target[which(own != level[target])]] <- NA
  }
  if (length(level) == length(targets$sizes) && !anyNA(level) && !anyDuplicated(level)) {
    replace(rep(NA, width), level, targets$sizes)
  }
}

# The p-value of the score test of C = 0, where the areas' effects have the variance A + C / N.
size_test <- function(fit, rows, at, sizes) {
  spec <- fit$spec
  effects <- direct_effects(fit, rows, at)
  used <- which(!is.na(sizes[effects$level]))
  level <- effects$level[used]
  N <- sizes[level]
  if (length(N) < least_groups || max(N) < population_ratios[2] * min(N)) {
    return(1)
  }
  variances <- term_variance(fit, at) + effects$expected[used]
  index <- match(spec$random[[at]]$index[spec$observed], level)
  kurtosis <- if (has_counts(spec)) {
    total <- function(values) sum_by(values[!is.na(index)], index[!is.na(index)], length(N))
    pmax(0, total(rows$fourth) / total(rows$weight)^4 / variances^2)
  }
  squares <- effects$value[used]^2
  p_value <- score_tail(squares / variances, 1 / variances, N, kurtosis %||% 0)
  if (p_value > 5 * size_level) {
    return(p_value)
  }
  # The regression follows precise areas most, which alone would make them stray less.
  left <- pmax(1 - regression_variance(fit, rows, at, index) / variances, 0.01)
  score_tail(squares / variances / left, left / variances, N, kurtosis %||% 0)
}

# The score is the sum of w (z^2 - 1), where the weights w are precision / N, less their regression
# on the precision, which stands for A. Its law is a chi-square with the same three moments.
score_tail <- function(squares, precisions, N, kurtosis) {
  weights <- precisions * (1 / N - stats::weighted.mean(1 / N, precisions^2))
  weights <- weights / max(abs(weights))
  spread <- 2 + kurtosis
  variance <- sum(weights^2 * spread)
  score <- sum(weights * (pmin(squares, greatest_square) - 1)) / sqrt(variance)
  skewness <- 2 * sum(weights^3 * spread^2) / variance^1.5
  df <- 8 / max(skewness, 0.01)^2
  if (is.finite(score + df)) stats::pchisq(df + score * sqrt(2 * df), df, lower.tail = FALSE) else 1
}

# The error variance of all but the term `at`, in the weighted mean of each area of `index`.
regression_variance <- function(fit, rows, at, index) {
  spec <- fit$spec
  used <- which(!is.na(index))
  units <- spec$observed[used]
  area <- index[used]
  shares <- rows$pull[used] / rowsum(rows$pull[used], area)[area]
  loadings <- rowsum(
    cbind(spec$x[units, , drop = FALSE], shrunk_matrix(spec, units)) * shares,
    area
  )
  if (has_one_intercept(spec)) {
    return(rowSums(loadings %*% fit$covariance * loadings))
  }
  others <- setdiff(which(!vapply(spec$random, is_implicit, TRUE)), at)
  z <- rows_of_terms(spec, others, units)
  z <- triplet_matrix(
    list(i = area[entry_rows(z)], j = z$columns, x = z$values * shares[entry_rows(z)]),
    c(max(area), z$width)
  )
  error_variance(fit, loadings, matrix_rows(z))
}
