# Counts with several random terms, for studies.R. Surveys are drawn here in plain R.

# A square lattice's `pairs`, and a function that `draw`s BYM2 effects on it.
lattice_map <- function(rows, columns) {
  W <- as.matrix(stats::dist(expand.grid(seq_len(rows), seq_len(columns)))) == 1
  spectrum <- eigen(diag(rowSums(W)) - W, symmetric = TRUE)
  root <- t(t(spectrum$vectors) / sqrt(abs(spectrum$values)))[, -nrow(W)]
  root <- root / exp(mean(log(rowSums(root^2))) / 2)
  draw <- function(sd, share) {
    spatial <- drop(root %*% stats::rnorm(ncol(root)))
    sd * (sqrt(1 - share) * stats::rnorm(nrow(W)) + sqrt(share) * spatial)
  }
  list(pairs = which(W, arr.ind = TRUE), draw = draw)
}

# Each case makes a function that draws a survey. That gives, for each kind of target, its
# intervals beside their `truth`.
true_map <- function(rows, columns, events) {
  map <- lattice_map(rows, columns)
  areas <- data.frame(id = seq_len(rows * columns), x = stats::rnorm(rows * columns))
  areas$E <- events * exp(stats::rnorm(nrow(areas), -0.25, 0.5))
  function() {
    truth <- exp(0.3 * areas$x + map$draw(0.5, 0.7))
    areas$k <- stats::rpois(nrow(areas), areas$E * truth)
    formula <- k ~ x + offset(log(E)) + bym2(1 | id, map$pairs)
    boot <- pb_boot(formula, areas, family = "poisson", B = 200)
    list(levels = cbind(pb_interval(boot), truth, failed = boot$failed))
  }
}

true_poll <- function(n) {
  cells <- expand.grid(male = 0:1, age = 1:6, educ = 5:1, eth = 1:4, state = 1:50)
  cells$region <- cells$state %% 5
  cells$share <- proportions(exp(stats::rnorm(50, sd = 0.8))[cells$state] / cells$eth^2)
  sds <- c(state = 0.25, region = 0.2, age = 0.25, educ = 0.3, eth = 0.4)
  formula <- cbind(k, n - k) ~ male +
    (1 | state) +
    (1 | region) +
    (1 | age) +
    (1 | educ) +
    (1 | eth)
  function() {
    effects <- Map(function(level, sd) stats::rnorm(51, sd = sd)[level + 1], cells[names(sds)], sds)
    rate <- stats::plogis(-0.3 + 0.3 * cells$male + Reduce(`+`, effects))
    cells$n <- drop(stats::rmultinom(1, n, cells$share))
    cells$k <- stats::rbinom(nrow(cells), cells$n, rate)
    truth <- drop(rowsum(rate * cells$share, cells$state) / rowsum(cells$share, cells$state))
    boot <- pb_boot(formula, cells, family = "binomial", by = "state", pop_size = "share", B = 200)
    list(states = cbind(pb_interval(boot), truth, failed = boot$failed))
  }
}

true_years <- function(n) {
  rows <- expand.grid(area = 1:50, year = 1:5, n = n)
  formula <- cbind(k, n - k) ~ factor(year) + (1 | area) + ar1(0 + year | area)
  change <- outer(rows$area, 1:50, "==") * ((rows$year == 5) - (rows$year == 4))
  function() {
    series <- t(replicate(50, stats::arima.sim(list(ar = 0.6), 5, sd = 0.3)))
    truth <- stats::plogis(-1 + 0.1 * rows$year + stats::rnorm(50, sd = 0.4) + c(series))
    rows$k <- stats::rbinom(250, n, truth)
    boot <- pb_boot(formula, rows, family = "binomial", B = 200)
    changes <- pb_interval(boot, contrast = change)
    list(
      levels = cbind(pb_interval(boot), truth, failed = boot$failed),
      changes = cbind(changes, truth = drop(truth %*% change), failed = boot$failed)
    )
  }
}

# Random parts of variance 1, for counts that are mostly zero: their `rows`, `terms` and a `draw`.
rare_terms <- list(
  bym2 = function() {
    map <- lattice_map(10, 10)
    list(
      rows = data.frame(area = 1:100),
      terms = ~ bym2(1 | area, map$pairs),
      draw = function() map$draw(1, 0.5)
    )
  },
  nested = function() {
    rows <- expand.grid(area = 1:50, year = 1:4)
    draw <- function() stats::rnorm(50, sd = sqrt(0.8)) + stats::rnorm(200, sd = sqrt(0.2))
    list(rows = rows, terms = ~ (1 | area) + (1 | area:year), draw = draw)
  },
  ar1 = function() {
    draw <- function() c(t(replicate(40, stats::arima.sim(list(ar = 0.8), 5, sd = 0.6))))
    list(rows = expand.grid(area = 1:40, year = 1:5), terms = ~ ar1(0 + year | area), draw = draw)
  }
)

