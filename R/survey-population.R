# Whether `newdata` is the population that was sampled, column by column. See survey-checks.R.

# The share of a population that may lie where no sample is, beyond what chance leaves out.
most_unseen <- 0.05
# A value is outside the sample if it is beyond it by this share of the sample's range.
range_margin <- 0.5
# Two means differ by their units if one is this many times the other.
unit_factor <- 10

# That share, and what a sample of `count` rows leaves beyond its two ends by chance.
allowed_unseen <- function(count) {
  most_unseen + 2 / count
}

# "newdata" if there was anything to say. `rows` has their `keys`, their `sizes` and their `by`, and
# `x` has the covariates of rows with `x_sizes`.
population_doubt <- function(spec, rows, x, x_sizes = rows$sizes) {
  x <- x[, !colnames(x) %in% free_columns(spec), drop = FALSE]
  is_unseen <- warn_of_unseen_levels(spec, rows)
  if (any(is_unseen, warn_of_other_values(spec, spec$x, x, x_sizes, rows))) "newdata"
}

# For the rows of `newdata`, if they stand for a population or for sampled areas.
newdata_doubt <- function(spec, base, by, size) {
  if (!is.null(c(by, size)) || !all(is.na(base$sample))) {
    sizes <- size$values %||% rep(1, length(base$offset))
    rows <- list(keys = base$keys, sizes = sizes, by = by)
    # Among many covariates, one large area is often far outside the rest. So each row counts once.
    differs <- function(own, theirs) {
      nrow(theirs) >= least_groups && warn_of_other_values(spec, own, theirs, 0 * sizes + 1, rows)
    }
    population_doubt(spec, rows, base$x) %||% shrunk_doubt(spec, base$shrunk, TRUE, differs)
  }
}

# A column that crosses the targets' areas, such as age, should have the sample's categories.
warn_of_unseen_levels <- function(spec, rows) {
  own <- term_keys(spec)
  areas <- intersect(names(rows$by$columns), names(own))
  crossing <- if (!is.null(rows$by) && length(own) > 1) setdiff(names(rows$keys), areas)
  !is.null(Find(function(name) warn_of_unseen_in(name, spec, rows, areas), crossing))
}

warn_of_unseen_in <- function(name, spec, rows, areas) {
  sample <- group_codes(list(term_keys(spec)[[name]][spec$observed]))
  theirs <- group_codes(rows$keys[name])
  is_unseen <- !theirs$labels %in% sample$labels
  others <- rows$keys[if (length(areas) > 0) areas else names(rows$keys) != name]
  if (!any(is_unseen) || !crosses(theirs, others, rows$by$group)) {
    return(FALSE)
  }
  units <- sum_by(sampled_trials(spec) %||% 1, sample$index, length(sample$labels))
  is_lost <- !sample$labels %in% theirs$labels
  unseen <- stats::weighted.mean(is_unseen[theirs$index], rows$sizes)
  lost <- sum(units[is_lost]) / sum(units)
  # Good and Turing's share of what a sample has not seen.
  expected <- mean(tabulate(sample$index)[sample$index] == 1)
  is_renamed <- min(unseen, lost) > most_unseen && sum(is_unseen) <= 2 * sum(is_lost)
  warn_if(
    is_renamed || (length(areas) > 0 && unseen > most_unseen + 2 * expected),
    c("codes", "survey"),
    "In {.var {name}}, {percent(unseen)} of the population is in categories that the sample \\
    lacks: {some(theirs$labels[is_unseen])}.",
    x = if (any(is_lost)) {
      "{percent(lost)} of the sample is in categories that {.arg newdata} lacks: \\
      {some(sample$labels[is_lost])}."
    },
    i = "If they are the same categories, spell them the same way in both tables."
  )
}

# Whether a column varies within the targets, and its values recur in each of the `others`' groups.
crosses <- function(column, others, target) {
  recurs <- function(other) !lies_within(distinct_values(other), column)
  !lies_within(column, list(index = target)) &&
    length(others) > 0 &&
    all(vapply(others, recurs, TRUE))
}

percent <- function(share) {
  paste0(round(100 * share), "%")
}

# `own` has the data's covariates, and `x` has new ones with `sizes`.
warn_of_other_values <- function(spec, own, x, sizes, new) {
  # Periods and the columns of `by` are asked for, and need not have been sampled.
  asked <- c(names(new$keys), names(new$by$columns))
  rows <- if (length(spec$observed) < row_count(spec)) spec$observed else TRUE
  for (column in setdiff(colnames(x), "(Intercept)")) {
    difference <- column_difference(own[rows, column], x[, column], sizes)
    if (!is.null(difference) && !any(all.vars(parsed_code(column)) %in% asked)) {
      warn_pbsae(
        c("codes", "survey"),
        "{.var {column}} differs grossly between the sample and {.arg newdata}.",
        x = difference,
        i = "Check that both tables use the same units, codes and definitions."
      )
      return(TRUE)
    }
  }
  FALSE
}

# A sentence on how a covariate's values differ, or NULL.
column_difference <- function(own, theirs, sizes) {
  ends <- c(min(own), max(own))
  their_ends <- c(min(theirs), max(theirs))
  shown <- function(values, between) paste(signif(values, 4), collapse = between)
  is_pair <- function(values, ends) ends[1] < ends[2] && all(values == ends[1] | values == ends[2])
  margin <- (range_margin - 1e-9) * diff(ends)
  outside <- sum(sizes[theirs < ends[1] - margin | theirs > ends[2] + margin]) / sum(sizes)
  is_recoded <- length(theirs) > 4 && any(ends != their_ends) && is_pair(theirs, their_ends)
  if (is_recoded && is_pair(own, ends)) {
    pairs <- lapply(list(ends, their_ends), shown, " or ")
    return(sprintf("The sample has %s, and `newdata` %s.", pairs[[1]], pairs[[2]]))
  }
  is_smaller <- min(ends, their_ends) >= 0 && mean(own) > unit_factor * their_ends[2]
  if (is_smaller && !is_pair(own, ends)) {
    means <- c(mean(own), stats::weighted.mean(theirs, sizes))
    return(sprintf("Its mean is %s.", shown(means, " in the sample, against ")))
  }
  if (isTRUE(outside > allowed_unseen(length(own)))) {
    sprintf(
      "%s of the population is far outside the sample's range of %s. Its own range is %s.",
      percent(outside),
      shown(ends, " to "),
      shown(their_ends, " to ")
    )
  }
}

# A table of the areas' means is no census. `cells` and `sampled` count each area's rows.
warn_of_small_census <- function(cells, sampled) {
  both <- cells > 0 & sampled > 0
  warn_if(
    sum(cells[both]) < sum(sampled[both]) / 2,
    c("census", "survey"),
    "{.arg newdata} is taken as a census, but has {sum(cells[both])} unit{?s} in areas where the \\
    survey has {format_count(sum(sampled[both]))}.",
    i = "Give a row for each unit of the population, or each row's number of units as \\
    {.arg pop_size}. With only the areas' means, use a linear model with {.arg pop_size}, or an \\
    area-level model."
  )
}
