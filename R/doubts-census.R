# A census that is valid, but probably does not belong with its survey. See doubts-data.R.

# Covariates are compared in this many evenly spaced units of the census.
compared_rows <- 20000

# "newdata" if the census differs grossly from the survey. Its rows may be `units` of a population.
census_doubt <- function(spec, census, term, are_units) {
  runs <- census$runs
  warn_of_renamed_areas(spec, runs, is_population = TRUE, is_census = TRUE)
  rows <- spaced_rows(census, compared_rows)
  theirs <- census_matrix(spec, census, rows)
  cells <- spec$random[[term]]$index[spec$observed]
  runs$sizes <- unit_counts(census, census$run, length(runs$kept))
  listed <- sum_by(runs$sizes, runs$indices[[term]], max(cells, runs$indices[[term]]))
  their_cells <- runs$indices[[term]][census$run[rows]]
  labels <- c(NA, attr(spec$recipe$terms, "term.labels"))[attr(theirs, "assign") + 1]
  is_doubted <- (are_units && warn_of_small_census(listed, tabulate(cells, length(listed)))) ||
    warn_of_other_means(spec, list(spec$x, theirs), list(cells, their_cells), labels)
  differs <- function(own, theirs) {
    warn_of_other_means(spec, list(own, theirs), list(cells, their_cells), colnames(own)) ||
      (are_units && warn_of_other_values(spec, own, theirs, 0 * rows + 1, runs))
  }
  doubt <- if (is_doubted) {
    "newdata"
  } else if (are_units) {
    population_doubt(spec, runs, theirs, 0 * rows + 1)
  }
  doubt %||% shrunk_doubt(spec, census$shrunk, rows, differs)
}

# `x` and `areas` have the data's and then the census's. A column with no label is not compared.
warn_of_other_means <- function(spec, x, areas, labels) {
  theirs <- x[[2]]
  cells <- areas[[1]]
  their_cells <- areas[[2]]
  # A survey may favour some areas, and a census may list only some, so each area is compared with
  # itself where that can be done.
  if (sum(cells %in% their_cells) < least_residuals) {
    return(FALSE)
  }
  units <- spec$observed[cells %in% their_cells]
  own <- x[[1]][units, , drop = FALSE]
  means <- rowsum(theirs, their_cells) / c(table(their_cells))
  weights <- spec$sampling$survey[units] %||% rep(1, length(units))
  weights <- weights / sum(weights)
  matched <- means[match(cells[cells %in% their_cells], sort(unique(their_cells))), , drop = FALSE]
  both <- cbind(colSums(weights * own), colSums(weights * matched))
  far <- which(differs_grossly(own, theirs, both[, 1], both[, 2], weights) & !is.na(labels))
  labels <- unique(labels[far])
  shown <- signif(both[far[1], ], 3)
  warn_if(
    length(far) > 0,
    c("census", "survey"),
    "{.var {labels}} differ{?s/} grossly between the survey and the census.",
    x = "In the same areas, {.var {colnames(own)[far[1]]}} averages {shown[1]} in {.arg data} \\
    and {shown[2]} in {.arg newdata}.",
    i = "Check that both tables use the same units, codes and definitions."
  )
}

