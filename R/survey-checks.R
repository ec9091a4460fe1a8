#' The survey's checks of every call
#'
#' Every call compares the model with the sample that it was fitted to, and warns if they disagree
#' strongly. The column `doubt` of [pb_interval()] then names the check that failed, and
#' [pb_table()] never flags such a row `"publish"`. If no check fails, `doubt` is `"none"`.
#'
#' A call with no doubt can still be wrong: see [pb_diagnose()] for finer checks, and
#' `vignette("publishing")` for the rate of false alarms. Models with correlated errors, and a
#' [pb_model()], are checked only for their level. The warnings for `"level"`, `"precision"` and
#' `"newdata"` have the class `pbsae_warning_survey`.
#'
#' @section Doubts about the level:
#' `doubt` is `"level"` if the estimates seem biased, in any of these ways.
#' * **The overall mean.** Over the targets that have a sample, the mean of the estimates is
#'   compared with the mean of the direct estimates, both weighted by `pop_size`. The check fails if
#'   they differ by over 5 standard errors, and by over 25% of the smaller mean. An unweighted
#'   sample need not be representative, so with `newdata` or a census that limit is 100%.
#'   Benchmarked estimates, Gini coefficients and percentiles are not compared.
#' * **Informative cluster sizes.** The clusters' mean residuals depend on their sizes, and the
#'   resulting bias is greater than a target's standard error. This matters for sums of many areas.
#' * **An extreme estimate.** In a model on the log scale, this row's estimate is over 10 times the
#'   greatest response in the sample.
#' * **Unsampled rows in a model for counts.** The sampled rows are predicted as if they were
#'   unsampled. If that gives over twice their observed number of events, the estimates of unsampled
#'   rows are probably too high as well. Targets that include such rows get the doubt.
#'
#' @section Doubts about the precision:
#' `doubt` is `"precision"` if the model's variances seem wrong, in any of these ways. The first
#' three also need a p-value under 0.001.
#' * **Too much variation.** The variance of the mean residual is estimated from the design's
#'   primary sampling units (PSUs), or else from the rows. It is over 1.5 times the variance that
#'   the model gives. The usual causes are overdispersed counts, and clusters that the model lacks.
#' * **PSUs that cross areas.** An area-level model takes the areas' sampling errors as independent.
#'   The check fails if the design's variance of the overall mean is over 1.5 times the variance
#'   under independence. It applies if the targets are sums of areas, or if the mean correlation
#'   between the areas' errors is over 0.1.
#' * **Too good a fit.** The mean of \eqn{(y - x'\beta)^2 / D} over the direct estimates is under
#'   0.5, where it should be 1 or more.
#' * **A few huge variances distort the smoothing.** With [estimated()], some areas' variances
#'   between units are over 30 times the median, and add up to more than those of all other areas.
#'   Yet their direct estimates are within half a standard error of the regression, so a few extreme
#'   units are not the likely cause.
#' * **Very unequal weights.** For counts from the units of a design, the sampling variance that the
#'   unequal weights add is over half of the fitted variance between areas. The model mistakes the
#'   one for the other, and shrinks too little.
#'
#' @section Doubts about `newdata`:
#' `doubt` is `"newdata"` if `newdata` does not look like the population that was sampled.
#' * Over 5% of its population is in categories that the sample lacks, for a term that crosses the
#'   areas, such as age group.
#' * Over 5% of its population is far outside the sample's range of a covariate: by more than half
#'   the width of that range.
#' * A covariate with two values is coded differently, as 0 and 1 in one table but 1 and 2 in the
#'   other.
#' * A covariate seems to be in other units: all its values in `newdata` are under a tenth of its
#'   mean in the sample.
#' * In the same areas, a covariate's mean in a census is far from its mean in the sample.
#' * A census has under half as many units as the sample has in the same areas.
#' * In a census of cells, the variance of \eqn{x'\beta} within areas is under half of that in the
#'   sample. This happens when the cells hold the means of their units' covariates.
#'
#' The variables of `many()` and `s()` are compared in the same way as fixed covariates. But for
#' them each row of `newdata` counts once, whatever its `pop_size`, except in a census of cells.
#'
#' @section Other doubts:
#' * `"terms"`: `by` or `contrast` uses groups between which the data vary more than the model
#'   allows. For example, changes are asked for each area, but the model has no `(1 | area:year)`.
#'   The warning names the term to add.
#' * `"benchmark"`: a figure from outside the survey is over 5 standard errors from the model's
#'   estimate of it, or seems to be for another variable or on another scale.
#' * `"outlier"`: this area's standardised residual is beyond the Bonferroni bound for a test of all
#'   areas at the level 0.003. Also, shrinkage moves its estimate by more than that estimate's
#'   standard error. A message names the area, and the term that would give it a mean of its own.
#'
#' @section Small areas that stray further:
#' If the targets are 10 or more areas and have a `pop_size`, pbsae tests whether the area effects
#' have the variance `A + C / N`, so that small areas lie further from the regression. It is the
#' score test of `C = 0`, with the residuals winsorised at 3 standard deviations. A p-value under
#' 0.005 gives a warning of class `pbsae_warning_sized`, which names the `sized()` term to add. This
#' test does not change `doubt`.
#' @examples
#' # Counts that vary far more than a Poisson model allows
#' set.seed(1)
#' visits <- data.frame(area = rep(1:20, each = 15), count = rnbinom(300, mu = 2, size = 0.5))
#' poisson <- mspe_interval(count ~ (1 | area), visits, family = poisson, by = area)
#' table(poisson$doubt, pb_table(poisson)$flag)
#'
#' # A linear model estimates their variance
#' table(pb_interval(count ~ (1 | area), visits, by = area)$doubt)
#' @name survey_checks
NULL

