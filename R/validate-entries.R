# An entry is one of the models to validate, with the `arguments` of its targets and its `sample`.
# Those with the same rows and responses share one sample, and so its splits. The others are split
# apart, and must have the same direct estimates.

read_entries <- function(models, arguments, frame) {
  fits <- Filter(Negate(is.function), models)
  for (name in names(Filter(function(fit) inherits(fit, "pb_responses"), fits))) {
    stop_pbsae("argument", "{.val {name}} has several responses, and the first model has one.")
  }
  design <- arguments[["data"]]
  specs <- lapply(fits, first_spec)
  arguments <- arguments[intersect(names(arguments), c(target_arguments, "threads"))]
  own <- lapply(specs, own_arguments, arguments, specs)
  samples <- list()
  for (name in names(fits)) {
    source <- source_design(fits[[name]], design, frame, name, samples)
    samples[[name]] <- sample_of(fits[[name]], own[[name]], source)
  }
  samples <- lapply(Map(with_stated_df, samples, specs, list(specs)), with_parts_of, samples[[1]])
  is_shared <- vapply(samples, has_same_rows, TRUE, samples[[1]])
  reference <- most_detailed(samples[is_shared])
  reference$has_plain_variances <- any(vapply(samples, has_plain_variances, TRUE))
  check_scored(reference)
  if (length(fits) < length(models)) {
    check_reducible(reference, setdiff(names(models), names(fits))[1])
  }
  entry <- function(model, name) {
    is_apart <- !is.function(model) && !is_shared[[name]]
    if (is_apart) {
      check_same_directs(samples[[name]], reference, name)
    }
    sample <- if (is_apart) samples[[name]] else reference
    list(model = model, arguments = own[[name]], sample = sample, is_apart = is_apart)
  }
  Map(entry, models, names(models))
}

# The first part of a product has all its rows.
first_spec <- function(fit) {
  (fit[["parts"]][[1]] %||% fit)$spec
}

is_area_level <- function(spec) {
  has_estimates(spec) || !is.null(spec$sampling$overall) || has_only_own_effects(spec)
}

# A model leaves a census and its indicators to those among `all` that can take them.
own_arguments <- function(spec, arguments, all) {
  if (!has_units(spec) && any(vapply(all, has_units, TRUE))) {
    arguments[census_arguments] <- NULL
  }
  if (!is.null(arguments[["pop_size"]])) {
    attr(arguments$pop_size, "is_shared") <- TRUE
  }
  if (!is_area_level(spec)) {
    return(with_default_by(arguments, spec))
  }
  newdata <- arguments[["newdata"]]
  areas <- if (is.data.frame(newdata)) as.list(newdata)[intersect(spec$area_name, names(newdata))]
  is_of_units <- length(areas) > 0 && anyDuplicated(distinct_rows(areas)$index) > 0
  if (is_of_units && !all(vapply(all, is_area_level, TRUE))) {
    arguments[c("newdata", "pop_size")] <- NULL
  }
  arguments
}

# A single unit cannot be scored, so the targets of a model with one grouping are its groups.
with_default_by <- function(arguments, spec) {
  keys <- unique(lapply(written_terms(spec), function(term) names(term$keys)))
  has_targets <- !is.null(arguments[["by"]]) || all(c("newdata", "pop_size") %in% names(arguments))
  is_of_units <- has_units(spec) || has_binary_rows(spec) || !is.null(spec$sampling$design)
  if (is_of_units && !has_targets && length(keys) == 1) {
    arguments$by <- rlang::new_quosure(as.call(c(quote(c), rlang::syms(keys[[1]]))), baseenv())
  }
  arguments
}

# The same categories may come in another order.
with_parts_of <- function(sample, first) {
  if (is.null(sample$parts) || !setequal(sample$parts[[1]], first$parts[[1]])) {
    return(sample)
  }
  at <- match(first$parts[[1]], sample$parts[[1]])
  fields <- c("y", "direct", "variance")
  sample[fields] <- lapply(sample[fields], function(columns) columns[, at, drop = FALSE])
  replace(sample, "parts", list(first$parts))
}

has_same_rows <- function(sample, first) {
  answered <- function(own) which(!is.na(own$y[, 1]))
  rows <- answered(first)
  at <- match(first$row[rows], sample$row)
  fields <- function(own, rows) c(own$y[rows, ], own$trials[rows])
  sample$form == first$form &&
    identical(sort(at), answered(sample)) &&
    same_values(fields(sample, at), fields(first, rows)) &&
    (sample$form != "estimates" || same_values(sample$D[at], first$D[rows]))
}

