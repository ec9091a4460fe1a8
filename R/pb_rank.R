#' Confidence sets for ranks
#'
#' An area's rank is bounded by the number of areas that are surely above it and surely below it,
#' from simultaneous intervals for every pairwise difference. The sets hold for all areas at once.
#' Under a `transform`, single areas are compared on the model's scale, which has the same order.
#' Several indicators are ranked each on its own, and the sets hold for all of them at once.
#'
#' @inheritParams pb_test
#' @inheritParams pb_interval
#' @param decreasing `FALSE` gives rank 1 to the smallest value, as `rank()` does; `TRUE` gives it
#'   to the largest.
#' @return A tibble with the identifiers, `direct`, `estimate`, `rank` (that of the estimate),
#'   `rank_lower`, `rank_upper`, `level` and `method`.
#' @seealso [autoplot.pb_ranks()].
#' @examples
#' ranks <- pb_rank(api ~ meals, ca_counties,
#'   D = variance, area = county, decreasing = TRUE, seed = 1
#' )
#' ranks[order(ranks$rank), ]
#' @export
pb_rank <- function(x, ..., level = 0.95, decreasing = FALSE, threads = NULL, formula = x) {
  source <- only_source()
  if (has_several(source, arguments_for("pb_boot")(source, ...)[["data"]])) {
    return(for_each_response("pb_rank", source))
  }
  request <- read_request(skip = c("x", "formula"))
  options <- interval_options(list(level = request$level, simultaneous = TRUE))
  decreasing <- request$decreasing
  boot <- checked_boot(check_ranked)(source, ..., threads = threads)
  if (boot$quantiles == "empirical") {
    warn_unused(intersect("quantiles", ...names()), "on ranks, which use simultaneous intervals")
  }
  targets <- ranked_targets(boot$targets)
  count <- target_count(targets)
  differences <- boot
  if (!is_drawn(boot$fit$spec, targets) && !is_total(targets)) {
    # A transform keeps the areas' order.
    differences$fit$spec <- on_model_scale(boot$fit$spec)
  }
  differences$targets <- pairs_of(targets)
  warn_of_few_replicates(differences, options$level)
  engine <- new_engine(threads)
  limits <- interval_tables(engine, differences, "equal_tailed", options)[[1]]
  check_finite(limits$lower, limits$upper)
  areas <- interval_tables(engine, list(fit = boot$fit, targets = targets), "cox", options)[[1]]
  areas <- in_totals(areas[c("direct", "estimate")], targets)

  size <- count %/% indicator_count(targets)
  pairs <- lapply(all_pairs(size), function(own) c(outer(own, seq(0, count - 1, by = size), `+`)))
  above <- tabulate(c(pairs$first[limits$lower > 0], pairs$second[limits$upper < 0]), count)
  below <- tabulate(c(pairs$first[limits$upper < 0], pairs$second[limits$lower > 0]), count)
  lower <- 1L + if (decreasing) below else above
  upper <- as.integer(size) - if (decreasing) above else below
  estimates <- matrix(if (decreasing) -areas$estimate else areas$estimate, size)
  rank <- c(apply(estimates, 2, rank, ties.method = "min"))
  areas$direct <- no_nan(areas$direct)
  ranks <- list(rank = rank, rank_lower = pmin(lower, rank), rank_upper = pmax(upper, rank))
  settings <- list(level = options$level, method = boot$fit$method)
  new_result(targets, c(areas, ranks, lapply(settings, rep, count)), "pb_ranks")
}

check_ranked <- function(spec, targets) {
  if (identical(targets$contrast, "given")) {
    stop_pbsae(
      "contrast",
      "Ranks are of areas or groups, not of contrasts that are given as weights.",
      i = "Leave out {.arg contrast}, or give a formula such as {.code sequential ~ year}."
    )
  }
  check_pairs(target_count(ranked_targets(targets)) / indicator_count(targets), targets)
}

# Ranks come from pairs, so `contrast = "pairwise"` says nothing new.
ranked_targets <- function(targets) {
  if (identical(targets$contrast, "pairwise")) without_contrast(targets) else targets
}

# The targets may be contrasts themselves, whose weights have any totals' sizes already.
pairs_of <- function(targets) {
  own <- targets$rows$contrast
  if (is.null(own)) {
    return(with_contrast(targets, "pairwise", named = FALSE))
  }
  if (is_across_categories(targets)) {
    targets$categories <- NULL
  }
  targets$signal_ids <- targets$arguments$total <- NULL
  pairs <- with_contrast(targets, "pairwise", named = FALSE)
  pairs$rows$contrast <- row_product(pairs$rows$contrast, written_out(own))
  pairs
}