# A disagreement is gross if it is both beyond chance and large.
gross <- list(
  # The chance of a false alarm in a test of variances, and among all the areas in one of outliers.
  chance = 0.001,
  outlier = 0.003,
  # Standard errors between two overall levels, and their distance as a share of the smaller.
  errors = 5,
  share = 0.25,
  # The same share, where an unweighted sample need not be like its population.
  unweighted_share = 1,
  # An estimate over the greatest response in the sample.
  beyond = 10,
  # The sample's count as unsampled rows are predicted, over its real count.
  inflation = 2,
  # One area's estimated variance of a unit, over the median area's.
  variance = 30,
  # The survey's variance over the model's, and the direct estimates' spread over their errors'.
  excess = 1.5,
  shortfall = 0.5,
  # The mean correlation of the areas' errors, from which single areas' intervals suffer.
  correlation = 0.1
)

# Each target's `doubt`. `levels` is the engine's table of the targets before any contrast.
survey_doubts <- function(fit, targets, request, levels) {
  warn_of_search(fit)
  doubts <- rep("none", target_count(targets))
  if (identical(targets$arguments$target$value, "fixed")) {
    return(doubts)
  }
  # Those of many units take long, and plain units seldom need them.
  delayedAssign("rows", sample_residuals(fit))
  doubts[outlying_targets(fit, targets, rows)] <- "outlier"
  warn_of_sizes(fit, targets, rows)
  # A `pb_boot` has spoken of its own benchmark already.
  told <- if (is.null(request$benchmark)) function(x) suppressMessages(suppressWarnings(x)) else c
  found <- c(
    if (told(warn_of_figures(fit, targets))) "benchmark",
    if (warn_of_splits(fit, targets, request, rows)) "terms",
    targets$doubt,
    if (warn_of_cluster_sizes(fit$spec, targets, rows)) "level",
    if (warn_of_pulled_trend(fit) || warn_of_noisy_weights(fit)) "precision",
    if (warn_of_precision(fit$spec, rows) || warn_of_shared_errors(fit$spec, targets)) "precision"
  )
  doubts[seq_along(doubts)[length(found) > 0]] <- found[1]
  is_beyond <- warn_of_extremes(fit, targets, levels)
  doubts[if (is.null(targets$contrast)) is_beyond else any(is_beyond)] <- "level"
  is_far <- warn_of_levels(level_gaps(fit$spec, targets, levels))
  replace(doubts, rep(is_far, each = length(doubts) / length(is_far)), "level")
}

# For a verb that has no targets, or simulates them.
warn_of_fit <- function(fit) {
  spec <- fit$spec
  delayedAssign("rows", sample_residuals(fit))
  if (has_direct_rows(spec) && spec$response$transform == "none") {
    direct <- spec$response$y[spec$observed]
    gap <- level_gap(direct, direct - rows$residual, 1, gross$share, sqrt(1 / rows$weight))
    warn_of_levels(list(gap))
  }
  warn_of_pulled_trend(fit) || warn_of_precision(spec, rows) || warn_of_shared_errors(spec, NULL)
}

# The levels of the targets before any contrast. A verb may have a `table` of them already.
target_levels <- function(engine, fit, targets, table = NULL) {
  if (!is.null(table) && is.null(targets$rows$contrast)) {
    return(table)
  }
  levels <- list(fit = fit, targets = without_contrast(targets))
  options <- interval_options()
  options$with_direct_se <- !has_sample_means(fit$spec, targets)
  interval_tables(engine, levels, "cox", options)[[1]]
}

