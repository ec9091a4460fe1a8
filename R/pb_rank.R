#' Confidence sets for ranks, and the chance of being among the highest
#'
#' Gives each area's rank, with a set of ranks that holds its true rank. With `top`, it also gives
#' the probability that the area is among those with the highest true values. Each response,
#' category and indicator is ranked on its own.
#'
#' @section Two kinds of set:
#' With `simultaneous = TRUE`, the probability is at least `level` that the sets of all areas hold
#' their true ranks together. Use these sets to publish a league table. They come from simultaneous
#' intervals for all the differences between two areas. If the intervals put 3 of 20 areas below an
#' area and 5 above it, its ranks are 4 to 15. Under a `transform`, single areas are compared on the
#' model's scale, which has the same order. The sets hold together for all the indicators or
#' categories of a response. With many areas they are wide, and their cost grows as the square of
#' the number of areas.
#'
#' With `simultaneous = FALSE`, each set holds its own area's true rank with probability `level`.
#' So at 95%, about 1 area in 20 is outside its set. These sets are much narrower, and thousands of
#' areas take seconds. Each replicate gives one joint draw of all the areas' true values, from the
#' predictive distribution that [pb_interval()] uses. The areas are ranked in each draw. At 95%, an
#' area's set runs from the 2.5% to the 97.5% quantile of its `B` ranks. Areas that tie in a draw
#' each take all the ranks of the tie.
#'
#' A set of either kind is widened, if need be, to include the rank of the estimate.
#'
#' @section The highest areas:
#' `p_top` is the share of the joint draws in which the area is among the \eqn{k} **highest**
#' values. It does not depend on `decreasing` or `simultaneous`. Its Monte Carlo standard error is
#' \eqn{\sqrt{p (1 - p) / B}}, which is at most 0.016 with 1,000 replicates.
#'
#' Areas can tie, as when several have no poor household. They then share the places that are left:
#' if 4 areas tie for the last place, each counts 1/4. So `p_top` always adds up to \eqn{k}.
#'
#' The sum of `p_top` over any areas is the number of them that is expected to be truly among the
#' \eqn{k} highest. It is greatest if you select the areas with the greatest `p_top`, and the
#' printout gives it for the \eqn{k} such areas. If you print some of the rows, it gives the sum for
#' those rows. It gives none for a table that has other rows, or whose `estimate` or `p_top` has
#' changed.
#'
#' For the chance of being among the \eqn{k} **lowest** of \eqn{m} areas, as with incomes, ask for
#' `top = m - k` and take `1 - p_top`.
#'
#' @inheritParams pb_test
#' @inheritParams pb_interval
#' @param level The probability that a set holds the true rank: a number between 0 and 1.
#' @param decreasing `FALSE` gives rank 1 to the smallest value, as `rank()` does; `TRUE` gives it
#'   to the largest.
#' @param simultaneous `TRUE` for sets that hold for all areas at once, or `FALSE` for sets that
#'   hold for each area on its own.
#' @param top `NULL`, or the number \eqn{k} of highest areas that `p_top` is about. A whole number
#'   is a count, so `top = 1` means the one highest area. A number between 0 and 1 is a share of the
#'   \eqn{m} areas: \eqn{k} is `round(top * m)`, and at least 1.
#' @return A tibble with the identifiers, `direct`, `estimate`, `rank` (that of the estimate),
#'   `rank_lower`, `rank_upper`, `level` and `method`. With `top`, it also has `p_top`.
#' @seealso [autoplot.pb_ranks()], and `vignette("comparing")`.
#' @examples
#' boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' ranks <- pb_rank(boot, decreasing = TRUE)
#' ranks[order(ranks$rank), ]
#'
#' # Which counties are among the ten highest?
#' own <- pb_rank(boot, decreasing = TRUE, simultaneous = FALSE, top = 10)
#' own[order(-own$p_top), ]
#' @export
pb_rank <- function(
  x,
  ...,
  level = 0.95,
  decreasing = FALSE,
  simultaneous = TRUE,
  top = NULL,
  threads = NULL,
  formula = x
) {
  source <- only_source()
  if (has_several(source, arguments_for("pb_boot")(source, ...)[["data"]])) {
    # A mistake in `top` is said once, and not for each response.
    top <- if (!is.null(top)) check_top(top)
    result <- for_each_response("pb_rank", source)
    return(with_selection(result, top))
  }
  request <- read_request(skip = c("x", "formula"))
  check <- function(spec, targets) check_ranked(targets, request)
  boot <- checked_boot(check)(source, ..., threads = threads)
  if (boot$quantiles == "empirical") {
    warn_unused(intersect("quantiles", ...names()), "on ranks")
  }
  targets <- boot$targets <- ranked_targets(boot$targets)
  engine <- new_engine(threads)
  options <- interval_options(list(level = request$level, simultaneous = TRUE))
  areas <- interval_tables(engine, list(fit = boot$fit, targets = targets), "cox", options)[[1]]
  areas <- in_totals(areas[c("direct", "estimate")], targets)
  areas$direct <- no_nan(areas$direct)

  drawn <- if (!request$simultaneous || !is.null(request$top)) {
    drawn_ranks(boot, areas$estimate, request)
  }
  sets <- if (request$simultaneous) simultaneous_ranks(engine, boot, options) else drawn
  columns <- c(areas, rank_columns(areas$estimate, sets, ranked_count(targets), request$decreasing))
  settings <- list(level = request$level, method = boot$fit$method)
  columns <- c(columns, lapply(settings, rep, target_count(targets)))
  columns$p_top <- drawn$p_top
  with_selection(new_result(targets, columns, "pb_ranks"), request$top)
}

# The `sets` count from the smallest value.
rank_columns <- function(estimates, sets, size, decreasing) {
  if (decreasing) {
    estimates <- -estimates
    sets <- list(lower = size + 1L - sets$upper, upper = size + 1L - sets$lower)
  }
  rank <- c(apply(matrix(estimates, size), 2, rank, ties.method = "min"))
  list(rank = rank, rank_lower = pmin(sets$lower, rank), rank_upper = pmax(sets$upper, rank))
}

check_ranked <- function(targets, request) {
  if (identical(targets$contrast, "given")) {
    stop_pbsae(
      "contrast",
      "Ranks are of areas or groups, not of contrasts that are given as weights.",
      i = "Leave out {.arg contrast}, or give a formula such as {.code sequential ~ year}."
    )
  }
  size <- ranked_count(ranked_targets(targets))
  if (size < 2) {
    stop_pbsae("contrast", "Ranks need at least two targets.")
  }
  if (isTRUE(request$top > size)) {
    refuse_argument("top", request$top, paste("at most the", format_count(size), "ranked targets"))
  }
  if (request$simultaneous) {
    check_ranked_pairs(size, targets)
  }
}

# Ranks compare all the areas, so `contrast = "pairwise"` says nothing new.
ranked_targets <- function(targets) {
  if (identical(targets$contrast, "pairwise")) without_contrast(targets) else targets
}

# How many targets are ranked together: those of one indicator or category.
ranked_count <- function(targets) {
  as.integer(target_count(targets) %/% indicator_count(targets))
}
