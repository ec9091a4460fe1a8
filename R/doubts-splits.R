# Sums and comparisons that need a term which the model lacks: for groups within those of its finest
# term, or for wider ones.

# The cells' spread must be this unlikely under the model, and this many times what it expects.
split_level <- 0.005
split_excess <- 1.25
# A contrast of rows names no column, so each column with at most this many values is tried.
most_split_levels <- 30

# Whether there was anything to say. `rows` are from sample_residuals().
warn_of_splits <- function(fit, targets, request, rows) {
  kept <- targets$groups[["by"]] %||% targets$arguments[["by"]]
  by <- request$by %||% if (!is.null(kept$code)) thaw_argument(kept)
  if ((is.null(by) && is.null(targets$contrast)) || !has_plain_errors(fit$spec)) {
    return(FALSE)
  }
  warn_of_finer_groups(fit, targets, by) || warn_of_wider_groups(fit, targets, rows)
}

warn_of_finer_groups <- function(fit, targets, by) {
  spec <- fit$spec
  terms <- Filter(function(term) !is.null(term$groups), spec$random)
  if (length(terms) == 0) {
    return(FALSE)
  }
  term <- terms[[which.max(vapply(terms, group_count, 0))]]
  splits <- splitting_columns(spec, targets, by, term)
  rows <- if (length(splits) > 0) kind_of(spec)$working_residuals(fit)
  spreads <- lapply(splits, split_spread, fit, rows, term$index[spec$observed])
  worst <- worst_spread(spreads)
  if (length(worst) > 0) {
    report_split(spec, targets, term, names(splits[[worst]]), spreads[[worst]]$ratio)
  }
  length(worst) > 0
}

worst_spread <- function(spreads) {
  p_values <- vapply(spreads, function(own) if (own$ratio > split_excess) own$p_value else 1, 0)
  which.min(replace(p_values, p_values * length(spreads) >= split_level, NA))
}

# A term such as (1 | area:year) takes its effects as independent. Those of one area, or of one
# year, may have a part in common.
warn_of_wider_groups <- function(fit, targets, rows) {
  spec <- fit$spec
  for (at in area_effect_terms(spec)) {
    term <- spec$random[[at]]
    is_combined <- !is.null(targets$contrast) || !all(names(term$keys) %in% names(targets$ids))
    if (length(term$keys) < 2 || !is_combined) {
      next
    }
    effects <- direct_effects(fit, rows, at)
    weight <- 1 / (term_variance(fit, at) + effects$variance)
    own <- list(residual = effects$value, weight = weight, fourth = 0)
    keys <- if (is.null(term$time)) term$keys else term$keys[code_text(term$time)]
    # A column that has a term of its own needs no other.
    written <- lapply(Filter(is_intercept, spec$random), function(term) names(term$keys))
    keys <- keys[!names(keys) %in% written[lengths(written) == 1]]
    first <- level_rows(spec, at, effects$level)
    groups <- lapply(keys, function(key) distinct_values(key[first])$index)
    spreads <- lapply(groups, function(group) cell_spread(own, 0 * group, group, TRUE))
    worst <- worst_spread(spreads)
    if (length(worst) > 0) {
      report_shared(term, names(keys)[worst], max(groups[[worst]]), spreads[[worst]]$ratio)
      return(TRUE)
    }
  }
  FALSE
}

report_shared <- function(term, column, count, ratio) {
  written <- if (is_own(term)) {
    paste0(" + (1 | ", paste(names(term$keys), collapse = ":"), ")")
  }
  advised <- if (count < least_groups) {
    paste0("factor(", column, ")")
  } else {
    paste0("(1 | ", column, ")", written)
  }
  warn_pbsae(
    "model",
    "The data vary by {.var {column}} {signif(ratio, 2)} times as much as the model allows, so \\
    its sums and differences have the wrong intervals.",
    i = "Add {.code {advised}} to the formula."
  )
}

# The spread of the cells that `columns` split each `group` into.
split_spread <- function(columns, fit, rows, group) {
  spec <- fit$spec
  cell <- group_codes(c(list(group), lapply(columns, `[`, spec$observed)))$index
  clusters <- Find(is_implicit, spec$random)
  own <- list(index = clusters$index[spec$observed])
  if (is_implicit(clusters) && lies_within(list(index = cell), own)) {
    first <- !duplicated(own$index)
    return(cell_spread(cluster_means(fit, rows, own$index), group[first], cell[first], TRUE))
  }
  cell_spread(rows, group, cell, has_units(spec))
}

