# Joint statements about 300 targets, for studies.R. Each case draws a survey, and gives the
# `arguments` of pb_boot() and the `truth` of its targets.

pair_differences <- function(values) {
  pairs <- utils::combn(length(values), 2)
  values[pairs[1, ]] - values[pairs[2, ]]
}

joint_means <- function(m, ...) {
  areas <- data.frame(x = stats::rnorm(m), D = c(0.5, 1, 2)[1 + seq_len(m) %% 3], N = 100)
  signal <- 10 + areas$x + stats::rnorm(m)
  areas$y <- signal + stats::rnorm(m, sd = sqrt(areas$D))
  list(arguments = list(y ~ x, areas, D = "D", ...), truth = signal)
}

joint_counts <- function(m, n, ..., level = -1) {
  areas <- data.frame(x = stats::rnorm(m), n, N = 5 * n, pair = (seq_len(m) + 1) %/% 2)
  rates <- stats::plogis(level + 0.4 * areas$x + stats::rnorm(m, sd = 0.5))
  areas$k <- stats::rbinom(m, n, rates)
  shares <- (areas$k + stats::rbinom(m, 4 * n, rates)) / areas$N
  arguments <- list(cbind(k, n - k) ~ x, areas, family = "binomial", ...)
  list(arguments = arguments, truth = rates, shares = shares)
}

joint_census <- function(m, indicator, of_incomes, ...) {
  units <- data.frame(area = rep(seq_len(m), each = 40), x = stats::rnorm(40 * m))
  effects <- stats::rnorm(m, sd = 0.25)[units$area]
  y <- exp(3 + 0.3 * units$x + effects + stats::rnorm(40 * m, sd = 0.5))
  units$y <- replace(y, rep(1:40, m) > 6, NA)
  arguments <- list(y ~ x + (1 | area), units, by = "area", transform = "log", ...)
  list(
    arguments = c(arguments, indicator = indicator),
    truth = as.vector(tapply(y, units$area, of_incomes))
  )
}

in_pairs <- function(case) {
  list(
    arguments = c(case$arguments, contrast = "pairwise"),
    truth = pair_differences(case$truth),
    ranks = rank(case$truth)
  )
}

plain_gini <- function(y) mean(abs(outer(y, y, "-"))) / (2 * mean(y))

joint_cases <- list(
  means = function() joint_means(300),
  benchmarked = function() joint_means(300, benchmark = ~1, pop_size = "N"),
  rates = function() joint_counts(300, 30),
  sums_of_rates = function() {
    case <- joint_counts(600, 30, by = "pair")
    replace(case, "truth", list(colMeans(matrix(case$truth, 2))))
  },
  sums_of_rare_counts = function() {
    case <- joint_counts(600, 8, by = "pair", pop_size = "N", level = -3.5)
    replace(case, "truth", list(colMeans(matrix(case$shares, 2))))
  },
  pairs_of_rates = function() in_pairs(joint_counts(25, 60)),
  headcounts = function() joint_census(300, "headcount", function(y) mean(y < 12), threshold = 12),
  ginis = function() joint_census(300, "gini", plain_gini),
  pairs_of_means = function() in_pairs(joint_census(25, "mean", mean))
)

# Whether every interval holds, no true null is rejected, and every rank is in its set.
joint_outcome <- function(case, B) {
  boot <- do.call(pb_boot, c(case$arguments, B = B))
  region <- pb_interval(boot, simultaneous = TRUE)
  inside <- function(x) pmin(pmax(x, 1e-12), if (is.null(case$arguments$family)) Inf else 1 - 1e-12)
  null <- if (is.null(case$ranks)) inside(case$truth) else case$truth
  sets <- if (!is.null(case$ranks)) pb_rank(boot)
  c(
    region = all(region$lower <= case$truth + 1e-9 & case$truth - 1e-9 <= region$upper),
    max_t = all(pb_test(boot, null = null, adjust = "maxT")$p.value > 0.05),
    ranks = if (is.null(sets)) {
      NA
    } else {
      all(sets$rank_lower <= case$ranks & case$ranks <= sets$rank_upper)
    },
    width = mean(region$upper - region$lower) / mean(2 * region$se)
  )
}

joint_studies <- list(
  joint_schemes = function(runs = 500, B = c(200, 1000)) {
    over(case = names(joint_cases), B = B, function(case, B) {
      set.seed(1)
      outcomes <- replicate(runs, suppressWarnings(joint_outcome(joint_cases[[case]](), B)))
      data.frame(runs, t(rowMeans(outcomes)))
    })
  }
)
