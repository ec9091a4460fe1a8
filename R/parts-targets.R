# The targets of a product of parts. Each part is drawn for the same areas: the rows, or groups of
# them. An area's `values` are its estimate and then its draws. The engine is `given` the products,
# category after category, and makes their averages and contrasts.

# `spec` has the fitted `parts`, and the `plan` of their replicates.
combined_targets <- function(spec, request) {
  shown <- sprintf("`family = \"%s\"`", spec$response$family)
  refuse_given(request, census_arguments, shown)
  layout <- part_layout(spec, request)
  parts <- draw_parts(spec, request, layout)
  if (!is.null(layout$benchmark)) {
    parts <- benchmark_parts(spec, parts, layout)
  }
  products <- multiply_parts(spec, parts)
  field <- function(name) unlist(lapply(products, `[[`, name), use.names = FALSE)
  values <- do.call(rbind, lapply(products, `[[`, "values"))
  is_counted <- layout$is_finite && is.null(layout$benchmark) && !is.null(spec$response$chain)
  steps <- if (is_counted) 1 / pmax(layout$totals, 1) else 0
  given <- list(
    estimates = values[, 1],
    draws = t(values[, -1, drop = FALSE]),
    direct = field("direct"),
    variances = field("variances"),
    steps = rep_len(steps, nrow(values)),
    doubts = field("doubts")
  )
  targets <- layout_targets(layout, given, spec$response$categories)
  targets$newdata <- layout$request$newdata
  used <- lengths(layout[c("by", "size")]) > 0
  targets$arguments <- kept_arguments(layout$request, layout$base, used, layout$benchmark)
  targets
}

# The rows of the targets, with their `weights` and each one's `area`. Rows of units are drawn by
# `groups`, and those of an area-level model one by one.
part_layout <- function(spec, request) {
  first <- spec$parts[[1]]$spec
  check_target(first, request, kind_of(first))
  request <- with_joined_covariates(request, first)
  base <- target_base(without_lacking_terms(first, request), request, request$target %||% "signal")
  by <- read_by(request$by, base)
  size <- read_pop_size(request$pop_size, base)
  size$is_for_totals <- if (!is.null(size)) wants_total(request)
  benchmark <- read_part_benchmark(request$benchmark, base, spec, size$values)
  groups <- if (!has_only_own_effects(first)) moved_groups(first, base, by, benchmark)
  weights <- row_weights(first, base, size)
  area <- groups$group %||% seq_along(weights)
  layout <- list(request = request, base = base, by = by, size = size, groups = groups)
  layout$is_finite <- !is.null(population_sizes(size, by, base))
  layout$benchmark <- benchmark
  totals <- sum_by(weights, area, max(area))
  c(
    layout,
    list(weights = weights, area = area, first = first_rows(area, max(area)), totals = totals)
  )
}

layout_targets <- function(layout, given, categories) {
  by <- layout$by
  copies <- max(1, length(categories))
  sums <- list(pool = same_rows(length(given$estimates)))
  sizes <- layout$size$values
  ids <- by$ids %||% layout$base$ids
  geometry <- layout$base$table$geometry
  if (!is.null(by)) {
    larger <- list(group = by$group[layout$first], ids = ids)
    sums$average <- repeat_rows(mean_rows(larger, layout$totals, layout$size), copies)
    sizes <- if (!is.null(sizes)) sum_by(sizes, by$group, max(by$group))
    geometry <- merge_geometry(geometry, by$group)
  }
  targets <- list(
    rows = list(given = given, sums = sums),
    random = list(),
    sizes = rep(sizes, copies)
  )
  targets$categories <- categories
  if (!is.null(categories) && "category" %in% names(ids)) {
    inform_pbsae(
      "renamed",
      "Results have a column {.var category} of their own, so yours is {.var category_id}."
    )
  }
  targets$ids <- within_indicators(ids, targets)
  targets$geometry <- if (!is.null(geometry)) each_indicator(geometry, targets)
  targets$row_names <- if (is.null(by)) layout$base$table$row_names
  targets
}

# Each part's population is what the earlier ones leave of each row's. For an amount, that is the
# units above zero.
draw_parts <- function(spec, request, layout) {
  weights <- layout$weights
  parts <- spec$parts
  for (at in seq_along(parts)) {
    fit <- parts[[at]]
    own <- restated(
      request,
      benchmark = NULL,
      contrast = NULL,
      total = NULL,
      part = list(by = layout$groups, size = part_sizes(fit$spec, weights, layout, at == 1))
    )
    plan <- replace(spec$plan, "seed", part_seed(spec$plan$seed, at))
    parts[[at]] <- as_part(at, draw_part(fit, own, plan, at < length(parts)))
    rates <- parts[[at]]$of_rows
    weights <- weights * if (is.null(spec$response$chain)) rates else 1 - rates
  }
  count <- min(vapply(parts, function(part) ncol(part$values), 0))
  lapply(parts, function(part) {
    replace(part, "values", list(part$values[, seq_len(count), drop = FALSE]))
  })
}

