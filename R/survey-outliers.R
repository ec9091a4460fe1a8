# Areas that lie so far out that shrinkage leaves their intervals behind. See survey-checks.R.

# With fewer groups than this, the others say too little of the effects' variance.
least_groups <- 10

# Each sampled `level` of a term as a direct estimate: its own `value` of the term's effect, that
# value's `variance`, and its `gap` from the predicted effect. `first` is one of its fitted rows.
direct_effects <- function(fit, rows, at) {
  spec <- fit$spec
  index <- spec$random[[at]]$index[spec$observed]
  sums <- residual_sums(rows, index)
  variance <- sums$variance
  if (!is.null(spec$errors$trials)) {
    # A count's variance is taken half way from the expected count to the observed one.
    variance <- variance * (1 + abs(sums$sum) / sums$total / 2)
  } else if (anyDuplicated(index)) {
    # One wild unit makes no outlying area.
    group <- match(index, unique(index))
    within <- rows$own - (rowsum(rows$pull * rows$own, group) / sums$total)[group]
    variance <- pmax(variance, rowsum((rows$pull * within)^2, group)[, 1])
  }
  used <- which(sums$total > 0)
  first <- which(!duplicated(index))[used]
  gap <- (sums$sum / sums$total)[used]
  list(
    first = first,
    level = index[first],
    gap = gap,
    value = term_effects(fit, at)[index[first]] + gap,
    variance = (variance / sums$total^2)[used]
  )
}

# The terms with one effect for each group that the user named.
area_effect_terms <- function(spec) {
  which(vapply(spec$random, function(term) is.null(term$values) && !is_implicit(term), TRUE))
}

# The places of the outliers among `effects`, with their `scores`. An outlier inflates the fitted
# `variance`, so that is estimated again from the others.
outlying_effects <- function(effects, variance, df) {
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
  at <- at[order(-abs(scores[at]))]
  list(at = at, scores = scores[at])
}

# Names the outlying areas, and gives the targets that are mostly made of one.
outlying_targets <- function(fit, targets, rows) {
  spec <- fit$spec
  found <- FALSE
  # With empirical errors, the survey has corrected each area of a census.
  for (at in if (!is.null(rows) && !isTRUE(targets$rows$is_checked)) area_effect_terms(spec)) {
    effects <- direct_effects(fit, rows, at)
    df <- length(effects$value) - 1 - if (is.null(rows$fixed)) 1 else ncol(spec$x)
    outliers <- outlying_effects(effects, term_variance(fit, at), df)
    if (length(outliers$at) > 0) {
      own <- targets_in_levels(spec, targets, at, effects$level[outliers$at])
      if (any(own)) {
        report_outliers(spec, at, spec$observed[effects$first[outliers$at]], outliers$scores)
      }
      found <- found | own
    }
  }
  found
}

targets_in_levels <- function(spec, targets, at, levels) {
  rows <- targets$rows
  if (is.null(targets$groups)) {
    before <- sum(vapply(targets$random[seq_len(at - 1)], term_width, 0))
    shares <- times(rows$z, seq_len(rows$z$width) %in% (before + levels))
  } else {
    members <- rows$members
    is_in <- spec$random[[at]]$index[rows$sample[members$unit]] %in% levels
    total <- function(values) sum_by(values, members$group, length(targets$groups$sizes))
    shares <- total(members$weight * is_in) / pmax(total(members$weight), 1e-300)
    shares <- rep(shares, length(rows$indicators))
  }
  for (stage in Filter(length, list(rows$average, rows$sums$pool, rows$sums$average))) {
    shares <- times(stage, shares)
  }
  if (is.null(rows$contrast)) {
    return(shares >= 0.5)
  }
  weights <- rows$contrast
  weights$values <- abs(weights$values)
  times(weights, shares >= 0.5) >= times(weights, 0 * shares + 1) / 4
}

report_outliers <- function(spec, at, rows, scores) {
  keys <- lapply(spec$random[[at]]$keys, take_rows, rows)
  places <- list(row = spec$table$row[rows], area = if (length(keys) > 0) id_labels(keys))
  values <- vapply(keys, function(key) encodeString(id_text(key[1]), quote = "\""), "")
  is_number <- vapply(keys, is.numeric, TRUE)
  values[is_number] <- gsub("\"", "", values[is_number], fixed = TRUE)
  columns <- vapply(
    names(keys),
    function(name) {
      if (name %in% names(spec$table$columns)) deparse(as.name(name), backtick = TRUE) else name
    },
    ""
  )
  term <- paste0("I(", paste(columns, "==", values, collapse = " & "), ")")
  inform_pbsae(
    "outlier",
    "The model does not fit {name_rows(places, TRUE)}, which {cli::qty(length(rows))}{?is/are up \\
    to} {signif(abs(scores[1]), 2)} standard deviations out. Shrinkage makes such an interval miss.",
    i = if (length(keys) > 0) {
      "If the data are right, give each its own mean: add {.code {term}} to the formula."
    } else {
      "If the data are right, give each its own mean: add a covariate that is 1 in that row alone."
    }
  )
}
