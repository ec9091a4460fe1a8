# The checks of pb_diagnose(). `measure` takes what compare_areas() returns, and gives the
# `statistic` to show and a `pivot` to rank. A pivot is large if the model is wrong, and its law
# depends little on the parameters. `obstacle` gives a reason why the check does not apply, or NULL.

area_checks <- function(remedy) {
  list(
    goodness_of_fit = fit_check(),
    regression = regression_check(),
    overlap = overlap_check(),
    calibration = calibration_check(),
    linearity = linearity_check(),
    normality = normality_check(identity, "areas", remedy),
    outliers = outlier_check(identity, "area"),
    variance_by_size = size_check(),
    influence = influence_check(),
    moran = moran_check()
  )
}

unit_checks <- function() {
  units <- function(areas) areas$units
  list(
    unit_normality = normality_check(units, "units", " or another scale"),
    unit_outliers = outlier_check(units, "row"),
    unit_variance = unit_variance_check()
  )
}

least_areas <- 4

# `passed` and `doubtful` are sentences. Code in their braces sees what the measure has `found`, and
# the `areas`.
new_check <- function(measure, passed, doubtful, obstacle = NULL, of = identity, ...) {
  home <- parent.frame()
  as_wording <- function(text) {
    function(found, areas) {
      cli::pluralize(text, .envir = list2env(list(found = found, areas = areas), parent = home))
    }
  }
  is_short <- function(areas) length(of(areas)$residual) < least_areas
  list(
    measure = function(areas) if (is_short(areas)) list(pivot = NA_real_) else measure(of(areas)),
    passed = as_wording(passed),
    doubtful = as_wording(doubtful),
    obstacle = function(areas) {
      if (is_short(areas)) {
        paste("fewer than", least_areas, "areas have a residual")
      } else if (!is.null(obstacle)) {
        obstacle(areas)
      }
    },
    ...
  )
}

is_flat <- function(values) {
  diff(range(values)) <= 1e-9 * max(abs(values))
}

correlation_of <- function(a, b) {
  a <- a - mean(a)
  b <- b - mean(b)
  sum(a * b) / sqrt(sum(a^2) * sum(b^2))
}

# The areas or rows whose `values` reach `bound`, worst first.
name_extremes <- function(values, bound, labels, noun) {
  labels <- labels[order(-values)][seq_len(max(1, sum(values > bound)))]
  name_rows(stats::setNames(list(labels), noun), TRUE)
}

# Under the model the statistic's mean is not the number of areas, but the sum of these weights.
fit_check <- function() {
  new_check(
    function(areas) {
      weights <- areas$gap_variance / (areas$variance + areas$mspe)
      statistic <- sum(weights * areas$residual^2)
      list(statistic = statistic, pivot = statistic / sum(weights))
    },
    "the estimates are as close to the direct ones as they should be.",
    "the estimates are too far from the direct ones. Small samples' variances may be understated.",
    needs_unequal_variances = TRUE
  )
}

# An area's gap and its estimate have the covariance g1, which lifts a true model's slope above 1.
regression_check <- function() {
  new_check(
    function(areas) {
      centred <- areas$estimate - mean(areas$estimate)
      product <- sum(areas$gap * centred)
      squares <- sum(centred^2)
      list(
        statistic = 1 + product / squares,
        expected = 1 + sum(areas$drawn) / squares,
        pivot = (product - sum(areas$drawn)) / sqrt(sum(areas$gap_variance * centred^2))
      )
    },
    "shrinkage alone gives a slope of about {sprintf('%.2f', found$expected)}.",
    "shrinkage alone gives a slope of about {sprintf('%.2f', found$expected)}. The estimates are \\
    spread too {if (found$pivot > 0) 'little' else 'much'}.",
    function(areas) if (is_flat(areas$estimate)) "the estimates are all the same",
    needs_unequal_variances = TRUE,
    is_two_sided = TRUE
  )
}

# Intervals of z sqrt(a^2 + b^2) / (a + b) times the errors a and b miss each other just when the
# gap exceeds z sqrt(a^2 + b^2). Most surveys have no such area, so the worst gap breaks ties.
overlap_check <- function() {
  new_check(
    function(areas) {
      scores <- abs(areas$gap) / sqrt(areas$variance + areas$mspe) / stats::qnorm(0.975)
      pivot <- sum(scores > 1) + max(scores) / (1 + max(scores))
      list(statistic = mean(scores <= 1), pivot = pivot, scores = scores)
    },
    "the direct intervals and the model's overlap as well as they should.",
    "the intervals \\
    {if (found$statistic < 1) 'do not overlap' else 'overlap less than they should'} in \\
    {name_extremes(found$scores, 1, areas$label, 'area')}. Check the data and the variances there."
  )
}

calibration_check <- function() {
  measure <- function(areas) {
    weight <- areas$weight
    sums <- rowsum(
      weight * cbind(areas$mean_gap, weight * areas$mean_variance, areas$direct_mean),
      areas$region
    )
    squares <- ifelse(sums[, 2] > 0, sums[, 1]^2 / sums[, 2], 0)
    worst <- which.max(squares)
    list(
      statistic = unname(-sums[worst, 1] / abs(sums[worst, 3])),
      pivot = sum(squares),
      region = areas$layout$region_labels[as.integer(rownames(sums)[worst])]
    )
  }
  gap <- function(found) {
    amount <- if (is.finite(found$statistic)) paste0(signif(100 * abs(found$statistic), 2), "% ")
    paste0(
      if (is.null(found$region)) "overall" else paste("in the worst region,", some(found$region)),
      ", the model's mean is ",
      amount,
      if (isTRUE(found$statistic < 0)) "below" else "above",
      " the direct one"
    )
  }
  new_check(
    measure,
    "{gap(found)}, which chance explains.",
    "{gap(found)}. Add a covariate for that, or use `benchmark`.",
    if_constant = "the fit makes these means agree. Give other regions as `by`, or `pop_size`"
  )
}

