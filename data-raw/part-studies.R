# Categories, and amounts with zeros, for studies.R.

# Labour status in three categories: the `units`, the `areas`, and the true shares.
labour <- function(regions = c(5, 6, 7, 13)) {
  units <- reference("data/labour")
  units <- transform(units, area = units$comuna, cluster = units$psu, status = factor(units$status))
  is_large <- stats::ave(units$age, units$area, FUN = length) >= 100
  units <- units[units$region %in% regions & is_large, ]
  each <- function(values, f = mean) as.vector(tapply(values, units$area, f))
  areas <- data.frame(area = sort(unique(units$area)), N = each(units$age, length))
  areas <- cbind(areas, old = each(units$age >= 65), rural = each(units$rural))
  list(units = units, areas = areas, truth = proportions(table(units$area, units$status), 1))
}

amount_populations <- list(
  tobacco = function() {
    with(reference("data/spending"), population(state, tobacco, schooling, least = 100))
  },
  health = function() with(reference("data/spending"), population(state, health, age, least = 100)),
  self_employment = function() {
    with(
      reference("data/austria_census"),
      population(district, pmax(self_empl, 0), cash, least = 16)
    )
  }
)

# A simple random sample within each area, as a design.
stratified_design <- function(units) {
  units$N <- stats::ave(seq_len(nrow(units)), units$area, FUN = length)
  survey::svydesign(~1, strata = ~area, fpc = ~N, data = simple_sample(units))
}

quietly <- function(code) suppressWarnings(suppressMessages(code))

# The mean over seeded runs of what `run` gives.
mean_of_runs <- function(runs, run) {
  Reduce(
    `+`,
    lapply(runs + seq_len(runs), function(seed) {
      set.seed(seed)
      quietly(run())
    })
  ) /
    runs
}

# Counts from `K` logits, each with its own slope and area effects. That is no chain of binomials.
true_categories <- function(K, n, m = 60) {
  areas <- data.frame(area = seq_len(m), x = stats::rnorm(m))
  logits <- outer(areas$x, 0.3 * (-1)^(1:K)) + stats::rnorm(m * K, sd = 0.4)
  truth <- proportions(exp(t(t(logits) - seq(0, 3, length.out = K))), 1)
  areas$counts <- t(apply(truth, 1, stats::rmultinom, n = 1, size = n))
  colnames(areas$counts) <- letters[1:K]
  result <- pb_interval(counts ~ x, areas, family = "multinomial")
  rowsum(
    cbind(below = c(truth) < result$lower, above = c(truth) > result$upper) / m,
    result$category
  )
}

part_studies <- list(
  categories = function(runs = 30) {
    over(samples = c("simple", "clusters"), function(samples) {
      population <- labour()
      draw <- list(simple = stratified_design, clusters = cluster_design)[[samples]]
      scores <- mean_of_runs(runs, function() {
        design <- draw(population$units[c("area", "cluster", "status")])
        intervals <- function(formula, family) {
          pb_interval(
            formula,
            design,
            area = "area",
            covariates = population$areas,
            family = family,
            pop_size = "N"
          )
        }
        together <- intervals(status ~ old + rural, "multinomial")
        t(vapply(colnames(population$truth), FUN.VALUE = numeric(4), function(own) {
          scored <- function(result) score(result, population$truth[as.character(result$area), own])
          separate <- scored(intervals(status == own ~ old + rural, "binomial"))
          c(scored(together[together$category == own, ])[-2], separate = separate[-2])
        }))
      })
      data.frame(category = rownames(scores), scores)
    })
  },
  categories_model = function(runs = 100) {
    over(K = c(3, 10), n = c(15, 60), function(K, n) {
      misses <- mean_of_runs(runs, function() true_categories(K, n))
      data.frame(
        t(colMeans(misses)),
        least = 1 - max(rowSums(misses)),
        most = 1 - min(rowSums(misses))
      )
    })
  },
  amounts = function(runs = 100) {
    over(population = names(amount_populations), function(population) {
      units <- amount_populations[[population]]()
      areas <- area_table(units)
      scores <- mean_of_runs(runs, function() {
        design <- stratified_design(units[c("area", "y")])
        scored <- function(...) {
          result <- pb_interval(
            y ~ x,
            design,
            area = "area",
            covariates = areas[c("area", "x", "N")],
            ...
          )
          result <- result[match(areas$area, result$area), ]
          errors <- c(
            error = mean((result$estimate - areas$truth)^2),
            negative = mean(result$lower < 0)
          )
          c(score(result, areas$truth), errors)
        }
        rbind(
          two_part = scored(family = "two_part", pop_size = "N"),
          linear = scored(D = estimated(N = N))
        )
      })
      scores[, "error"] <- sqrt(scores[, "error"])
      data.frame(model = rownames(scores), scores)
    })
  }
)
