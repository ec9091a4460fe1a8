# The splits of a sample. Each is the sample's `y`, `base` and `weight` without one fold, and says
# which rows it has `changed`. A table's split also has each row's `inflation`: its whole sample
# over the part that is kept.

# Each round of this many splits holds out every unit once.
fold_count <- 10

split_sample <- function(sample, count) {
  folds <- min(count, fold_count)
  one_round <- switch(
    sample$form,
    units = unit_folds,
    counts = count_folds,
    estimates = noise_folds
  )
  rounds <- lapply(seq_len(ceiling(count / folds)), function(round) one_round(sample, folds))
  splits <- do.call(c, rounds)[seq_len(count)]
  lapply(splits, function(split) c(split, sample[setdiff(c("y", "base", "weight"), names(split))]))
}

# Clusters are dealt out like cards, pool after pool and then by stratum, so that each fold has its
# share of every pool. One that crosses pools goes with the smallest of them.
unit_folds <- function(sample, folds) {
  rows <- sample$order[!is.na(sample$pool[sample$order] + sample$cluster[sample$order])]
  rows <- rows[distinct_rows(list(sample$pool[rows], sample$cluster[rows]))$first]
  pool <- in_order(sample$pool[rows])
  size <- tabulate(pool)[pool]
  home <- order(size)[sort(size) > 1]
  home <- home[!duplicated(sample$cluster[rows[home]])]
  stratum <- in_order(sample$stage$stratum[rows] %||% (0L * rows))
  dealt <- home[order(shuffled_groups(pool)[home], stratum[home], sample.int(length(home)))]
  fold <- rep_len(sample.int(folds), length(dealt))[match(
    sample$cluster,
    sample$cluster[rows[dealt]]
  )]
  lapply(seq_len(folds), function(at) without_clusters(sample, fold %in% at))
}

in_order <- function(values) {
  match(values, unique(values))
}

shuffled_groups <- function(index) {
  sample.int(max(index))[index]
}

# The other clusters of a stratum stand for those that are held out, as in the jackknife. `drawn` is
# the number that each row's stratum has left.
without_clusters <- function(sample, is_held) {
  split <- list(changed = is_held, weight = sample$weight * !is_held)
  stage <- sample$stage
  if (!is.null(stage)) {
    stratum <- match(stage$stratum, stage$stratum)
    held <- tabulate(stratum[is_held & !duplicated(sample$cluster)], length(stratum))[stratum]
    split$drawn <- pmax(stage$size - held, 1)
    split$weight <- split$weight * stage$size / split$drawn
  } else if (!is.null(sample$design)) {
    split$weight <- split$weight * sum(sample$weight) / sum(split$weight)
  }
  split
}

# A row's trials are dealt out in the same way, so a fold's events are hypergeometric. Effective
# counts are rounded to whole trials, of which the first holds any fraction of an event. Poisson
# events fall in the folds at random.
count_folds <- function(sample, folds) {
  rows <- sample$order[!is.na(sample$pool[sample$order])]
  pool <- sample$pool[rows]
  n <- if (sample$is_binomial) pmin(pmax(round(sample$base[rows]), 1), 1e9) else sample$base[rows]
  unit <- sample$base[rows] / n
  events <- sample$y[rows] / unit
  fraction <- events - floor(events + 1e-9)
  is_open <- !sample$is_binomial | sum_by(n, pool, max(pool))[pool] > 1
  dealt <- order(shuffled_groups(in_order(pool)), sample.int(length(rows)))
  first <- replace(n, dealt, cumsum(ceiling(n[dealt]) %% folds) - ceiling(n[dealt])) %% folds
  first <- (first + sample.int(folds, 1)) %% folds
  has_fraction <- fraction > 1e-9
  left <- list(events = round(events - fraction), trials = n - has_fraction)
  lapply(seq_len(folds) - 1, function(fold) {
    is_first <- has_fraction & fold == first
    if (sample$is_binomial) {
      trials <- n %/% folds + ((fold - first) %% folds < n %% folds)
      whole <- stats::rhyper(length(n), left$events, left$trials - left$events, trials - is_first)
    } else {
      trials <- n / folds
      whole <- stats::rbinom(length(n), left$events, 1 / (folds - fold))
    }
    left <<- list(events = left$events - whole, trials = left$trials - trials + is_first)
    split <- sample[c("y", "base")]
    split$base[rows] <- unit * (n - is_open * trials)
    split$y[rows] <- pmax(unit * (events - is_open * (whole + is_first * fraction)), 0)
    if (sample$is_binomial) {
      split$y[rows] <- pmin(split$y[rows], split$base[rows])
    }
    split$inflation <- sample$base / split$base
    c(split, list(changed = seq_along(split$base) %in% rows[is_open & trials > 0]))
  })
}

# An estimate from the share p of a sample is the whole sample's, plus noise of variance
# D (1 / p - 1). Over a round the noise has exactly that variance, and a mean of 0. It is cut down
# where it would reach the end of a transform's range.
noise_folds <- function(sample, folds) {
  rows <- sample$observed
  noise <- matrix(stats::rnorm(length(rows) * folds), length(rows))[match(rows, sample$order), ]
  noise <- noise - rowMeans(noise)
  noise <- noise / sqrt(rowMeans(noise^2))
  factors <- matrix(1, length(sample$y), folds)
  factors[rows, ] <- variance_factors(noise, sample$df[rows])
  if (!is.null(sample$inverse)) {
    noise <- as.matrix(Matrix::solve(Matrix::chol(sample$inverse), noise))
  }
  noise <- noise * sqrt(sample$noise[rows] / (folds - 1))
  room <- pmin(sample$y[rows] - sample$range[1], sample$range[2] - sample$y[rows])
  noise <- noise * pmin(1, 0.9 * room / apply(abs(noise), 1, max), na.rm = TRUE)
  lapply(seq_len(folds), function(fold) {
    y <- sample$y
    y[rows] <- y[rows] + noise[, fold]
    list(
      y = y,
      inflation = rep(folds / (folds - 1), length(y)),
      variance_factors = factors[, fold],
      changed = seq_along(y) %in% rows
    )
  })
}

# An estimated variance falls when an outlying fold is left out. Without that, a model that trusts
# the areas whose variances are low by chance would be flattered. For standardised noise `z`, these
# factors have a mean of 1. If the data are normal, they remove that bias for any `df`.
variance_factors <- function(z, df) {
  room <- ncol(z) - 1
  power <- ifelse(df > 0 & !is.na(df), room / df, 0)
  pmax(1 - z^2 / room, 0)^power * beta((room - 1) / 2, 1 / 2) / beta((room - 1) / 2 + power, 1 / 2)
}

# Of a table's variances in the split, to those in the sample.
variance_ratios <- function(split) {
  split$inflation * split$variance_factors %||% 1
}