# For each indicator, what level_gap() gives, or NULL if its estimates need not add up to the
# survey's: where they meet a benchmark, or are no means, or stand for no population.
level_gaps <- function(spec, targets, levels) {
  is_census <- !is.null(targets$census)
  is_reweighted <- is_census || (!is.null(targets$newdata) && !has_only_own_effects(spec))
  if (!is.null(targets$rows$sums$benchmark) || (is_reweighted && is.null(targets$sizes))) {
    return(list(NULL))
  }
  is_unweighted <- is_reweighted & is.null(spec$sampling$design)
  share <- if (is_unweighted) gross$unweighted_share else gross$share
  count <- length(levels$direct)
  sizes <- targets$sizes %||% spec$response$trials
  sizes <- if (length(sizes) == count) sizes else rep(1, count)
  # A design's errors take long, and are seldom needed.
  delayedAssign("errors", direct_errors(spec, without_contrast(targets), levels$direct_se))
  of_rows <- function(at) {
    level_gap(levels$direct[at], levels$estimate[at], sizes[at], share, rep_len(errors, count)[at])
  }
  if (!is_census) {
    return(list(of_rows(seq_len(count))))
  }
  kinds <- indicator_kinds(targets$census$indicators[targets$groups$shown])
  rows <- split(seq_len(count), rep(seq_along(kinds), each = count / length(kinds)))
  Map(function(kind, at) if (kind %in% additive_indicators) of_rows(at), kinds, rows)
}

# The mean `estimate` and the mean `direct` one where there are both, and whether they differ
# grossly. Only a large gap has the direct mean's `se`.
level_gap <- function(direct, estimate, sizes, share, errors) {
  used <- which(is.finite(direct + estimate + sizes))
  weights <- rep_len(sizes, length(direct))[used]
  if (sum(weights) == 0) {
    return(NULL)
  }
  mean_of <- function(values) sum(weights * values[used]) / sum(weights)
  gap <- list(direct = mean_of(direct), estimate = mean_of(estimate), is_gross = FALSE)
  distance <- abs(gap$estimate - gap$direct)
  if (distance > share * min(mean_of(abs(direct)), mean_of(abs(estimate)))) {
    # A single unit, or a rate of 0, has no error of its own.
    squares <- ifelse(is.finite(errors) & errors > 0, errors^2, (direct - gap$direct)^2)
    gap$se <- sqrt(sum(weights^2 * squares[used])) / sum(weights)
    # A sample with too few events also shows too small a variance.
    growth <- if (min(direct[used]) >= 0) max(1, gap$estimate / gap$direct) else 1
    gap$is_gross <- isTRUE(gap$se > 0 && distance > gross$errors * gap$se * sqrt(growth))
  }
  gap
}

describe_level <- function(gap) {
  sprintf(
    "the estimates average %s, and the direct estimates %s, with a standard error of %s",
    signif(gap$estimate, 3),
    signif(gap$direct, 3),
    signif(gap$se, 2)
  )
}

# Whether each of the `gaps` is gross.
warn_of_levels <- function(gaps) {
  is_far <- vapply(gaps, function(gap) isTRUE(gap$is_gross), TRUE)
  for (at in which(is_far)) {
    of <- if (length(gaps) > 1) paste0(" of \"", names(gaps)[at], "\"") else ""
    warn_pbsae(
      "survey",
      "The model's overall level{of} is far from the survey's own.",
      x = "Where there is a sample, {describe_level(gaps[[at]])}.",
      i = "Check the scale or the family, the variances, and that {.arg newdata} is the \\
      population that was sampled."
    )
  }
  is_far
}

# The predictor counts a large cluster for less than its share. Where sizes go with the response,
# all areas are then off alike, which spoils the sums of many. Returns whether it warned.
warn_of_cluster_sizes <- function(spec, targets, rows) {
  weighting <- spec$sampling$weighting
  is_free <- is.null(targets$rows$sums$benchmark) && !isTRUE(targets$census$is_checked)
  if (!is_free || !any(vapply(spec$random[weighting$clusters], is_implicit, TRUE))) {
    return(FALSE)
  }
  cluster <- spec$random[[weighting$clusters]]$index[spec$observed]
  area <- joint_index(lapply(spec$random[weighting$areas], `[[`, "index"))[spec$observed]
  sums <- lapply(residual_sums(rows, cluster), `[`, unique(cluster))
  bias <- sum(sums$sum) / sum(sums$total)
  se <- sqrt(sum(sums$variance) * target_count(without_contrast(targets))) / sum(sums$total)
  logs <- log(c(rowsum(rows$survey * sampled_trials(spec) %||% 1, cluster, reorder = FALSE)))
  size <- logs - stats::ave(logs, area[!duplicated(cluster)])
  score <- sum(size * sums$sum / sums$total) / sqrt(sum(size^2 * sums$variance / sums$total^2))
  warn_if(
    isTRUE(abs(bias) > se && 2 * stats::pnorm(-abs(score)) < gross$chance),
    "survey",
    "Large clusters differ from small ones, and the model counts them for too little.",
    x = "On the model's scale, the sample is {signif(abs(bias), 2)} \\
    {if (bias > 0) 'above' else 'below'} the model, where a target has an error of about \\
    {signif(se, 2)}.",
    i = "Give the survey's own {.fn svymean} or {.fn svyby} figures as {.arg benchmark}."
  )
}
