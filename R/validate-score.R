# From the refits to each model's error.
#
# For an estimate t, a direct estimate y and its variance v, the mean squared error is
#   E (t - y)^2 - v + 2 Cov(t, y).
# The splits give that covariance as b v, where b is the slope of t in the `shift` of the area's own
# direct estimate. This is the usual squared distance from the held-out part, with the noise of
# choosing that part taken out.

# Matrices with a row for each of the reference's targets and parts, and a column for each split.
gather_refits <- function(entry, outcomes, name, is_used, reference) {
  sample <- entry$sample
  rows <- if (entry$is_apart) matched_rows(reference$ids, sample$ids, name) else TRUE
  rows <- c(matrix(seq_along(sample$direct), nrow(sample$direct))[rows, ])
  stack <- function(columns) do.call(cbind, columns)[rows, , drop = FALSE]
  values <- lapply(outcomes[is_used], `[[`, "value")
  refits <- lapply(stats::setNames(nm = names(values[[1]])), function(field) {
    stack(lapply(values, `[[`, field))
  })
  splits <- entry$splits[is_used]
  refits$shift <- stack(lapply(splits, function(split) {
    c(as.matrix(sample$map %*% pool_ratios(sample, split)) - sample$direct)
  }))
  refits$is_reduced <- stack(lapply(splits, function(split) {
    pools <- tabulate(sample$pool[split$changed], ncol(sample$map))
    rep(as.vector(abs(sample$map) %*% pools) > 0, ncol(sample$y))
  }))
  if (is.function(entry$model)) {
    check_held_out(refits, reference, name)
  }
  refits
}

# Each target's squared error, and its squared distance from its direct estimate.
#
# Its estimates are regressed on its shifts, with one intercept for the splits that reduced its
# sample and one for the others. The first is its estimate at the whole sample's direct estimate,
# and the residual variance is what the other areas' samples add to it.
squared_errors <- function(refits, direct, variance) {
  is_known <- !is.na(refits$estimate + refits$shift)
  is_own <- is_known & refits$is_reduced
  is_other <- is_known & !is_own
  # An area that was counted in full is never reduced.
  is_whole <- rowSums(refits$is_reduced) == 0 & variance %in% 0
  is_own[is_whole, ] <- is_other[is_whole, ]
  is_other[is_whole, ] <- FALSE
  mean_of <- function(x, used) rowSums(ifelse(used, x, 0)) / rowSums(used)
  about_mean <- function(x, used) ifelse(used, x - mean_of(x, used), 0)
  t <- about_mean(refits$estimate, is_own)
  e <- about_mean(refits$shift, is_own)
  squares <- rowSums(e^2)
  products <- rowSums(t * e)
  # By chance the shifts may show less than the variance. The share that is `lacking` takes the
  # slope of the areas that lack some, with one average area added to keep it steady.
  least <- max(1e-12 * mean(variance, na.rm = TRUE), .Machine$double.xmin)
  information <- pmax(squares, variance, least)
  lacking <- 1 - squares / information
  pooled <- function(x) sum((lacking + 1 / sum(!is.na(lacking))) * x, na.rm = TRUE)
  slope <- products / information + lacking * pooled(products) / max(pooled(squares), least)
  shift <- mean_of(refits$shift, is_own)
  level <- mean_of(refits$estimate, is_own) - slope * shift
  df <- rowSums(is_known) - 2 + lacking - (rowSums(is_other) > 0)
  residual <- rowSums((t - slope * e)^2 + about_mean(refits$estimate, is_other)^2) / pmax(df, 1)
  leverage <- 1 / rowSums(is_own) + shift^2 / information
  distances <- (level - direct)^2 + (1 - leverage) * residual
  distances[rowSums(is_own) < 2] <- NA
  list(distances = distances, errors = distances - (1 - 2 * slope) * variance)
}

score_refits <- function(refits, sample, counts, is_apart) {
  warn_of_missing_estimates(refits, sample)
  part <- c(col(sample$direct))
  of_part <- function(at) {
    direct <- sample$direct[, at]
    variance <- sample$variance[, at]
    own_part <- lapply(refits, lapply, take_rows, part == at)
    # An area that one model lacks must not inform the others' slopes.
    for (own in own_part) {
      variance[is.na(squared_errors(own, direct, variance)$errors)] <- NA
    }
    scores <- lapply(own_part, function(own) {
      c(squared_errors(own, direct, variance), list(claims = rowMeans(own$se^2, na.rm = TRUE)))
    })
    scores$direct <- list(distances = 0 * variance, errors = variance, claims = variance)
    fields <- stats::setNames(nm = names(scores$direct))
    scores <- lapply(fields, function(field) vapply(scores, `[[`, direct, field))
    scores$variances <- relative_variances(sample)
    is_scored <- stats::complete.cases(scores$errors)
    status <- replace(sample$status, sample$status == "scored" & !is_scored, "lost")
    own <- c(table(factor(status, c("unsampled", "single", "holding", "lost"))))
    eventless <- sum(is_scored & direct == 0 & variance == 0)
    error_table(
      lapply(scores, take_rows, is_scored),
      c(counts, own, eventless = eventless, plain = if (sample$has_plain_variances) 1),
      is_apart
    )
  }
  tables <- lapply(seq_len(max(part)), of_part)
  if (is.null(sample$parts)) {
    return(tables[[1]])
  }
  stack_validations(stats::setNames(tables, sample$parts[[1]]), names(sample$parts))
}

