# The studies of rates, sums and benchmarks, for studies.R. Their surveys are drawn here in plain R,
# so that they owe nothing to the engine.

# Areas whose logits have an SD of 0.5 about a regression.
binomial_areas <- function(m, rate, sizes) {
  areas <- data.frame(x = seq(-1, 1, length.out = m), region = rep_len(1:3, m))
  areas$n <- rep_len(sizes, m)
  areas$N <- rep_len(c(1, 2, 3, 5) * 1e4, m)
  function() {
    areas$truth <- stats::plogis(stats::qlogis(rate) + 0.4 * areas$x + stats::rnorm(m, sd = 0.5))
    areas$k <- stats::rbinom(m, areas$n, areas$truth)
    areas
  }
}

# Surveys with each kind of model, and the arguments that fit it. `value` is the area's target.
benchmark_models <- list(
  linear = function(areas) {
    areas$value <- 10 * areas$truth
    areas$y <- stats::rnorm(nrow(areas), areas$value, sqrt(20 / areas$n))
    list(y ~ x, areas, D = 20 / areas$n)
  },
  log = function(areas) {
    areas$value <- areas$truth / (1 - areas$truth)
    areas$y <- areas$value * exp(stats::rnorm(nrow(areas), sd = sqrt(4 / areas$n)))
    list(y ~ x, areas, D = areas$y^2 * 4 / areas$n, transform = "log")
  },
  binomial = function(areas) {
    areas$value <- (areas$k + stats::rbinom(nrow(areas), areas$N - areas$n, areas$truth)) / areas$N
    list(cbind(k, n - k) ~ x, areas, family = "binomial")
  },
  poisson = function(areas) {
    areas$value <- areas$truth / (1 - areas$truth)
    areas$k <- stats::rpois(nrow(areas), areas$n * areas$value)
    list(k ~ x + offset(log(n)), areas, family = "poisson")
  }
)

tails_of <- function(result, truth) {
  below <- mean(truth < result$lower)
  above <- mean(truth > result$upper)
  c(
    coverage = 1 - below - above,
    below = below,
    above = above,
    length = mean(result$upper - result$lower)
  )
}

# The mean over runs of a matrix with a row for each analysis.
mean_over_runs <- function(runs, run) {
  scores <- Reduce(
    `+`,
    lapply(seq_len(runs), function(seed) {
      set.seed(seed)
      suppressWarnings(suppressMessages(run()))
    })
  )
  data.frame(analysis = rownames(scores), scores / runs)
}

sums_of_survey <- function(arguments) {
  boot <- do.call(pb_boot, c(arguments, B = 400))
  areas <- arguments[[2]]
  means <- drop(rowsum(areas$N * areas$value, areas$region) / rowsum(areas$N, areas$region))
  exact <- data.frame(region = 1:3, value = means)
  noisy <- data.frame(region = 1:3, variance = (0.05 * mean(means))^2)
  noisy$value <- stats::rnorm(3, means, sqrt(noisy$variance))
  on_areas <- function(benchmark) {
    tails_of(pb_interval(boot, pop_size = "N", benchmark = benchmark), areas$value)
  }
  pairs <- diag(nrow(areas))[, 1:5] - diag(nrow(areas))[, 6:10]
  rbind(
    areas = tails_of(pb_interval(boot), areas$value),
    inside = on_areas(~region),
    exact = on_areas(exact),
    noisy = on_areas(noisy),
    regions = tails_of(pb_interval(boot, by = "region", pop_size = "N"), means),
    inside_regions = tails_of(
      pb_interval(boot, by = "region", pop_size = "N", benchmark = ~region),
      means
    ),
    differences = tails_of(pb_interval(boot, contrast = pairs), drop(areas$value %*% pairs))
  )
}

rate_studies <- list(
  rates_real = function() {
    counted <- function(d, ...) {
      pb_interval(cbind(round(y * n), n - round(y * n)) ~ x, d, family = binomial, ...)
    }
    analyses <- list(
      arcsine = function(d) pb_interval(y ~ x, d, transform = "arcsine", n_eff = n),
      binomial = function(d) counted(d, pop_size = N)
    )
    over(
      population = names(rate_populations),
      samples = c("small", "moderate"),
      function(population, samples) {
        samples <- area_samples(rate_populations[[population]](), get(samples))
        scores_of(samples, analyses, 200)
      }
    )
  },
  rates_clusters = function() {
    from_design <- function(d) {
      covariates <- d[c("area", "x", "N")]
      design <- attr(d, "design")
      pb_interval(
        y ~ x,
        design,
        family = binomial,
        area = area,
        covariates = covariates,
        pop_size = N
      )
    }
    over(population = c("low_score", "top_grade", "low_pay"), function(population) {
      samples <- cluster_samples(rate_populations[[population]]())
      scores_of(samples, list(design = from_design), 100)
    })
  },
  rates_model = function() {
    sizes <- list(
      "5 to 200" = c(5, 10, 20, 50, 200),
      "100 to 200" = c(100, 150, 200, 200, 200),
      "5" = 5,
      "12" = 12,
      "50" = 50
    )
    cases <- data.frame(
      m = rep(c(15, 50), each = 4),
      rate = c(0.02, 0.3, 0.3, 0.3, 0.02, 0.02, 0.3, 0.3),
      sizes = names(sizes)[c(2, 4, 1, 2, 5, 1, 3, 1)]
    )
    over(case = seq_len(nrow(cases)), function(case) {
      draw <- binomial_areas(cases$m[case], cases$rate[case], sizes[[cases$sizes[case]]])
      scores <- mean_over_runs(30000 / cases$m[case], function() {
        areas <- draw()
        run <- function(verb, ...) {
          tails_of(verb(cbind(k, n - k) ~ x, areas, family = binomial, ...), areas$truth)
        }
        rbind(bootstrap = run(pb_interval, B = 400), cox = run(mspe_interval, type = "cox"))
      })
      data.frame(cases[case, ], scores, row.names = NULL)
    })
  },
  benchmarks = function() {
    draw <- binomial_areas(30, 0.2, c(10, 20, 30, 50, 100))
    over(model = names(benchmark_models), function(model) {
      mean_over_runs(600, function() sums_of_survey(benchmark_models[[model]](draw())))
    })
  }
)
