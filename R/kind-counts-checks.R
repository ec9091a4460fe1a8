# What summaries, plots and checks show of a count model. See fit-residuals.R.

# An area's residual is its predicted effect, in the first term and any of variance C / N, over
# that prediction's SD. Rows that share an effect have Pearson's residuals.
count_residuals <- function(fit, groups = NULL) {
  rows <- effect_residuals(fit, groups)
  if (!is.null(fit$spec$shrunk)) {
    rows$shrinkage <- effect_residuals(with_known_shrunk(fit), groups)$shrinkage
  }
  rows
}

effect_residuals <- function(fit, groups) {
  spec <- fit$spec
  targets <- make_targets(spec)
  predicted <- predictions(fit, targets)
  slope <- family_of(spec)$variance(predicted$estimate)
  trials <- replace(spec$response$trials, -spec$observed, NA)
  is_of_areas <- function(term) is_sized(term) && lies_within(term, spec$random[[1]])
  z <- rows_of_terms(spec, c(1, which(vapply(spec$random, is_of_areas, TRUE))), seq_along(trials))
  effect <- times(z, fit$effects)
  mspe <- slope^2 * (predicted$g1 + predicted$g2)
  is_pooled <- !is.null(groups) & length(all_terms(spec)) > 1
  if (is_pooled) {
    by <- list(group = match(groups, unique(groups)), ids = list(unique(groups)))
    targets$rows$sums$pool <- mean_rows(by, pmax(trials, 1e-200, na.rm = TRUE), NULL)
    # On the scale of the group's first row, as its direct variance is.
    stretch <- slope / times(targets$rows$sums$pool, slope)[by$group]
    mspe <- predictions(fit, targets)$g1[by$group] * stretch^2
  }
  if (is_pooled || !is.null(spec$shrunk)) {
    targets$rows[c("z", "sums")] <- list(replace(z, "width", targets$rows$z$width), NULL)
    zeroed <- function(own) replace(own, "block", list(0 * own$block))
    targets$rows$shrunk <- if (!is.null(spec$shrunk)) lapply(targets$rows$shrunk, zeroed)
    predicted[c("prior", "g1")] <- predictions(fit, targets)[c("prior", "g1")]
  }
  explained <- predicted$prior - predicted$g1
  rows <- list(
    label = id_labels(targets$ids),
    residual = effect / sqrt(replace(explained, explained <= 1e-4 * predicted$prior, NA)),
    shrinkage = predicted$g1 / predicted$prior,
    direct_variance = slope / trials,
    mspe = mspe
  )
  if (!is.null(groups)) {
    # A group's direct estimate has the precision of all its rows.
    information <- rowsum(trials * slope, groups, na.rm = TRUE)[groups, ]
    rows$direct_variance <- ifelse(information > 0, slope^2 / information, NA)
    rows$label <- groups
    return(lapply(rows, `[`, !duplicated(groups)))
  }
  if (!has_only_own_effects(spec) && !has_written_own_effects(spec)) {
    rows$residual <- (spec$response$values - predicted$estimate) / sqrt(rows$direct_variance)
  }
  rows
}

# Whether each row is an area of sized(), or of an intercept beside shrunk terms.
has_written_own_effects <- function(spec) {
  terms <- Filter(Negate(is_sized), spec$random)
  length(terms) == 1 && length(all_terms(spec)) > 1 && is_one_each(terms[[1]], spec)
}

# Near the fit, an area's counts are like one normal estimate of its linear predictor, whose
# variance D is 1 over their information. `slope` takes that Fay-Herriot model to the rate.
compare_rates <- function(engine, fit, layout) {
  spec <- fit$spec
  predicted <- fit$predicted %||%
    analyse(engine, list(fit = fit, targets = layout$targets), "predict")
  rates <- predicted$estimate
  prior <- area_sums(predicted$prior * layout$share, layout)
  trials <- replace(spec$response$trials, -spec$observed, 0)
  weights <- trials * family_of(spec)$variance(rates)
  information <- area_sums(weights, layout)
  # A shrunk column is scaled to a coefficient of variance 1, whose prior is one more row.
  columns <- cbind(spec$x, layout$shrunk$columns)
  priors <- diag(ncol(columns))[seq_len(ncol(columns)) > ncol(spec$x), , drop = FALSE]
  x <- area_sums(columns * weights, layout) / information
  total <- area_sums(trials, layout)
  squared_slope <- (information / total)^2
  shrinkage <- 1 / (1 + prior * information)
  # The coefficients are known from the rows within areas, and from the areas' means.
  within <- if (layout$is_grouped) (columns - x[layout$index, , drop = FALSE]) * sqrt(weights)
  rows <- rbind(priors, within, x * sqrt(information * shrinkage))
  rows[is.na(rows)] <- 0
  leverages <- utils::tail(stats::hat(rows, intercept = FALSE), nrow(x))
  list(
    direct = area_sums(replace(spec$response$y, -spec$observed, 0), layout) / total,
    variance = squared_slope / information,
    estimate = area_sums(rates * layout$share, layout),
    prior = squared_slope * prior,
    g1 = squared_slope * prior * shrinkage,
    g2 = squared_slope * shrinkage * leverages / information
  )
}

# Counts are refitted eight at a time, as replicates are.
refit_count_surveys <- function(engine, fit, y, layout) {
  spec <- fit$spec
  load_engine(engine, spec, with_shrunk_targets(spec, layout$targets))
  arguments <- c(analysis_arguments(list(fit = fit)), list(y = y[spec$observed, , drop = FALSE]))
  refits <- run_task(engine, "refit_surveys", arguments)
  columns <- lapply(refits[c("beta", "estimate", "prior")], matrix, ncol = ncol(y))
  function(run) {
    if (refits$separated[run] || refits$failed[run]) {
      stop_pbsae(if (refits$separated[run]) "unidentifiable" else "convergence", "No refit.")
    }
    spec$response$y <- y[, run]
    own <- lapply(columns, function(values) values[, run])
    rows <- seq_len(row_count(spec))
    list(
      spec = spec,
      coefficients = own$beta,
      predicted = lapply(own[c("estimate", "prior")], `[`, rows),
      shrunk_part = if (!is.null(spec$shrunk)) {
        transforms[[link_of(spec)]]$forward(own$estimate[-rows])
      }
    )
  }
}

# Refits return no effects. So after the rows' own `targets` come as many of their shrunk parts.
with_shrunk_targets <- function(spec, targets) {
  if (is.null(spec$shrunk)) {
    return(targets)
  }
  loadings <- cbind(spec$x, shrunk_matrix(spec))
  z <- random_rows(spec$random, spec$random, seq_len(row_count(spec)))
  z$starts <- c(z$starts, rep(max(z$starts), row_count(spec)))
  doubled <- loaded_targets(spec, rbind(loadings, cbind(0 * spec$x, shrunk_matrix(spec))), z)
  doubled$rows$offset <- c(targets$rows$offset, 0 * targets$rows$offset)
  doubled
}

# `fourth` is the fourth cumulant of a residual times its weight.
count_working_residuals <- function(fit) {
  spec <- fit$spec
  family <- family_of(spec)
  rate <- transforms[[link_of(spec)]]$back(fitted_signal(fit))
  slope <- pmax(family$variance(rate), 1e-300)
  weight <- sampled_trials(spec) * slope
  residual <- (spec$response$values[spec$observed] - rate) / slope
  list(residual = residual, weight = weight, fourth = weight * family$kurtosis(slope))
}