# Clusters that lie within the cells would absorb their spread. So their means, with their effects
# put back, take the place of the rows.
cluster_means <- function(fit, rows, cluster) {
  at <- Position(is_implicit, fit$spec$random)
  effects <- term_effects(fit, at)[cluster]
  sums <- rowsum(rows$weight * cbind(rows$residual + effects, 1), cluster, reorder = FALSE)
  variance <- function(term) c(term_parameters(fit$spec, fit$variances, term)$covariance, 1)[1]
  weight <- 1 / (variance(at) + variance(0) / sums[, 2])
  list(residual = sums[, 1] / sums[, 2], weight = weight, fourth = 0)
}

# Sets of the data's columns, each of which takes several values within some group of `term`.
splitting_columns <- function(spec, targets, by, term) {
  splits_group <- function(values) {
    is.atomic(values) &&
      is.null(dim(values)) &&
      !anyNA(values[spec$observed]) &&
      any(values != values[match(term$index, term$index)], na.rm = TRUE)
  }
  if (!is.null(by)) {
    # The columns of `by` may be those of `newdata` alone.
    columns <- tryCatch(id_columns(by, spec$table, "by"), pbsae_error = function(error) list())
    names(columns) <- vapply(columns, function(own) own$column %||% own$code %||% "by", "")
    return(Filter(length, list(Filter(splits_group, lapply(columns, `[[`, "values")))))
  }
  groups <- targets$signal_ids[intersect(names(targets$signal_ids), names(term$keys))]
  if (length(groups) == length(term$keys) && !anyDuplicated(row_keys(groups))) {
    return(list())
  }
  names <- setdiff(names(spec$table$columns), all.vars(spec$formula[[2]]))
  is_short <- function(values) length(unique(values)) <= most_split_levels
  columns <- Filter(splits_group, Filter(is_short, spec$table$columns[names]))
  lapply(seq_along(columns), function(at) columns[at])
}

# The `ratio` of the cells' mean square about their groups' means to the errors' variance, which is
# that within cells if `is_scaled`. Small counts have a `fourth` cumulant, so a longer tail.
cell_spread <- function(rows, group, cell, is_scaled) {
  mean_in <- function(index) {
    sums <- rowsum(cbind(rows$weight * rows$residual, rows$weight), index, reorder = FALSE)
    (sums[, 1] / sums[, 2])[match(index, unique(index))]
  }
  used <- rows$weight > 0
  counts <- c(length(unique(group[used])), length(unique(cell[used])), sum(used))
  squares <- function(values) sum((rows$weight * values^2)[used])
  df <- diff(counts)
  scale <- if (is_scaled) squares(rows$residual - mean_in(cell)) / df[2] else 1
  ratio <- squares(mean_in(cell) - mean_in(group)) / df[1] / scale
  if (!is.finite(ratio) || df[1] == 0 || (is_scaled && df[2] == 0)) {
    return(list(ratio = 0, p_value = 1))
  }
  sums <- rowsum(cbind(rows$fourth, rows$weight)[used, , drop = FALSE], cell[used])
  df[1] <- df[1] / max(1, 1 + mean(sums[, 1] / sums[, 2]^2) / 2)
  p_value <- stats::pf(ratio, df[1], if (is_scaled) df[2] else Inf, lower.tail = FALSE)
  list(ratio = ratio, p_value = p_value)
}

report_split <- function(spec, targets, term, columns, ratio) {
  outer <- paste(names(term$keys), collapse = ":")
  inner <- paste(columns, collapse = ":")
  finer <- paste0("(1 | ", outer, ":", inner, ")")
  has_one_term <- length(written_terms(spec)) > 1 && !supports(kind_of(spec, targets)$name, "terms")
  warn_pbsae(
    "model",
    "Within {.var {outer}}, the data vary by {.var {columns}} {signif(ratio, 2)} times as much \\
    as the model allows, so the intervals of such groups and their differences are too short.",
    i = if (has_one_term) {
      "Write {.code {finer}} in place of {.code {term$label}}."
    } else {
      "Add {.code {finer}} to the formula."
    }
  )
}
