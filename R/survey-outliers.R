# Areas that lie so far out that shrinkage leaves their intervals behind. See survey-checks.R.

# With fewer groups than this, the others say too little of the effects' variance.
least_groups <- 10

# Each sampled `level` of a term as a direct estimate: its own `value` of the term's effect, that
# value's `variance`, the one that the fit `expected`, and its `gap` from the predicted effect.
direct_effects <- function(fit, rows, at) {
  spec <- fit$spec
  term <- spec$random[[at]]
  level <- term$index[spec$observed]
  is_grouped <- max(tabulate(level)) > 1
  is_plain <- spec$kind == "unit" && !any(vapply(spec$random, is_sized, TRUE))
  sums <- if (is_plain && is_grouped && is_intercept(term)) {
    # By the mixed model's equations, with no pass over the residuals.
    total <- sum_by(1 / spec$sampling$variances[spec$observed], level, term_levels(term))
    total <- total / term_variance(fit, 0)
    sum <- term_effects(fit, at) / max(term_variance(fit, at), 1e-300)
    list(sum = sum, variance = total, total = total)
  } else {
    residual_sums(rows, if (is_grouped) level)
  }
  variance <- expected <- sums$variance / sums$total^2
  if (!is.null(spec$response$trials)) {
    # A count's variance is taken half way from the expected count to the observed one.
    variance <- variance * (1 + abs(sums$sum) / sums$total / 2)
  }
  used <- which(sums$total > 0)
  level <- if (is_grouped) used else level[used]
  gap <- (sums$sum / sums$total)[used]
  value <- term_effects(fit, at)[level] + gap
  list(
    level = level,
    gap = gap,
    value = value,
    variance = variance[used],
    expected = expected[used]
  )
}

# A fitted row of each of a term's `levels`.
level_rows <- function(spec, at, levels) {
  spec$observed[match(levels, spec$random[[at]]$index[spec$observed])]
}

# What some `levels`' own samples say of their means' variances. One wild unit makes no outlier.
own_variances <- function(spec, rows, at, levels) {
  level <- match(spec$random[[at]]$index[spec$observed], levels)
  used <- which(!is.na(level))
  total <- function(values) sum_by(values, level[used], length(levels))
  shares <- rows$pull[used] / total(rows$pull[used])[level[used]]
  raw <- spec$sampling$estimated$raw[spec$observed[used]]
  within <- rows$own[used] - total(shares * rows$own[used])[level[used]]
  total(shares^2 * pmax(within^2, raw %||% 0, na.rm = TRUE))
}

# The terms with one effect for each group that the user named.
area_effect_terms <- function(spec) {
  which(vapply(spec$random, function(term) is.null(term$values) && !is_implicit(term), TRUE))
}

# The places of the outliers among `effects`, with their `scores`. An outlier inflates the fitted
# `variance`, so that is estimated again from the others. `own` gives some levels' own variances.
outlying_effects <- function(effects, variance, df, own) {
  precisions <- 1 / (variance + effects$variance)
  squares <- precisions * effects$value^2
  if (length(squares) < least_groups || df < 2 || !isTRUE(max(squares) > 4)) {
    return(NULL)
  }
  is_other <- squares < min(9, max(squares))
  among_others <- function(values, weights) {
    sum((weights * values)[is_other]) / sum(weights[is_other])
  }
  values <- effects$value - among_others(effects$value, precisions)
  variance <- max(
    among_others(values^2 - effects$variance, precisions^2),
    variance * mean((precisions * values^2)[is_other])
  )
  scores <- values / sqrt(variance + effects$variance)
  bound <- stats::qt(gross$outlier / 2 / length(scores), df, lower.tail = FALSE)
  # A precise estimate is hardly shrunk, however far out it is.
  is_left_behind <- effects$gap^2 > effects$variance * (1 - effects$variance * precisions)
  at <- which(abs(scores) > bound & is_left_behind)
  if (length(at) == 0) {
    return(NULL)
  }
  scores[at] <- values[at] / sqrt(variance + pmax(effects$variance[at], own(effects$level[at])))
  at <- intersect(at[order(-abs(scores[at]))], which(abs(scores) > bound))
  list(at = at, scores = scores[at])
}

# Names the outlying areas, and gives the targets that are mostly made of one.
outlying_targets <- function(fit, targets, rows) {
  spec <- fit$spec
  found <- FALSE
  # With empirical errors, the survey has corrected each area of a census.
  is_exposed <- has_plain_errors(spec) && !isTRUE(targets$census$is_checked)
  for (at in if (is_exposed) area_effect_terms(spec)) {
    effects <- direct_effects(fit, rows, at)
    df <- length(effects$value) - 1 - if (has_direct_rows(spec)) rows$coefficients else 1
    outliers <- outlying_effects(effects, term_variance(fit, at), df, function(levels) {
      own_variances(spec, rows, at, levels)
    })
    if (length(outliers$at) > 0) {
      levels <- effects$level[outliers$at]
      own <- targets_in_levels(spec, targets, at, levels)
      if (any(own)) {
        report_outliers(spec, at, level_rows(spec, at, levels), outliers$scores)
      }
      found <- found | own
    }
  }
  found
}

targets_in_levels <- function(spec, targets, at, levels) {
  rows <- targets$rows
  if (is.null(targets$census)) {
    before <- effects_before(targets$random, at)
    shares <- times(rows$z, seq_len(rows$z$width) %in% (before + levels))
  } else {
    members <- targets$census$members
    is_in <- spec$random[[at]]$index[targets$census$sample[members$unit]] %in% levels
    total <- function(values) sum_by(values, members$group, length(targets$groups$sizes))
    shares <- total(members$weight * is_in) / pmax(total(members$weight), 1e-300)
    shares <- rep(shares, length(targets$census$indicators))
  }
  for (stage in Filter(length, list(rows[["average"]], rows$sums$pool, rows$sums$average))) {
    shares <- times(stage, shares)
  }
  if (is.null(rows$contrast)) {
    return(shares >= 0.5)
  }
  absolute_times(rows$contrast, shares >= 0.5) >= absolute_times(rows$contrast, 0 * shares + 1) / 4
}

report_outliers <- function(spec, at, rows, scores) {
  keys <- lapply(spec$random[[at]]$keys, take_rows, rows)
  places <- list(row = spec$table$row[rows], area = if (length(keys) > 0) id_labels(keys))
  names_level <- function(key, name) {
    column <- if (name %in% names(spec$table$columns)) deparse(as.name(name), backtick = TRUE)
    paste(column %||% name, "==", some(id_text(key[1]), if (is.numeric(key)) "" else "\""))
  }
  remedy <- if (length(keys) > 0) {
    paste0("`I(", paste(Map(names_level, keys, names(keys)), collapse = " & "), ")` to the formula")
  } else {
    "a covariate that is 1 in that row alone"
  }
  distance <- paste0(if (length(rows) > 1) "up to ", signif(abs(scores[1]), 2))
  text <- paste(
    "The model does not fit %s, %s standard deviations out. Shrinkage makes its interval miss.",
    "If the data are right, give it its own mean: add %s."
  )
  inform_plainly("outlier", sprintf(text, name_rows(places, TRUE), distance, remedy))
}
