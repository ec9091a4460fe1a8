# Repeated samples from the populations of populations.R, and scores against their true values.

# Sample sizes for each fifth of the areas, from the smallest to the largest.
small <- c(2, 3, 5, 10, 20)
moderate <- c(10, 15, 25, 50, 100)

sample_sizes <- function(N, sizes) {
  pmin(pmax(2, N %/% 4), sizes[ceiling(5 * rank(N, ties.method = "first") / length(N))])
}

draw_rows <- function(area, sizes) {
  rows <- split(seq_along(area), area)
  unlist(Map(function(i, n) i[sample.int(length(i), n)], rows, sample_sizes(lengths(rows), sizes)))
}

area_table <- function(units) {
  each <- function(values, f) as.vector(tapply(values, units$area, f))
  data.frame(
    area = levels(units$area),
    x = each(units$x, mean),
    N = each(units$y, length),
    truth = each(units$y, mean)
  )
}

# Simple random samples within areas. Each call gives the table that a survey would publish: the
# direct estimate `y`, its estimated variance `v`, and `n`. `true_v` is for comparison only.
area_samples <- function(units, sizes) {
  areas <- area_table(units)
  areas$n <- sample_sizes(areas$N, sizes)
  factor <- 1 / areas$n - 1 / areas$N
  areas$true_v <- factor * as.vector(tapply(units$y, units$area, stats::var))
  function() {
    drawn <- units[draw_rows(units$area, sizes), ]
    areas$y <- as.vector(tapply(drawn$y, drawn$area, mean))
    areas$v <- factor * as.vector(tapply(drawn$y, drawn$area, stats::var))
    areas
  }
}

# One cluster in six, then up to eight units in each, so some areas get one cluster or none.
# Each call gives the areas, with the survey design as the attribute `design`.
cluster_samples <- function(units) {
  areas <- area_table(units)
  clusters <- split(seq_len(nrow(units)), units$cluster)
  function() {
    chosen <- sample(clusters, length(clusters) %/% 6)
    rows <- lapply(chosen, function(i) i[sample.int(length(i), min(8, length(i)))])
    drawn <- units[unlist(rows), c("area", "cluster", "y")]
    drawn$weight <- rep(
      length(clusters) / length(chosen) * lengths(chosen) / lengths(rows),
      lengths(rows)
    )
    structure(areas, design = survey::svydesign(~cluster, weights = ~weight, data = drawn))
  }
}

# The interval score is the length, plus 40 times any miss: lower is better, and it cannot be gamed.
score <- function(result, truth) {
  stopifnot(nrow(result) == length(truth))
  miss <- pmax(result$lower - truth, truth - result$upper, 0)
  length <- result$upper - result$lower
  c(coverage = mean(miss <= 1e-9), length = mean(length), score = mean(length + 40 * miss))
}

# `intervals` takes a sample's table of areas, and returns a result with its rows or its `area`
# column.
study <- function(samples, intervals, runs = 100, seed = 1) {
  rowMeans(sapply(seed * runs + seq_len(runs), function(run) {
    set.seed(run)
    areas <- samples()
    result <- suppressWarnings(suppressMessages(intervals(areas)))
    if ("area" %in% names(result)) {
      result <- result[match(areas$area, result$area), ]
    }
    score(result, areas$truth)
  }))
}

true_indicators <- function(y, line) {
  ranks <- 2 * seq_along(y) - 1 - length(y)
  c(
    mean = mean(y),
    headcount = mean(y < line),
    gap = mean(pmax(1 - y / line, 0)),
    median = stats::median(y),
    gini = sum(ranks * sort(y)) / length(y) / sum(y)
  )
}

# One cluster in six, then up to twelve units in each, as a survey design. No census has the
# clusters.
cluster_design <- function(units) {
  clusters <- split(seq_len(nrow(units)), paste(units$area, units$cluster))
  chosen <- sample(clusters, length(clusters) %/% 6)
  rows <- lapply(chosen, function(i) i[sample.int(length(i), min(12, length(i)))])
  drawn <- units[unlist(rows), ]
  drawn$cluster <- rep(seq_along(rows), lengths(rows))
  drawn$weight <- rep(
    length(clusters) / length(chosen) * lengths(chosen) / lengths(rows),
    lengths(rows)
  )
  survey::svydesign(~cluster, weights = ~weight, data = drawn)
}
simple_sample <- function(units) units[draw_rows(units$area, moderate), ]