# A row has 50 trials, and exp(`level`) events at an effect of 0. A survey has one event or more.
rare_survey <- function(part, family, level, sd) {
  rows <- transform(part$rows, n = 50, k = 0)
  while (sum(rows$k) == 0) {
    truth <- get(family)()$linkinv(level - log(50) + sd * part$draw())
    rows$k <- switch(
      family,
      poisson = stats::rpois(nrow(rows), 50 * truth),
      binomial = stats::rbinom(nrow(rows), 50, truth)
    )
  }
  fixed <- list(poisson = k ~ offset(log(n)) + ., binomial = cbind(k, n - k) ~ .)[[family]]
  boot <- pb_boot(stats::update(part$terms, fixed), rows, family = family, B = 200)
  # A population so large that its share is the rate.
  total <- pb_interval(boot, by = 1, pop_size = 5e7, total = TRUE)
  each <- pb_interval(boot)
  c(
    count = sum(rows$k),
    ratio = total$estimate / 1e6 / sum(rows$k),
    below = 5e7 * sum(truth) < total$lower,
    above = 5e7 * sum(truth) > total$upper,
    length = (total$upper - total$lower) / 1e6 / (2 * 1.96 * sqrt(sum(rows$k))),
    rows_below = mean(truth < each$lower),
    rows_above = mean(truth > each$upper),
    failed = boot$failed / 200
  )
}

true_cases <- list(
  "56 areas, 2 events each" = function() true_map(7, 8, 2),
  "56 areas, 30 events each" = function() true_map(7, 8, 30),
  "500 areas, 2 events each" = function() true_map(20, 25, 2),
  "500 areas, 30 events each" = function() true_map(20, 25, 30),
  "a poll of 3,000, five terms" = function() true_poll(3000),
  "50 areas, five years" = function() true_years(50)
)

term_studies <- list(
  terms_model = function(runs = 200) {
    over(case = names(true_cases), function(case) {
      set.seed(1)
      draw <- true_cases[[case]]()
      surveys <- replicate(runs, suppressWarnings(draw()), simplify = FALSE)
      over(target = names(surveys[[1]]), function(target) {
        with(do.call(rbind, lapply(surveys, `[[`, target)), {
          data.frame(
            below = mean(truth < lower),
            above = mean(truth > upper),
            failed = mean(failed) / 200
          )
        })
      })
    })
  },
  terms_rare = function(runs = 200) {
    families <- c("poisson", "binomial")
    grid <- list(level = c(-2, -4), sd = c(1.5, 3), family = families, terms = names(rare_terms))
    case <- function(level, sd, family, terms) {
      set.seed(1)
      part <- rare_terms[[terms]]()
      surveys <- replicate(runs, suppressWarnings(rare_survey(part, family, level, sd)))
      medians <- c("count", "ratio", "length")
      data.frame(
        t(apply(surveys[medians, ], 1, stats::median)),
        near = mean(abs(surveys["ratio", ] - 1) <= 0.25),
        t(rowMeans(surveys[setdiff(rownames(surveys), medians), ]))
      )
    }
    do.call(over, c(case, grid))
  },
  terms_years = function(runs = 20) {
    over(region = names(regions), terms = c("rows", "area", "bym2"), function(region, terms) {
      votes <- elections(regions[[region]], seq(2008, 2020, 4))
      random <- c(
        rows = "",
        area = "+ (1 | area)",
        bym2 = "+ bym2(1 | area, votes$W) + (1 | area:year)"
      )
      formula <- stats::as.formula(paste("cbind(k, n - k) ~ factor(year) * x", random[[terms]]))
      boot <- function(rows) pb_boot(formula, rows, family = "binomial", pop_size = "N", B = 400)
      scores <- change_study(count_samples(votes$rows, moderate), boot, runs)
      data.frame(target = colnames(scores), t(scores))
    })
  },
  terms_counties = function(runs = 5) {
    votes <- elections()
    formulas <- list(
      rows = cbind(k, n - k) ~ x + z,
      bym2 = cbind(k, n - k) ~ x + z + bym2(1 | area, votes$W)
    )
    over(samples = c("small", "moderate"), terms = names(formulas), function(samples, terms) {
      intervals <- function(rows) {
        pb_interval(formulas[[terms]], rows, family = "binomial", pop_size = "N", B = 200)
      }
      t(study(count_samples(votes$rows, get(samples)), intervals, runs))
    })
  },
  terms_poll = function(runs = 40) {
    formulas <- list(
      state = cbind(k, n - k) ~ male + repvote + eth + age + educ + (1 | area),
      five = cbind(k, n - k) ~ male +
        repvote +
        (1 | area) +
        (1 | region) +
        (1 | eth) +
        (1 | age) +
        (1 | educ)
    )
    over(n = c(1500, 5000), terms = names(formulas), function(n, terms) {
      intervals <- function(states) {
        cells <- attr(states, "cells")
        pb_interval(
          formulas[[terms]],
          cells,
          family = "binomial",
          by = "area",
          pop_size = "N",
          B = 200
        )
      }
      t(study(poll_samples(n), intervals, runs))
    })
  }
)
