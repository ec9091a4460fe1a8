# What summary(), augment() and plot() show of a count model.

# As diagnose(). An area's residual is its predicted effect over that prediction's SD. Rows that
# share an effect have Pearson's residuals.
diagnose_counts <- function(fit, groups) {
  spec <- fit$spec
  targets <- make_targets(spec)
  predicted <- predictions(fit, targets)
  slope <- rate_variance(predicted$estimate, spec)
  trials <- replace(spec$errors$trials, -spec$observed, NA)
  effect <- fit$effects[spec$random[[1]]$index]
  explained <- predicted$prior - predicted$g1
  rows <- list(
    label = id_labels(targets$ids),
    residual = effect / sqrt(replace(explained, explained <= 1e-4 * predicted$prior, NA)),
    shrinkage = predicted$g1 / predicted$prior,
    direct_variance = slope / trials,
    mspe = slope^2 * (predicted$g1 + predicted$g2)
  )
  if (!is.null(groups)) {
    # A group's direct estimate has the precision of all its rows.
    information <- rowsum(trials * slope, groups, na.rm = TRUE)[groups, ]
    rows$direct_variance <- ifelse(information > 0, slope^2 / information, NA)
    rows$label <- groups
    return(lapply(rows, `[`, !duplicated(groups)))
  }
  if (!has_only_own_effects(spec)) {
    rows$residual <- (spec$response - predicted$estimate) / sqrt(rows$direct_variance)
  }
  rows
}
