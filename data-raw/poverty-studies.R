# The studies of poverty indicators and clustered surveys, for studies.R.

all_censuses <- c(censuses, clustered_censuses, large_censuses, held_out_censuses)
all_censuses$workers <- workers_census
clustered <- c(names(clustered_censuses), names(held_out_censuses))
indicators <- c("mean", "headcount", "gap", "median", "gini")

# `restate` may change what the design says of the survey.
poverty_map <- function(by, errors, restate = identity) {
  function(formula, survey, census, line) {
    pb_interval(
      formula,
      restate(survey),
      newdata = census,
      by = !!by,
      transform = "box_cox",
      indicator = indicators,
      threshold = line,
      errors = errors,
      B = 400
    )
  }
}

without_clusters <- function(design) {
  survey::svydesign(~1, weights = ~weight, data = design$variables)
}

by_indicator <- function(scores) {
  data.frame(indicator = colnames(scores), t(scores))
}

# Thirty areas in ten regions, each with 25 clusters of 20 units, and log-normal incomes.
true_census <- function(cluster_sd) {
  census <- data.frame(area = rep(1:30, each = 500), cluster = rep(1:750, each = 20))
  census$region <- 1 + (census$area - 1) %/% 3
  census$x <- stats::rnorm(15000)
  effect <- function(level, sd) stats::rnorm(max(level), sd = sd)[level]
  effects <- effect(census$area, 0.2) + effect(census$region, 0.15)
  effects <- effects + effect(census$cluster, cluster_sd)
  census$y <- exp(3 + 0.3 * census$x + effects + stats::rnorm(15000, sd = 0.5))
  census
}

# Thirty areas in two years, each with 2 to 6 clusters of 8 units that have unequal weights.
true_changes <- function() {
  cells <- expand.grid(area = 1:30, year = 1:2, x = 0)
  cell <- rep(1:60, 8 * rep_len(2:6, 60))
  function() {
    cells$truth <- 0.2 * cells$year + stats::rnorm(30, sd = 0.5) + stats::rnorm(60, sd = 0.3)
    units <- data.frame(cells[cell, 1:2], x = stats::rnorm(length(cell)))
    units$cluster <- (seq_along(cell) + 7) %/% 8
    each_cluster <- function(sd) stats::rnorm(max(units$cluster), sd = sd)[units$cluster]
    units$weight <- 100 * exp(each_cluster(0.4))
    units$y <- cells$truth[cell] + units$x + each_cluster(0.3) + stats::rnorm(length(cell))
    structure(
      data.frame(area = 1:30, truth = cells$truth[31:60] - cells$truth[1:30]),
      design = survey::svydesign(~cluster, weights = ~weight, data = units),
      cells = cells[1:3]
    )
  }
}

poverty_studies <- list(
  poverty_clusters = function(runs = 50) {
    analyses <- list(
      default = poverty_map("area", "empirical"),
      usual = poverty_map("area", "normal", without_clusters)
    )
    over(analysis = names(analyses), census = clustered, function(census, analysis) {
      census <- all_censuses[[census]]()
      by_indicator(indicator_study(census, analyses[[analysis]], runs, draw = cluster_design))
    })
  },
  poverty_real = function(runs = 50) {
    over(errors = c("empirical", "normal"), census = names(all_censuses), function(census, errors) {
      by_indicator(indicator_study(all_censuses[[census]](), poverty_map("area", errors), runs))
    })
  },
  poverty_regions = function(runs = 50) {
    over(census = names(all_censuses), function(census) {
      by_indicator(region_study(all_censuses[[census]](), poverty_map("region", "empirical"), runs))
    })
  },
  poverty_means = function(runs = 50) {
    over(family = c("gaussian", "binomial"), census = clustered, function(census, family) {
      census <- all_censuses[[census]]()
      units <- census$units
      if (family == "binomial") {
        units$y <- as.numeric(units$y < census$line)
      }
      areas <- stats::aggregate(cbind(truth = y) ~ area, units, mean)
      covariates <- units[all.vars(census$formula[[3]])]
      intervals <- function(areas) {
        pb_interval(
          census$formula,
          cluster_design(units),
          family = family,
          newdata = covariates,
          by = "area",
          pop_size = 1,
          B = 200
        )
      }
      t(study(function() areas, intervals, runs))
    })
  },
  poverty_model = function(runs = 400) {
    set.seed(1)
    census <- true_census(0)
    sampled <- rep(1:500, 30) <= rep_len(c(5, 10, 20, 30, 50), 30)[census$area]
    linked <- transform(census, y = ifelse(sampled, y, NA))
    survey <- cluster_design(true_census(0.2))
    cases <- list(
      "unlinked" = list(y ~ x + (1 | area), census[sampled, ], newdata = census),
      "linked" = list(y ~ x + (1 | area), linked),
      "two levels" = list(y ~ x + (1 | region / area), census[sampled, ], newdata = census),
      "clusters" = list(y ~ x + (1 | area), survey, newdata = census[c("area", "x")])
    )
    over(errors = c("empirical", "normal"), case = names(cases), function(case, errors) {
      arguments <- list(
        by = "area",
        transform = "box_cox",
        indicator = c("mean", "headcount", "gap", "gini"),
        threshold = 12,
        errors = errors,
        intervals = "equal_tailed",
        runs = runs,
        B = 200,
        seed = 1
      )
      means_by(do.call(pb_coverage, c(cases[[case]], arguments)), "indicator")
    })
  },
  poverty_changes = function(runs = 300) {
    over(terms = c("(1 | area)", "(1 | area/year)"), function(terms) {
      intervals <- function(areas) {
        pb_interval(
          stats::reformulate(c("x", "factor(year)", terms), "y"),
          attr(areas, "design"),
          newdata = attr(areas, "cells"),
          by = c("area", "year"),
          contrast = sequential ~ year,
          B = 200
        )
      }
      t(study(true_changes(), intervals, runs))
    })
  }
)
