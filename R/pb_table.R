#' A table to publish
#'
#' Puts the direct and the model's standard errors and coefficients of variation (CVs) side by side,
#' and flags each estimate by how reliable it is.
#'
#' @section The flag:
#' The flag compares a row's CV with `cv_limits`. But a CV suits only a quantity that is far from 0,
#' so two kinds of row are judged by their error against another base. That ratio is the
#' table's `base_cv`:
#' * **A difference** is set against the mean of the levels that it compares. A change from 20% to
#'   22% with an `se` of 3 points has a CV of 150%, and a `base_cv` of 3 / 21, or 14%. The flag says
#'   that a change is well measured. Its interval says whether it differs from 0.
#' * **A share under 6.25%** is set against 6.25%, unless you give `cv_limits`. So it is published
#'   if its interval is at most about 5 points wide. Shares are binomial rates, rates under the
#'   logit or the arcsine, and headcounts. A Poisson rate has no natural unit, and keeps its CV.
#'
#' A result's `cv_factor` is its estimate over that base, and 1 for other rows. To judge every row
#' by its own CV, drop that column first.
#'
#' A row with a `doubt` is at best `"use with caution"`: see [survey_checks].
#'
#' @section The direct standard error:
#' * **Area-level models:** the root of `D`, on the original scale. With [estimated()] variances it
#'   is the smoothed one; [augment.pb_fit()] has the raw ones. Means and contrasts use the
#'   covariances in `D`, and get `NA` if `residual` correlates the errors.
#' * **Counts:** Wald's, which is 0 for a rate of 0.
#' * **Units from a survey design:** that of `survey::svyby()`, with the design's weights, strata
#'   and clusters. It is `NA` for an area with one PSU. Among [indicators], this holds for the mean,
#'   headcount, gap and severity. The others resample whole clusters.
#' * **Other units:** that of a mean of independently sampled units, and `NA` for a single one. The
#'   model is not used, as it is by `type = "direct"`.
#'
#' Without a design, a finite population's `pop_size` gives counts and units the correction
#' \eqn{1 - n/N}.
#'
#' They are the result's column `direct_se`, so you may first filter, stack or merge results, or
#' read them from a file. If you rescale `direct`, `estimate` and `se`, rescale it too.
#'
#' @param x A result of [pb_interval()], [mspe_interval()] or [pb_compare()], or a `pb_boot`.
#' @param cv_limits Two increasing numbers: the greatest CVs, as proportions, to publish freely and
#'   to publish with caution. Offices differ, so give your own: they then judge every share
#'   by its own CV.
#' @param geometry `FALSE` leaves out a map's shapes, so that the table can be written to a file.
#' @return `x` as a tibble or an sf object, with `direct_se` beside `direct`, and these columns
#'   added:
#' * `direct_cv` (numeric): `NA` where there is no direct estimate;
#' * `cv` (numeric): `se` over the absolute value of `estimate`. It is 0 for an estimate that is
#'   exact, and otherwise `Inf` for an estimate of 0. A direct estimate of 0 has no CV;
#' * `base_cv` (numeric): the ratio that is flagged, which in most rows is `cv`;
#' * `flag`: an ordered factor, of `"publish"`, `"use with caution"` and `"suppress"`. A row with no
#'   CV is suppressed.
#'
#' `cv_factor` is dropped. The columns do not depend on the rows, so tables can be stacked.
#' @seealso [pb_diagnose()], and `vignette("publishing")`.
#' @examples
#' intervals <- pb_interval(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' published <- pb_table(intervals, cv_limits = c(0.03, 0.05))
#' published
#' table(published$flag)
#' @export
pb_table <- function(x, cv_limits = c(0.2, 0.3), geometry = TRUE) {
  has_own_limits <- !missing(cv_limits)
  check_cv_limits(cv_limits)
  check_flag(geometry, "geometry")
  if (inherits(x, c("pb_boot", "pb_boots"))) {
    x <- pb_interval(x)
  }
  x <- with_direct_column(x)
  check_result(x)
  if (!geometry) {
    x <- without_geometry(x)
  }
  columns <- unclass(x)
  direct_se <- columns$direct_se
  is_direct <- if (is.null(columns[["type"]])) {
    columns$estimate == columns$direct & columns$se == direct_se
  } else {
    columns[["type"]] == "direct"
  }
  cv <- no_nan(columns$se / abs(columns$estimate))
  cv[which(columns$se == 0 & !is_direct)] <- 0
  judged <- no_nan(cv * columns[["cv_factor"]] %||% 1)
  if (has_own_limits) {
    is_level <- rep_len(is_blank(columns[["contrast"]] %||% NA), length(cv))
    judged[is_level] <- cv[is_level]
  }
  grade <- findInterval(judged, cv_limits, left.open = TRUE) + 1
  # Results of earlier versions have no such column.
  doubt <- rep_len(as.character(columns[["doubt"]] %||% NA), length(cv))
  x[["doubt"]] <- doubt <- replace(doubt, is_blank(doubt), "none")
  grade <- pmax(grade, 1 + (doubt != "none"))
  x[["direct_cv"]] <- replace(direct_se / abs(columns$direct), columns$direct %in% 0, NA)
  x[["cv"]] <- cv
  x[["base_cv"]] <- judged
  x[["flag"]] <- ordered(replace(grade, is.na(grade), 3), 1:3, reliability_flags)
  table <- x[table_columns(names(x))]
  class(table) <- setdiff(class(table), c("pb_intervals", "pb_map"))
  attr(table, "direct_se") <- NULL
  without_origin(table)
}

without_geometry <- function(x) {
  columns <- Filter(Negate(is_shapes), as.list(x)[names(x)])
  tibble::new_tibble(columns, nrow = nrow(x))
}

reliability_flags <- c("publish", "use with caution", "suppress")

# Each added column, and the column that it follows.
added_columns <- c(
  direct_se = "direct",
  direct_cv = "direct",
  cv = "se",
  base_cv = "se",
  flag = "se"
)

table_columns <- function(names) {
  kept <- setdiff(names, c("cv_factor", names(added_columns)))
  c(kept, names(added_columns))[order(c(seq_along(kept), match(added_columns, kept)))]
}

check_cv_limits <- function(limits) {
  is_pair <- is.numeric(limits) && length(limits) == 2 && !anyNA(limits)
  if (!is_pair || limits[1] <= 0 || limits[1] > min(1, limits[2])) {
    refuse_argument("cv_limits", limits, "two increasing proportions, such as c(0.2, 0.3)")
  }
}

check_result <- function(x) {
  if (!is.data.frame(x)) {
    refuse_argument("x", x, "a result of pb_interval(), mspe_interval() or pb_compare()")
  }
  taken <- c(intersect(names(added_columns)[-1], names(x)), names(x)[duplicated(names(x))])
  if (length(taken) > 0) {
    stop_pbsae("argument", "{.arg x} already has the column{?s} {.var {taken}}.")
  }
  # A file's column of missing values is read as logical.
  is_numbers <- function(values) is.numeric(values) || all(is.na(values))
  lacking <- setdiff(
    c("direct", "estimate", "se", "direct_se"),
    names(Filter(is_numbers, unclass(x)))
  )
  if (length(lacking) > 0) {
    stop_pbsae("argument", "{.arg x} lacks an interval's numeric column{?s} {.var {lacking}}.")
  }
}
