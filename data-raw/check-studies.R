# The survey's checks of every call, and what an average coverage hides. For studies.R.

# Calls on fresh data from their own model.
true_calls <- local({
  areas <- function(m, A) {
    d <- data.frame(area = 1:m, x = stats::rnorm(m), v = exp(stats::rnorm(m)), n = 10)
    d$y <- d$x + stats::rnorm(m, sd = sqrt(A + d$v))
    d
  }
  units <- function(m, size) {
    d <- data.frame(area = rep(1:m, each = size), psu = rep(1:(4 * m), each = size / 4))
    d$x <- stats::rnorm(nrow(d))
    d$age <- sample(5, nrow(d), replace = TRUE)
    d$w <- 100 * exp(stats::rnorm(4 * m, sd = 0.5))[d$psu]
    d$eta <- d$x / 2 + stats::rnorm(m, sd = 0.5)[d$area]
    d
  }
  cells <- expand.grid(area = 1:30, age = 1:5, x = stats::qnorm(stats::ppoints(8)), N = 1000)
  on_cells <- function(formula, data, ...) {
    mspe_interval(formula, data, newdata = cells, by = "area", pop_size = "N", ...)
  }
  clustered <- function(draw) {
    d <- units(30, 24)
    d$y <- draw(d$eta + stats::rnorm(120, sd = 0.5)[d$psu])
    survey::svydesign(~psu, weights = ~w, data = d)
  }
  normal <- function(eta) stats::rnorm(length(eta), eta)
  binary <- function(eta) stats::rbinom(length(eta), 1, stats::plogis(eta))
  list(
    "15 areas" = function() mspe_interval(y ~ x, areas(15, 1), D = "v"),
    "200 areas, A = 0.1" = function() mspe_interval(y ~ x, areas(200, 0.1), D = "v"),
    "estimated variances" = function() {
      d <- transform(areas(50, 1), v = v * stats::rchisq(50, 9) / 9)
      mspe_interval(y ~ x, d, D = estimated(v, n, trend = ~1))
    },
    "rare counts" = function() {
      d <- data.frame(E = exp(stats::rnorm(100, -1)))
      d$k <- stats::rpois(100, d$E * exp(stats::rnorm(100, sd = 0.7)))
      mspe_interval(k ~ offset(log(E)), d, family = "poisson")
    },
    "counts of units" = function() {
      d <- transform(units(30, 12), y = stats::rpois(360, exp(eta)))
      on_cells(y ~ x + (1 | area), d, family = "poisson")
    },
    "areas by years" = function() {
      d <- transform(areas(160, 1), year = 1:4, area = rep(1:40, each = 4))
      mspe_interval(y ~ x + (1 | area:year), d, D = "v", contrast = sequential ~ year)
    },
    "a poll" = function() {
      d <- transform(units(30, 24), y = binary(eta))
      on_cells(y ~ x + (1 | area) + (1 | age), d, family = "binomial")
    },
    "clustered means" = function() on_cells(y ~ x + (1 | area), clustered(normal)),
    "clustered shares" = function() {
      on_cells(y ~ x + (1 | area), clustered(binary), family = "binomial")
    },
    "poverty rates" = function() {
      census <- transform(units(20, 100), y = exp(normal(eta)))
      pb_interval(
        y ~ x + (1 | area),
        census[1:5 == 1, ],
        newdata = census,
        by = "area",
        transform = "log",
        indicator = c("mean", "headcount"),
        threshold = 0.5,
        B = 16
      )
    }
  )
})

# Whether each area's interval held, in each of many samples.
area_coverage <- function(samples, intervals, runs) {
  rowMeans(sapply(seq_len(runs), function(run) {
    set.seed(run)
    areas <- samples()
    result <- suppressWarnings(suppressMessages(intervals(areas)))
    result$lower <= areas$truth + 1e-9 & areas$truth <= result$upper + 1e-9
  }))
}

check_studies <- list(
  false_alarms = function(runs = 500) {
    over(case = names(true_calls), function(case) {
      set.seed(1)
      is_doubted <- replicate(runs, {
        any(suppressWarnings(suppressMessages(true_calls[[case]]()))$doubt != "none")
      })
      data.frame(runs, doubted = mean(is_doubted))
    })
  },
  overdispersion = function(runs = 100) {
    analyses <- list(
      poisson = function(d) {
        pb_interval(y ~ (1 | area), d, family = "poisson", by = "area", B = 200)
      },
      linear = function(d) pb_interval(y ~ (1 | area), d, by = "area", B = 200)
    )
    over(size = c(0.5, 2), sd = c(0.3, 0.6), n = c(5, 20), function(size, sd, n) {
      samples <- function() {
        areas <- data.frame(area = 1:40, truth = 2 * exp(stats::rnorm(40, sd = sd)))
        units <- data.frame(area = rep(1:40, each = n))
        units$y <- stats::rnbinom(40 * n, mu = areas$truth[units$area], size = size)
        structure(areas, units = units)
      }
      on_units <- lapply(analyses, function(own) function(areas) own(attr(areas, "units")))
      scores_of(samples, on_units, runs)
    })
  },
  each_area = function(runs = 200) {
    means <- function(d) pb_interval(y ~ x, d, D = estimated(v, n, N), B = 200)
    rates <- function(d) {
      counts <- cbind(round(y * n), n - round(y * n)) ~ x
      pb_interval(counts, d, family = binomial, pop_size = N, B = 200)
    }
    populations <- c(mean_populations, rate_populations)
    over(population = names(populations), samples = c("small", "moderate"), function(...) {
      own <- list(...)
      samples <- area_samples(populations[[own$population]](), get(own$samples))
      is_rate <- own$population %in% names(rate_populations)
      covered <- area_coverage(samples, if (is_rate) rates else means, runs)
      data.frame(coverage = mean(covered), under_80 = mean(covered < 0.8), least = min(covered))
    })
  }
)