# Streams of neighbouring seeds are independent. These stay within the seeds' range.
part_seed <- function(seed, at) {
  seed - (at - 1) * if (seed > 0) 1 else -1
}

# As read_pop_size(), or NULL where the part has no use for sizes.
part_sizes <- function(spec, weights, layout, is_first) {
  size <- layout$size
  if (has_estimates(spec) || (is.null(layout$groups) && !layout$is_finite)) {
    return(NULL)
  }
  values <- if (is_first) weights else later_sizes(spec, weights, layout)
  list(values = values, what = size$what %||% "`pop_size`", is_finite = layout$is_finite)
}

later_sizes <- function(spec, left, layout) {
  is_data <- isTRUE(layout$base$is_data)
  if (is_data && has_units(spec) && is.null(layout$size)) {
    # With no population but the sample, the amounts are those of its units above zero.
    left <- layout$weights * (seq_along(left) %in% spec$observed) + 1e-12 * left
  }
  # A group with nobody left still needs weights. An effective sample may exceed what is left.
  least <- if (is_data && is.null(layout$groups)) spec$response$trials
  pmax(left, 1e-12 * layout$weights, least %||% 0, na.rm = TRUE)
}

# For each area: its `values`, its `direct` estimate with its variance, and its doubt.
draw_part <- function(fit, request, plan, needs_rows) {
  engine <- new_engine(plan$threads)
  targets <- make_targets(fit$spec, request)
  fit <- fit_model(engine, saved_model(fit), fit$method, resamples = TRUE, targets)
  report_fit(fit, resamples = TRUE)
  levels <- target_levels(engine, fit, targets)
  doubts <- survey_doubts(fit, targets, request, levels)
  boot <- draw_boot(engine, new_boot(fit, targets, plan), plan, needs_tables = FALSE)$boot
  count <- target_count(targets)
  draws <- analyse(engine, boot, "draws", list(order = seq_len(count), what = "value"))
  estimates <- function(targets) {
    analyse(engine, list(fit = fit, targets = targets), "predict")$estimate
  }
  values <- cbind(estimates(targets), matrix(draws, count, byrow = TRUE))
  check_finite(values)
  factors <- log_corrections(fit$spec, targets$rows)
  part <- list(
    values = pmax(values, 0),
    direct = factors * levels$direct,
    variances = (factors * direct_errors(fit$spec, targets, levels$direct_se))^2,
    doubts = doubts
  )
  targets$rows$sums <- NULL
  part$of_rows <- if (needs_rows) estimates(targets)
  part
}

# The categories in the user's order, or the one amount.
multiply_parts <- function(spec, parts) {
  chain <- spec$response$chain
  if (is.null(chain)) {
    return(list(product_of(parts[[1]], parts[[2]])))
  }
  shares <- list()
  left <- NULL
  for (part in parts) {
    whole <- which(is_nearly_one(part$direct))
    part$direct[whole] <- 1
    part$variances[whole] <- 0 * part$variances[whole]
    shares <- c(shares, list(product_of(left, part)))
    part[c("values", "direct")] <- list(1 - part$values, 1 - part$direct)
    left <- product_of(left, part)
  }
  c(shares, list(left))[match(spec$response$categories, chain)]
}

# Where the `first` part's sample leaves nobody, the second has no direct estimate and needs none.
product_of <- function(first, second) {
  if (is.null(first)) {
    return(second)
  }
  is_empty <- first$direct %in% 0
  # A single amount has no variance of its own, and the share's is then all of the product's.
  variances <- first$direct^2 *
    replace(second$variances, is.na(second$variances), 0) +
    second$direct^2 * first$variances
  list(
    values = first$values * second$values,
    direct = replace(first$direct * second$direct, is_empty, 0),
    variances = ifelse(is_empty, first$variances, variances),
    doubts = ifelse(first$doubts == "none", second$doubts, first$doubts)
  )
}

# An average or a contrast has the first doubt of the areas in it.
combined_doubts <- function(targets) {
  rows <- targets$rows
  doubts <- rep("none", target_count(targets))
  for (doubt in setdiff(rows$given$doubts, "none")) {
    has_it <- as.numeric(rows$given$doubts == doubt)
    for (stage in Filter(length, list(rows$sums$average, rows$contrast))) {
      has_it <- absolute_times(stage, has_it)
    }
    doubts[has_it > 0 & doubts == "none"] <- doubt
  }
  doubts
}