warn_of_missing_estimates <- function(refits, sample) {
  places <- list(area = rep(id_labels(sample$ids), ncol(sample$y)))
  for (name in names(refits)) {
    own <- refits[[name]]
    is_missing <- rowSums(is.na(own$estimate) & !is.na(own$shift)) > 0 & sample$status == "scored"
    warn_if(
      any(is_missing),
      "validation",
      "In some splits {.val {name}} has no estimate for {name_rows(places, is_missing)}.",
      i = "An area is scored on the splits that are left, if they are enough."
    )
  }
}

# The areas are taken as independent.
error_table <- function(scores, counts, is_apart) {
  errors <- scores$errors
  count <- nrow(errors)
  if (count < 3) {
    stop_pbsae("validation", "Fewer than 3 targets have an estimate from every model.")
  }
  mse <- colMeans(errors)
  se <- apply(errors, 2, stats::sd) / sqrt(count)
  warn_of_negative_errors(names(which(mse < stats::qt(0.05, count - 1) * se)))
  # A mean of squares is skewed, so the limits are those of a chi-square, by Satterthwaite's rule.
  size <- pmax(colMeans(scores$distances), mse, se)
  df <- pmin(2 * (size / se)^2, 1e15, na.rm = TRUE)
  limit <- function(p) mse + size * (df / stats::qchisq(p, df) - 1)
  # A split adds from 0 to 1 / 9 to a model's error, so the lower limit allows for all of that.
  share <- ifelse(names(mse) == "direct", 1, 1 - 1 / fold_count)
  compared <- paired_tests(errors, scores$variances, is_apart)
  root <- function(x) unname(sqrt(pmax(x, 0)))
  columns <- list(
    model = names(mse),
    rmse = root(mse),
    rmse_lower = root(share * limit(0.975)),
    rmse_upper = root(limit(0.025)),
    claimed = no_nan(root(colMeans(scores$claims))),
    p_worse = compared$p,
    weighted_rmse = root(compared$mse),
    scored = rep(count, length(mse))
  )
  new_validation(columns, tibble::as_tibble(as.list(counts)))
}

# Student's tests against the best model. The noisiest areas would drown the differences, so each
# is weighted by the precision of a squared distance: its own variance plus a typical one, squared.
paired_tests <- function(errors, variances, is_apart) {
  weights <- proportions(1 / (1 + variances / mean(variances))^2)
  mse <- colSums(weights * errors)
  # Models that differ only by rounding are equal, and the first of them is the best.
  rounding <- 1e-9 * mse[["direct"]]
  best <- which.max(mse <= min(mse) + rounding)
  excess <- errors - errors[, best]
  excess[abs(excess) < rounding] <- 0
  gaps <- colSums(weights * excess)
  df <- 1 / sum(weights^2) - 1
  squares <- colSums((weights * sweep(excess, 2, gaps))^2) * (df + 1) / df
  # A split adds from 0 to 1 / 9 to an error. That cancels only between models that share it.
  splitting <- (is_apart | is_apart[best]) * pmax(mse, 0) / (2 * (fold_count - 1))
  p <- stats::pt(gaps / sqrt(squares + splitting^2), df, lower.tail = FALSE)
  list(mse = mse, p = unname(replace(replace(p, is.nan(p), 0.5), best, NA)))
}

warn_of_negative_errors <- function(names) {
  warn_if(
    length(names) > 0,
    "validation",
    "The mean score of {.val {names}} is clearly below 0, so its {.var rmse} is wrong.",
    i = "The model may know the held-out part, from a column that was made from the response or a \\
    covariate from the same survey. Or the direct estimates' variances are overstated."
  )
}

# `counts` has a row for each comparison.
new_validation <- function(columns, counts) {
  tibble::new_tibble(
    columns,
    counts = counts,
    nrow = length(columns$model),
    class = "pb_validation"
  )
}

stack_validations <- function(tables, name) {
  stack <- function(tables) {
    stacked <- vctrs::vec_rbind(!!!lapply(tables, as.data.frame), .names_to = name)
    as.list(stacked)[order(match(names(stacked), c("model", part_columns)))]
  }
  new_validation(stack(tables), tibble::as_tibble(stack(lapply(tables, attr, "counts"))))
}