# Cells that have their units' mean covariates, and not their own, hide how the units differ. Within
# areas, x'beta then loses variance. That is gross if it is over half, over a twentieth of the
# response's, and over 3 standard errors.
warn_of_averaged_cells <- function(spec, census, term) {
  rows <- spaced_rows(census, compared_rows)
  theirs <- census_matrix(spec, census, rows)
  areas <- list(
    spec$random[[term]]$index[spec$observed],
    census$runs$indices[[term]][census$run[rows]]
  )
  df <- vapply(areas, function(area) sum(duplicated(area)), 0)
  if (min(df) < least_residuals + ncol(theirs)) {
    return(FALSE)
  }
  deviations <- function(x, area) {
    area <- match(area, unique(area))
    x - (rowsum(x, area) / tabulate(area))[area, , drop = FALSE]
  }
  x <- spec$x[spec$observed, , drop = FALSE]
  varies <- colSums(x != x[match(areas[[1]], areas[[1]]), , drop = FALSE]) > 0
  y <- deviations(cbind(engine_response(spec)), areas[[1]])
  fit <- stats::lm.fit(deviations(x[, varies, drop = FALSE], areas[[1]]), c(y))
  beta <- replace(fit$coefficients, is.na(fit$coefficients), 0)
  signals <- deviations(theirs[, varies, drop = FALSE] %*% as.numeric(beta), areas[[2]])
  variances <- c(sum(fit$fitted.values^2), sum(signals^2)) / df
  se <- stats::sd(fit$fitted.values^2) * sqrt(length(y)) / df[1]
  warn_if(
    variances[1] - variances[2] > max(variances[1] / 2, sum(y^2) / df[1] / 20, 3 * se),
    c("census", "survey"),
    "Within areas, the fixed part has only {round(100 * variances[2] / variances[1])}% as much \\
    variance in the census as in the survey.",
    x = "A row's {.arg pop_size} units all get its covariates. If those are means, the simulated \\
    units are too alike, and the estimates are biased.",
    i = "Give a row for each combination of covariates, or fit the model to the cells' means, as \\
    the census has them."
  )
}

# By half a standard deviation or a factor of 3, and by 5 standard errors.
differs_grossly <- function(own, theirs, own_means, their_means, weights) {
  sds <- cbind(apply(own, 2, stats::sd), apply(theirs, 2, stats::sd))
  distance <- abs(own_means - their_means)
  se <- pmax(sds[, 1], sds[, 2]) * sqrt(sum(weights^2) + 1 / nrow(theirs))
  is_multiple <- pmax(abs(own_means), abs(their_means)) > 3 * pmin(abs(own_means), abs(their_means))
  is_positive <- colSums(own < 0) == 0
  se > 0 &
    distance > 5 * se &
    (distance > 0.5 * pmin(sds[, 1], sds[, 2]) | is_multiple & is_positive)
}

warn_of_threshold <- function(threshold, spec) {
  incomes <- range(spec$response$values[spec$observed])
  is_beyond <- c(max(threshold$values) <= incomes[1], min(threshold$values) > incomes[2])
  side <- c("below", "above")[is_beyond]
  if (length(side) > 0) {
    warn_pbsae(
      "data",
      "{threshold$what} is {side} every value of {.var {spec$response$name}} in the survey.",
      i = "Give it in the response's units. For a model on another scale, use {.arg transform}."
    )
  }
}

# With no `newdata`, rows with no response may be a census's others, or a survey's refusals.
warn_of_no_census <- function(spec, group) {
  share <- length(spec$observed) / row_count(spec)
  complete <- sum(tabulate(group[spec$observed], max(group)) == tabulate(group))
  if (share > 0.5 || complete > 0.1 * max(group)) {
    warn_pbsae(
      "census",
      "With no {.arg newdata}, {.arg data} is taken as the whole census. {round(100 * share)}% \\
      of it is observed, with every unit of {complete} group{?s}.",
      i = "If it is a survey, give the census as {.arg newdata}. If it is the census, say so \\
      with {.code pop_size = 1}."
    )
  }
}

report_role <- function(spec, is_census) {
  share <- round(100 * length(spec$observed) / row_count(spec))
  inform_pbsae(
    "census",
    if (is_census) {
      c(
        "{.arg data} is taken as a census, of which {share}% is sampled.",
        i = "Say so with {.code pop_size = 1}. If it is a survey, leave out its rows with no \\
        response."
      )
    } else {
      c(
        "{.arg data} is taken as a survey, in which {100 - share}% did not respond.",
        i = "If it is a census, say so with {.code pop_size = 1}."
      )
    }
  )
}