linearity_check <- function() {
  new_check(
    function(areas) {
      # An area's residual is its distance from the regression, in units of `spread`.
      spread <- areas$variance / sqrt(areas$gap_variance)
      line <- areas$synthetic - mean(areas$synthetic)
      curve <- stats::.lm.fit(cbind(1, line) / spread, line^2 / spread)$residuals
      statistic <- correlation_of(areas$residual, curve)
      list(statistic = statistic, pivot = abs(statistic))
    },
    "the residuals show no curve.",
    "the residuals curve about the regression. Try a squared term, or another scale.",
    function(areas) {
      x <- areas$layout$x[areas$layout$weight > 0, , drop = FALSE]
      line <- if (is.null(areas$layout$shrunk)) x %*% sin(seq_len(ncol(x))) else areas$synthetic
      patterns <- sum(!duplicated(signif(line, 10)))
      if (patterns <= max(2, ncol(x))) "the covariates leave no room for a curve"
    }
  )
}

normality_check <- function(of, noun, remedy) {
  shape <- function(areas, name) sprintf("%.1f", normality_of(of(areas)$residual, noun)[[name]])
  new_check(
    function(rows) {
      scores <- stats::qnorm(stats::ppoints(length(rows$residual), 3 / 8))
      statistic <- correlation_of(sort.int(rows$residual, method = "quick"), scores)^2
      list(statistic = statistic, pivot = 1 - statistic)
    },
    "the {noun}' residuals have the shape that the model gives them.",
    "the {noun}' residuals have skewness {shape(areas, 'skewness')} and excess kurtosis \\
    {shape(areas, 'kurtosis')}. Try other covariates{remedy}.",
    of = of
  )
}

outlier_check <- function(of, noun) {
  beyond <- function(rows, bound) name_extremes(abs(rows$residual), bound, rows$label, noun)
  new_check(
    function(rows) list(statistic = max(abs(rows$residual)), pivot = max(abs(rows$residual))),
    "no {noun} is further out than chance allows.",
    "the model does not fit {beyond(of(areas), found$bound)}. Check the data there.",
    of = of
  )
}

spread_against <- function(residuals, sizes) {
  statistic <- correlation_of(abs(residuals), sizes)
  list(statistic = statistic, pivot = statistic)
}

size_check <- function() {
  new_check(
    function(areas) spread_against(areas$residual, rank(areas$size)),
    "small and large areas fit equally well.",
    "{if (found$statistic < 0) 'small' else 'large'} areas vary more than the model says, so \\
    their intervals may be too short.",
    function(areas) if (is_flat(areas$size)) "the areas have one size. Give `pop_size`",
    is_two_sided = TRUE
  )
}

unit_variance_check <- function() {
  new_check(
    function(units) spread_against(units$residual, units$fitted),
    "the units' spread does not depend on their fitted values.",
    "the units' spread {if (found$statistic < 0) 'falls' else 'rises'} with their fitted values. \\
    Try another scale, or `weights`.",
    function(areas) if (is_flat(areas$units$fitted)) "the fitted values are all the same",
    of = function(areas) areas$units,
    is_two_sided = TRUE
  )
}

# Cook's distance is r^2 h / (p (1 - h)), at the fitted variances. The leverage h is g2 over the
# gap's variance with known coefficients, so h / (1 - h) is g2 over its actual variance.
influence_check <- function() {
  new_check(
    function(areas) {
      distances <- areas$residual^2 * areas$g2 / areas$gap_variance / areas$coefficients
      list(statistic = max(distances), pivot = max(distances), distances = distances)
    },
    "{name_extremes(found$distances, Inf, areas$label, 'area')} moves the coefficients most, and \\
    no more than its covariates explain.",
    "the coefficients depend heavily on \\
    {name_extremes(found$distances, found$bound, areas$label, 'area')}. Check the data there.",
    function(areas) if (areas$coefficients == 0) "the model has no coefficients"
  )
}

# Areas in one place, as at several times, give it the standardised sum of their residuals.
moran_check <- function() {
  sampled_links <- function(areas) {
    links <- areas$layout$links
    counts <- tabulate(areas$place, links$count)
    c(links, list(counts = counts, total = sum(links$x[counts[links$i] * counts[links$j] > 0])))
  }
  new_check(
    function(areas) {
      links <- sampled_links(areas)
      used <- links$counts > 0
      z <- sum_by(areas$residual, areas$place, links$count) / sqrt(pmax(links$counts, 1))
      z <- (z - mean(z[used])) * used
      statistic <- sum(used) / links$total * sum(links$x * z[links$i] * z[links$j]) / sum(z^2)
      list(statistic = statistic, pivot = statistic)
    },
    "neighbours' residuals are no more alike than others'.",
    "neighbours' residuals are alike. Try a bym2() term, or a covariate that they share.",
    function(areas) {
      if (is.null(areas$layout$links)) {
        "give the areas' neighbours as `W`"
      } else if (sampled_links(areas)$total == 0) {
        "no two sampled areas are neighbours"
      }
    }
  )
}
