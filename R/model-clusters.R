# A unit-level model from a survey design. Its clusters are the units of the design's first stage
# below the areas. They are a random term that `is_implicit`: the user does not write it, and no
# target has its effects.

# With fewer clusters than this beyond the first of each area, their variance is in doubt.
least_cluster_df <- 5

# Adds that term, and the sampling's `weighting`: the terms of the `areas` and of the `clusters`.
with_clusters <- function(spec, request) {
  # The effects for N come last, and only repeat another term's groups.
  sized <- Filter(is_sized, spec$random)
  spec$random <- Filter(Negate(is_sized), spec$random)
  if (!is.null(spec$sampling$design)) {
    spec <- add_clusters(spec, request)
  }
  replace(spec, "random", list(c(spec$random, sized)))
}

add_clusters <- function(spec, request) {
  terms <- stated_terms(spec, request)
  stages <- design_stages(spec, terms)
  spec$sampling$psu <- stages$psu
  found <- cluster_stage(spec, terms, stages)
  psu <- found$psu
  if (!is.null(psu) && is_of_census(spec, request)) {
    # A census's engine has each cluster within one area.
    psu <- joint_index(c(list(psu), lapply(spec$random[!lacks(terms)], `[[`, "index")))
  }
  clusters <- if (is.null(psu)) terms[found$written][1][[1]] else fitted_groups(psu, spec)
  areas <- area_terms(terms, clusters, found$written[is.null(psu)])
  if (!is.null(psu)) {
    holders <- Filter(function(term) holds(term, clusters), terms[areas])
    df <- group_count(clusters) - most_groups(holders)
    doubt <- max(0, 1 - df / least_cluster_df)
    area <- joint_index(lapply(spec$random[areas], `[[`, "index"))
    spec$random <- c(spec$random, list(cluster_term(spec, area, psu, doubt)))
    found$written <- length(spec$random)
  }
  spec$sampling$weighting <- list(areas = areas, clusters = found$written)
  spec
}

# A fit is made before its targets are known, and they may show other clusters. It is then dropped.
with_stated_areas <- function(model, request) {
  spec <- model$spec
  is_new_census <- !is.null(request$indicator) && is.null(model$boot$targets$groups)
  if (is.null(spec$sampling$design) || !(is.null(model$boot) || is_new_census)) {
    return(model)
  }
  spec$random <- written_terms(spec)
  spec <- with_clusters(spec, request)
  clusters <- function(spec) {
    terms <- spec$random[spec$sampling$weighting$clusters]
    lapply(terms, function(term) list(term$doubt, match(term$index, term$index)))
  }
  if (!identical(clusters(spec), clusters(model$spec))) {
    spec$parameters <- outline_of(spec, "identity")$parameters
    spec$observed <- canonical_order(spec, spec$observed, NULL)
    model$spec <- suppressMessages(finish_spec(spec))
    model$fit <- NULL
  }
  model
}

# The written terms as groupings, with what the request says of each: that `newdata` `is_lacking` it
# or `is_listed` there, and that its groups `is_target`, by `by` or as the rows of `newdata`.
stated_terms <- function(spec, request) {
  newdata <- if (is.data.frame(request$newdata)) request$newdata
  by <- if (!is.null(request$by)) freeze_argument(request$by, spec$table)$columns
  lapply(spec$random, function(term) {
    columns <- unique(unlist(lapply(term$groups, all.vars)))
    is_listed <- !is.null(newdata) && all(columns %in% names(newdata))
    is_row <- function() is_listed && !anyDuplicated(distinct_rows(as.list(newdata)[columns])$index)
    list(
      index = term$index[spec$observed],
      keys = lapply(term$keys, take_rows, spec$observed),
      has_intercept = "(Intercept)" %in% effect_names(term),
      is_lacking = !is.null(newdata) && is_lacking(term, spec, newdata),
      is_listed = is_listed,
      is_target = if (is.null(request$by)) is_row() else all(columns %in% by)
    )
  })
}

lacks <- function(terms) {
  vapply(terms, `[[`, TRUE, "is_lacking")
}

# Goes down the stages, past those whose units are areas or groups of areas. Gives each row's `psu`
# at the next, or else the term that was `written` for the clusters, if there is one.
cluster_stage <- function(spec, terms, stages) {
  written <- integer()
  for (stage in stages$each) {
    units <- fitted_groups(stage$units, spec)
    if (!groups_units(units, stage, spec)) {
      break
    }
    met <- meet_stage(spec, terms, stage, units)
    written <- met$written %||% written
    if (isTRUE(met$is_last)) {
      break
    }
    if (!met$is_passed) {
      is_needed <- groups_units(fitted_groups(stage$psu, spec), stage, spec)
      return(list(psu = if (is_needed) stage$psu, written = written))
    }
  }
  list(written = written)
}