# The first sample, with what the others know of how the same units were drawn: their design, or
# else their clusters, and their populations. Functions still get the first fit's form of data.
most_detailed <- function(samples) {
  first <- samples[[1]]
  has_design <- vapply(samples, function(own) !is.null(own$design), TRUE)
  first$gives_design <- has_design[[1]]
  clusters <- vapply(samples, function(own) sum(duplicated(own$cluster, NA)), 0)
  best <- samples[[if (any(has_design)) which.max(has_design) else which.max(clusters)]]
  at <- match(first$row, best$row)
  first$design <- best$design
  first$below <- best$below
  first$stage <- if (!is.null(best$stage)) lapply(best$stage, `[`, at)
  first$cluster <- best$cluster[at]
  first$weight <- best$weight[at]
  if (first$form == "estimates") {
    # The noise must keep within every model's transform.
    ranges <- vapply(samples, function(own) as.numeric(own$range), c(0, 0))
    first$range <- c(max(ranges[1, ]), min(ranges[2, ]))
  }
  known <- first
  known$population <- Find(Negate(is.null), lapply(samples, shared_populations, first))
  if (length(samples) > 1) suppressWarnings(suppressMessages(with_directs(known))) else first
}

# A sample's populations for the pools of the `first`, if both have the same pools.
shared_populations <- function(sample, first) {
  theirs <- sample$pool[match(first$row, sample$row)]
  if (identical(match(theirs, theirs), match(first$pool, first$pool))) {
    sample$population[theirs[match(seq_len(ncol(first$map)), first$pool)]]
  }
}

check_scored <- function(sample) {
  if (max(colSums(sample$variance > 0, na.rm = TRUE)) < 3) {
    stop_pbsae(
      "validation",
      "Too few targets can be scored: validation needs 3 whose direct estimates have a variance.",
      x = "Of {length(sample$status)}, there {?is/are} {sum(sample$status == 'unsampled')} \\
      with no direct estimate, {sum(sample$status == 'single')} with only one unit or cluster, \\
      {sum(sample$status == 'holding')} that include such an area, \\
      and {sum(sample$variance[, 1] %in% 0)} with a variance of 0, as in a full count.",
      i = if (any(sample$status == "single")) {
        "If the rows are units, name the areas with {.arg by}."
      }
    )
  }
}

# Published tables are rounded, so their direct estimates may differ by this many standard errors.
rounding_slack <- 0.05

check_same_directs <- function(sample, reference, name) {
  rows <- matched_rows(reference$ids, sample$ids, name)
  is_scored <- reference$status == "scored"
  theirs <- sample$direct[rows[is_scored], , drop = FALSE]
  ours <- reference$direct[is_scored, , drop = FALSE]
  slack <- rounding_slack * sqrt(colMeans(reference$variance[is_scored, , drop = FALSE]))
  differs <- if (ncol(theirs) == ncol(ours)) {
    colSums(abs(t(theirs - ours)) > slack, na.rm = TRUE) > 0 | is.na(theirs[, 1])
  } else {
    TRUE
  }
  if (any(differs)) {
    places <- list(area = id_labels(reference$ids)[is_scored])
    stop_pbsae(
      "validation",
      "{.val {name}} is not a fit of the same quantity to the same sample as the first model.",
      x = "Their direct estimates differ in {name_rows(places, differs)}.",
      i = "Fit it to this sample. Or give a function that takes the first model's data and \\
      returns its estimates."
    )
  }
  variances <- cbind(c(sample$variance[rows, ]), c(reference$variance))
  totals <- colSums(variances[stats::complete.cases(variances), , drop = FALSE])
  warn_if(
    max(totals) > 1.5 * min(totals),
    "validation",
    "The sampling variances of {.val {name}} are {signif(totals[1] / totals[2], 2)} times \\
    those of the first model.",
    i = "Every model is scored with the first one's, so put the right ones first."
  )
}

id_keys <- function(ids) {
  do.call(paste, c(unname(lapply(ids, id_text)), sep = "\x1f"))
}

# The row of `theirs` for each of `ours`, by the identifiers that both have.
matched_rows <- function(ours, theirs, name) {
  shared <- intersect(names(ours), names(theirs))
  keys <- function(ids) id_keys(ids[shared])
  if (length(shared) == 0 || anyDuplicated(keys(ours))) {
    stop_pbsae(
      "validation",
      "The results of {.val {name}} cannot be matched to the first model's areas.",
      i = "They need the column{?s} {.var {setdiff(names(ours), shared)}}."
    )
  }
  own <- keys(theirs)
  repeated <- own[duplicated(own) & own %in% keys(ours)]
  if (length(repeated) > 0) {
    stop_pbsae(
      "validation",
      "{.val {name}} has more than one estimate for {some(show_keys(unique(repeated)))}."
    )
  }
  match(keys(ours), own)
}
