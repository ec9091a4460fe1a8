#' The survey's checks of every call
#'
#' The survey has the last word. Every verb compares the model with the sample that it was fitted
#' to, and says so if they disagree grossly. The column `doubt` of [pb_interval()] then gives the
#' cause, and [pb_table()] flags such a row `"use with caution"` at best. It is `"none"` otherwise.
#'
#' @section The doubts:
#' * `"level"`: over the targets that have a sample, the mean of the estimates is far from the mean
#'   of the direct estimates. Both are weighted by `pop_size`. The gap is over 5 standard errors,
#'   and over 25% of the smaller mean. An unweighted sample need not be like its population, so with
#'   `newdata` or a census its gap must be over 100%. Benchmarked estimates are not compared, nor
#'   are Ginis and percentiles. Or large clusters differ from small ones, and that biases a sum of
#'   many areas by more than its standard error. Or, on a log scale, this estimate is over 10 times
#'   the greatest response in the sample. Or it holds unsampled rows of counts, and the sample's own
#'   rows would be over twice their count if they were predicted as those are.
#' * `"precision"`: the variance of the mean residual, from the design's PSUs or else from the rows,
#'   is over 1.5 times the model's. Overdispersed counts do that, and so do clusters that the model
#'   lacks. So do PSUs that cross the areas of an area-level model, which matters for sums, or if
#'   the areas' errors are correlated by over 0.1. Or direct estimates fit too well: their mean
#'   square about the regression is under half their sampling variance. Each test has a p-value
#'   under 0.001. Or some `estimated()` variances of a unit are over 30 times the median one, and
#'   add up to more than all the others, though their estimates are within half a standard error of
#'   the regression. Or, for counts from a design's units, the weights' own noise would make over
#'   half of the areas' fitted variance.
#' * `"newdata"`: `newdata` is unlike the sample. Over 5% of its population is in unsampled
#'   categories of a term that crosses the areas, such as age. Or as much is outside a covariate's
#'   range by half that range. Or a covariate has two other codes, or a tenth of its size. Or a
#'   census has far other means in the same areas, or under half as many units as the sample. Or
#'   its cells have under half the sample's variance of the fixed part within areas.
#' * `"terms"`: `by` or `contrast` combines groups in which the data vary more than the model
#'   allows. The warning names the term to add.
#' * `"benchmark"`: an outside figure is over 5 standard errors from the model's own, or is of
#'   another variable or scale.
#' * `"outlier"`: this area is further from the regression than 3 samples in 1,000 would put any
#'   area, and it is shrunk by more than its standard error. A message names it, and the term that
#'   gives it its own mean.
#'
#' The variables of `many()` and `s()` are compared with `newdata` as fixed covariates are, but each
#' row counts once, whatever its `pop_size`, except in a census of cells.
#'
#' The first three warnings have the class `pbsae_warning_survey`. Errors that are correlated, and
#' a [pb_model()], are checked for their level alone. A call with no doubt can still be wrong: see
#' [pb_diagnose()] for finer checks, and `vignette("publishing")` for the rate of false alarms.
#'
#' @section Small areas that stray further:
#' Where the targets are 10 or more areas with their `pop_size`, the areas' effects are tested for a
#' variance of `A + C / N`. It is the score test of `C = 0`, in which a residual counts for at most
#' 3 standard deviations. A p-value under 0.005 gives a warning of class `pbsae_warning_sized`,
#' which names the `sized()` term to add. It sets no `doubt`.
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