# Whether the terms stand for a stage's `units`, so that it `is_passed`, and which of them is
# `written` for these as clusters. A term that the targets cannot have `is_last`.
meet_stage <- function(spec, terms, stage, units) {
  is_inside <- vapply(terms, function(own) own$has_intercept && lies_within(units, own), TRUE)
  is_held <- any(vapply(terms[!is_inside], holds, TRUE, units))
  same <- which(is_inside)[Position(function(own) lies_within(own, units), terms[is_inside])]
  term <- terms[same][[1]]
  if (is.null(term)) {
    return(list(is_passed = any(vapply(terms[is_inside & !lacks(terms)], is_area, TRUE, is_held))))
  }
  if (term$is_lacking || (spec$response$transform != "none" && length(terms) > 2)) {
    return(list(written = same[is_held], is_last = TRUE))
  }
  # Areas with one PSU each look like PSUs, until the design names them as that.
  is_passed <- are_psus(term, stage$ids) || all(is_held, !term$is_listed, !term$is_target)
  list(written = same[is_held & is_passed], is_passed = is_passed)
}

# Groups within a stage's units are areas if the user says so, or if nothing else could be.
is_area <- function(term, is_held) {
  term$is_target || !is_held
}

# Whether some group has several units. A row of counts has, if the design drew it as one.
groups_units <- function(groups, stage, spec) {
  anyDuplicated(groups$index) > 0 ||
    (stage$is_stated && any(spec$response$trials != 1, na.rm = TRUE))
}

# Whether a stage's `ids` are these groups' own column, or have the same codes.
are_psus <- function(term, ids) {
  has_codes <- function(key) identical(id_text(key), id_text(ids[[1]]))
  !is.null(ids) && (names(ids) %in% names(term$keys) || any(vapply(term$keys, has_codes, TRUE)))
}

# The terms that weights are scaled in, and whose groups have their own clusters: those that hold
# the clusters, and any finer ones that are no mere crossing, as area:age is.
area_terms <- function(terms, clusters, written) {
  others <- setdiff(seq_along(terms), written)
  if (!is.null(clusters)) {
    holders <- Filter(function(at) holds(terms[[at]], clusters), others)
    others <- Filter(function(at) !lies_within(clusters, terms[[at]]), others)
  } else {
    holders <- integer()
  }
  is_finer <- function(at) {
    all(vapply(terms[holders], lies_within, TRUE, terms[[at]])) &&
      !is_crossing(terms[[at]], terms[-at])
  }
  areas <- sort(union(holders, Filter(is_finer, others)))
  if (length(areas) > 0) areas else seq_along(terms)
}

# Clusters are numbered by their contents, since random numbers go with them.
cluster_term <- function(spec, area, psu, doubt) {
  found <- distinct_rows(list(psu))
  total <- function(values) {
    signif(sum_by(replace(values, is.na(values), 0), found$index, length(found$first)), 10)
  }
  y <- (if (spec$response$transform == "none") spec$response$y else spec$response$values) %||%
    numeric(length(area))
  x <- drop(spec$x %*% sin(seq_len(ncol(spec$x))))
  contents <- lapply(list(spec$sampling$survey, y, x, x * y), total)
  sorted <- do.call(order, c(list(total(area) / tabulate(found$index)), contents))
  names <- make.unique(c(unlist(lapply(spec$random, `[[`, "name")), "cluster"), sep = "_")
  list(
    type = "iid",
    label = "(1 | the design's clusters)",
    name = names[length(names)],
    index = order(sorted)[found$index],
    count = length(sorted),
    is_implicit = TRUE,
    doubt = doubt
  )
}

is_implicit <- function(term) {
  isTRUE(term$is_implicit)
}

written_terms <- function(spec) {
  Filter(Negate(is_implicit), spec$random)
}

warn_of_few_clusters <- function(spec) {
  if (isTRUE(Find(is_implicit, spec$random)$doubt > 0)) {
    warn_pbsae(
      "model",
      "Few areas or none have a second cluster, so the variance of clusters cannot be told from \\
      that of areas.",
      i = "It is shared between them, and the intervals of unsampled areas allow for both.",
      i = "If the areas are the PSUs, give the design their column as its first {.arg ids}, and \\
      the clusters within them as its second."
    )
  }
}
