# How groupings of the same rows lie in each other. Each is a list with every row's `index`.

lies_within <- function(outer, inner) {
  all(outer$index == outer$index[match(inner$index, inner$index)])
}

# Whether a term only divides another by a column that it crosses, as area:age does.
is_crossing <- function(term, others) {
  names_groups <- function(key) lies_within(term, distinct_values(key))
  !any(vapply(term$keys, names_groups, TRUE)) && any(vapply(others, lies_within, TRUE, term))
}

# A few clusters may straddle a border. Most rows' must lie whole in one of the term's groups.
holds <- function(term, clusters) {
  is_shared <- tabulate(clusters$index)[clusters$index] > 1
  is_astray <- term$index != term$index[match(clusters$index, clusters$index)]
  sum(clusters$index %in% clusters$index[is_astray]) <= sum(is_shared) / 2
}

fitted_groups <- function(index, spec) {
  list(index = match(index[spec$observed], index[spec$observed]))
}

group_count <- function(groups) {
  length(unique(groups$index))
}

most_groups <- function(groupings) {
  max(1, vapply(groupings, group_count, 0))
}

# Numbers the combinations of some indices, in their order.
joint_index <- function(indices) {
  combine <- function(a, b) {
    pairs <- as.numeric(a) * (max(b) - min(b) + 1) + b
    match(pairs, sort(unique(pairs)))
  }
  Reduce(combine, indices)
}