# `intervals(formula, survey, census, line)` returns a result with the columns `area` and
# `indicator`.
indicator_study <- function(census, intervals, runs = 30, seed = 1, draw = simple_sample) {
  units <- census$units
  truth <- t(sapply(split(units$y, units$area), true_indicators, census$line))
  scores <- lapply(seed * runs + seq_len(runs), function(run) {
    set.seed(run)
    survey <- draw(units)
    covariates <- units[all.vars(census$formula[[3]])]
    result <- suppressWarnings(suppressMessages(intervals(
      census$formula,
      survey,
      covariates,
      census$line
    )))
    sapply(colnames(truth), function(name) {
      rows <- result[result$indicator == name, ]
      score(rows[match(rownames(truth), rows$area), ], truth[, name])
    })
  })
  Reduce(`+`, scores) / runs
}

# The same for four large regions, from a weighted design. The census has `region`, and so must the
# result.
region_study <- function(census, intervals, runs = 30, seed = 1) {
  units <- transform(census$units, region = as.integer(area) %% 4)
  truth <- t(sapply(split(units$y, units$region), true_indicators, census$line))
  Reduce(
    `+`,
    lapply(seed * runs + seq_len(runs), function(run) {
      set.seed(run)
      drawn <- simple_sample(units)
      drawn$weight <- as.vector((table(units$area) / table(drawn$area))[drawn$area])
      design <- survey::svydesign(~1, strata = ~area, weights = ~weight, data = drawn)
      covariates <- units[c(all.vars(census$formula[[3]]), "region")]
      result <- suppressWarnings(suppressMessages(intervals(
        census$formula,
        design,
        covariates,
        census$line
      )))
      sapply(colnames(truth), function(name) {
        rows <- result[result$indicator == name, ]
        score(rows[match(rownames(truth), rows$region), ], truth[, name])
      })
    })
  ) /
    runs
}

# Each call gives the rows with `k` successes in a simple random sample of `n`.
count_samples <- function(rows, sizes) {
  rows$n <- sample_sizes(rows$N, sizes)
  function() transform(rows, k = stats::rhyper(length(n), K, N - K, n))
}

# `boot` takes a sample of several years' rows, and returns a pb_boot with a target for each row.
# Scores the levels, and each area's change from the first year to the last.
change_study <- function(samples, boot, runs = 20, seed = 1) {
  Reduce(
    `+`,
    lapply(seed * runs + seq_len(runs), function(run) {
      set.seed(run)
      rows <- samples()
      change <- outer(rows$area, unique(rows$area), "==") *
        ((rows$year == max(rows$year)) - (rows$year == min(rows$year)))
      suppressWarnings(suppressMessages({
        kept <- boot(rows)
        cbind(
          level = score(pb_interval(kept), rows$truth),
          change = score(pb_interval(kept, contrast = change), c(rows$truth %*% change))
        )
      }))
    })
  ) /
    runs
}

# A national poll of `n` from 59,810 people, for study(). Each call gives the states, with the
# attribute `cells`: `k` of `n` respondents agree, among the `N` people of each state, sex, age,
# education and ethnicity.
poll_samples <- function(n) {
  cells <- transform(reference("data/poll"), area = state)
  states <- data.frame(area = sort(unique(cells$area)))
  states$truth <- (rowsum(cells$yes, cells$area) / rowsum(cells$N, cells$area))[states$area, 1]
  function() {
    cells$n <- tabulate(sample(rep(seq_len(nrow(cells)), cells$N), n), nrow(cells))
    cells$k <- stats::rhyper(nrow(cells), cells$yes, cells$N - cells$yes, cells$n)
    structure(states, cells = cells[names(cells) != "yes"])
  }
}
