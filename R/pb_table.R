#' A table to publish
#'
#' Puts the direct and the model's standard errors and coefficients of variation (CVs) side by side,
#' and flags each estimate by how reliable it is.
#'
#' @section The flag:
#' The CV is `se / abs(estimate)`. With the default `cv_limits`, a row is flagged `"publish"` if its
#' CV is at most 20%, `"use with caution"` if it is at most 30%, and otherwise `"suppress"`.
#'
#' An estimate near 0 has a large CV, however precise it is. So for two kinds of row, `se` is
#' divided by another number, called the base. The flag uses this ratio, the column `base_cv`:
#' * **For a difference,** the base is the mean of the two values that it compares. A change from
#'   20% to 22% with an `se` of 3 points has a CV of 3 / 2, or 150%. Its `base_cv` is 3 / 21, or
#'   14%. The flag says whether a change is precisely measured. Its interval says whether it differs
#'   from 0.
#' * **For a share under 6.25%,** the base is 0.0625, unless you give `cv_limits`. A share of 2%
#'   with an `se` of 1 point has a CV of 50%, and a `base_cv` of 1 / 6.25, or 16%. So a rare share
#'   is published if its `se` is at most 1.25 points, which is a 95% interval about 5 points wide.
#'   Shares are binomial rates, rates under the logit or the arcsine transform, and headcounts. A
#'   Poisson rate depends on the unit of its exposure, so it is always judged by its CV.
#'
#' The result's column `cv_factor` is `abs(estimate) / base`, at most 1, so that `base_cv` is
#' `cv * cv_factor`. It is 1 in all other rows. To judge every row by its own CV, drop that column
#' before you call `pb_table()`.
#'
#' A row whose `doubt` is not `"none"` is never flagged `"publish"`, because the sample contradicts
#' its estimate: see [survey_checks].
#'
#' @section The direct standard error:
#' * **Area-level models:** `sqrt(D)`, on the original scale. With [estimated()] variances, `D` is
#'   the smoothed variance; [augment.pb_fit()] has the raw ones. For means of areas and for
#'   contrasts, any covariances in `D` are used. Such a mean or contrast gets `NA` if the errors are
#'   correlated through `residual`.
#' * **Counts:** Wald's standard error, such as \eqn{\sqrt{p (1 - p) / n}}{sqrt(p (1 - p) / n)} for
#'   a binomial rate \eqn{p}. It is 0 for a rate of 0.
#' * **Units from a survey design:** the standard error of `survey::svyby()`, with the design's
#'   weights, strata and clusters. It is `NA` for an area with one primary sampling unit (PSU).
#'   Among [indicators], this holds for the mean, headcount, gap and severity. For the others, such
#'   as the Gini coefficient, it comes from a bootstrap of the PSUs.
#' * **Other units:** \eqn{s / \sqrt{n}}{s / sqrt(n)}, where \eqn{s} is the standard deviation of
#'   the area's \eqn{n} sampled units. It is `NA` if \eqn{n} is 1. The `se` of
#'   `mspe_interval(type = "direct")` differs, since it uses the model's residual variance.
#'
#' For counts and units with no design, a `pop_size` \eqn{N} that makes the target a finite
#' population multiplies the variance by the finite population correction \eqn{1 - n/N}.
#'
#' These standard errors are the result's column `direct_se`. So you may filter, stack or merge
#' results before you call `pb_table()`, or read them from a file. If you rescale `direct`,
#' `estimate` and `se`, as from proportions to percentages, rescale `direct_se` too.
#'
#' @param x A result of [pb_interval()], [mspe_interval()] or [pb_compare()], or a `pb_boot`.
#' @param cv_limits Two increasing numbers: the greatest CVs, as proportions, to publish freely and
#'   to publish with caution. Give your office's own. If you give them, a share under 6.25% is
#'   judged by its own CV, like any other row.
#' @param geometry `FALSE` leaves out a map's shapes, so that the table can be written to a file.
#' @return `x` as a tibble or an sf object, with `direct_se` beside `direct`, and these columns
#'   added:
#' * `direct_cv` (numeric): `NA` where there is no direct estimate;
#' * `cv` (numeric): `se` over the absolute value of `estimate`. It is 0 for a model's estimate
#'   whose `se` is 0, and otherwise `Inf` for an estimate of 0. A direct estimate of 0 gets `NA`;
#' * `base_cv` (numeric): the ratio that decides the flag. In most rows it equals `cv`;
#' * `flag`: an ordered factor, of `"publish"`, `"use with caution"` and `"suppress"`. A row with no
#'   CV is suppressed.
#'
#' `cv_factor` is dropped. All tables get the same added columns, so they can be stacked.
#' @seealso [pb_diagnose()], [pb_report()], and `vignette("publishing")`.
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
