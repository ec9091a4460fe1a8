# Sets of ranks that hold for all areas at once, from simultaneous intervals for all pairs.

# Rank 1 is the smallest value.
simultaneous_ranks <- function(engine, boot, options) {
  targets <- boot$targets
  if (!is_drawn(boot$fit$spec, targets) && !is_total(targets)) {
    # A transform keeps the areas' order.
    boot$fit$spec <- on_model_scale(boot$fit$spec)
  }
  boot$targets <- pairs_of(targets)
  warn_of_few_replicates(boot, options$level)
  limits <- interval_tables(engine, boot, "equal_tailed", options)[[1]]
  check_finite(limits$lower, limits$upper)

  count <- target_count(targets)
  size <- ranked_count(targets)
  pairs <- lapply(all_pairs(size), function(own) c(outer(own, seq(0, count - 1, by = size), `+`)))
  wins <- tabulate(c(pairs$first[limits$lower > 0], pairs$second[limits$upper < 0]), count)
  losses <- tabulate(c(pairs$first[limits$upper < 0], pairs$second[limits$lower > 0]), count)
  list(lower = 1L + wins, upper = size - losses)
}

check_ranked_pairs <- function(size, targets) {
  tryCatch(check_pairs(size, targets), pbsae_error_too_large = function(error) {
    error$body <- c(error$body, i = "`simultaneous = FALSE` needs no pairs.")
    stop(error)
  })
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
