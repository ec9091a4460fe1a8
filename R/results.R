# Results are tibbles: the targets' identifiers, repeated for each interval, then `columns`.

new_result <- function(targets, columns, class = NULL, ...) {
  count <- length(columns[[1]])
  repeated <- function(values) {
    if (NROW(values) == count) values else take_rows(values, rep_len(seq_len(NROW(values)), count))
  }
  ids <- lapply(targets$ids, repeated)
  clashes <- names(ids) %in% names(columns)
  if (any(clashes)) {
    old <- names(ids)[clashes]
    names(ids)[clashes] <- paste0(old, "_id")
    inform_pbsae(
      "renamed",
      "Results have a column {.var {old}} of their own, so yours is {.var {names(ids)[clashes]}}."
    )
  }
  result <- tibble::new_tibble(c(ids, columns, lapply(targets$geometry, repeated)), nrow = count)
  if (!is.null(targets$geometry)) {
    check_installed("sf", "to keep the geometry")
    result <- sf::st_as_sf(result, sf_column_name = names(targets$geometry))
  }
  # plot() would stop at sf's method, which maps every column. See results-classes.R.
  is_map <- inherits(result, "sf")
  class(result) <- c(if (is_map && !is.null(class)) "pb_map", append(class(result), class, is_map))
  extras <- list(..., contrasts = if (!is.null(class)) described_contrasts(targets, result))
  for (name in names(extras)) {
    attr(result, name) <- extras[[name]]
  }
  result
}

target_count <- function(targets) {
  NROW(targets$ids[[1]])
}

no_nan <- function(values) {
  values[is.nan(values)] <- NA
  values
}

# A direct interval needs a fit only for the errors' variance of units.
shown_methods <- function(intervals, spec) {
  replace(intervals$method, intervals$type == "direct" & !has_units(spec), NA)
}

# `tables` holds the engine's columns for each interval, and `judged` each target's `base`
# from cv_bases() and its `doubts`.
interval_result <- function(fit, targets, intervals, tables, options, boots, judged) {
  spec <- fit$spec
  level <- options$level
  column <- function(name) no_nan(unlist(lapply(tables, `[[`, name), use.names = FALSE))
  each <- function(values) rep(values, each = target_count(targets))
  columns <- lapply(stats::setNames(nm = c("direct", "estimate", "se", "lower", "upper")), column)
  is_direct <- each(intervals$type == "direct")
  absent <- is_direct & is.na(columns$lower)
  columns$se[absent] <- NA
  do.call(check_finite, if (any(absent)) lapply(columns[-1], `[`, !absent) else columns[-1])
  # An analytic variance is lost where the estimate's square overflows.
  check_finite(columns$estimate[each(intervals$type %in% analytic_types) & !absent]^2)
  if (level >= 0.5 && is_curved(spec, targets)) {
    # The mean of a very skewed law lies beyond its limits, as where nearly every census has nobody
    # poor.
    columns$lower <- pmin(columns$lower, columns$estimate)
    columns$upper <- pmax(columns$upper, columns$estimate)
  }
  columns <- in_totals(columns, targets)
  scales <- total_scales(targets)
  columns$level <- rep(level, length(absent))
  columns$type <- each(intervals$type)
  columns$method <- each(shown_methods(intervals, spec))
  columns$mc_se <- column("mc_se") * scales
  columns$cv_factor <- pmin.int(abs(columns$estimate) / judged$base, 1, na.rm = TRUE)
  direct_se <- direct_errors(spec, targets, tables[[1]]$direct_se)
  columns$direct_se <- rep_len(direct_se, length(absent)) * scales
  columns$doubt <- replace(rep_len(judged$doubts, length(absent)), is_direct, "none")
  total <- function(field) if (length(boots) > 0) vapply(boots, `[[`, 0, field)
  result <- new_result(targets, columns, "pb_intervals", B = total("B"), failed = total("failed"))
  with_origin(result, first_origin(fit, targets, options, boots, columns))
}

# A mean of serially correlated errors has none without the fit, so none is published.
direct_errors <- function(spec, targets, of_engine) {
  rows <- targets$rows
  se <- no_nan(of_engine %||% sample_mean_errors(spec, rows))
  if (is.null(of_engine) || is.null(spec$sampling$links)) {
    return(se)
  }
  stages <- list(rows$direct, rows$sums$pool, rows$sums$average, rows$contrast)
  is_sum <- any(vapply(stages, function(stage) any(diff(stage$starts) > 1), TRUE))
  if (is_sum) NA_real_ else se
}

# A share this small is judged as if it were no smaller: a CV of 20% is then 2.5 points either way.
least_share <- 1 / 16

# What `se` is set against where the estimate itself will not do, or else 0. A difference has the
# mean of the `levels` that it compares, and a rare share has `least_share`.
cv_bases <- function(spec, targets, levels) {
  if (is.null(targets$rows$contrast)) {
    return(least_share * share_targets(spec, targets) * total_scales(targets))
  }
  absolute_times(targets$rows$contrast, abs(levels)) / 2
}

# Which targets are proportions.
share_targets <- function(spec, targets) {
  if (is.null(targets$census)) {
    return(link_of(spec) %in% c("logit", "arcsine"))
  }
  kinds <- unname(indicator_kinds(targets$census$indicators[targets$groups$shown]))
  rep(kinds == "headcount", each = target_count(targets) / length(kinds))
}
