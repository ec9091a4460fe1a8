# Runs the refits of a validation, and passes those that succeeded to be scored.

# Refits every entry to every split. An entry's splits are those of its `sample`.
validate_entries <- function(entries, count, seed) {
  reference <- entries[[1]]$sample
  draw <- function(sample) with_seed(seed, split_sample(sample, count))
  shared <- draw(reference)
  jobs <- list()
  for (name in names(entries)) {
    entry <- entries[[name]]
    entries[[name]]$splits <- if (entry$is_apart) draw(entry$sample) else shared
    own <- lapply(entries[[name]]$splits, function(split) {
      arguments <- list(sample = entry$sample, split = split, name = name, seed = seed)
      new_job("estimates_of_split", entry$model, c(arguments, entry$arguments))
    })
    jobs <- c(jobs, stats::setNames(own, rep(name, count)))
  }
  outcomes <- (if (has_workers()) run_jobs_on_workers else run_jobs)(jobs, "Refitting")
  outcomes <- split(outcomes, in_order_seen(names(jobs)))
  is_used <- usable_splits(outcomes)
  refits <- Map(gather_refits, entries, outcomes, names(entries), list(is_used), list(reference))
  is_apart <- c(vapply(entries, `[[`, TRUE, "is_apart"), direct = FALSE)
  score_refits(refits, reference, c(splits = count, failed = sum(!is_used)), is_apart)
}

# The splits to which every model could be refitted.
usable_splits <- function(outcomes) {
  errors <- lapply(outcomes, lapply, `[[`, "error")
  has_failed <- vapply(errors, function(own) lengths(own) > 0, logical(length(errors[[1]])))
  is_used <- rowSums(has_failed) == 0
  if (all(is_used)) {
    return(is_used)
  }
  name <- names(which.max(colSums(has_failed)))
  error <- Filter(length, errors[[name]])[[1]]
  text <- c(
    "{.val {name}} could not be refitted to {sum(has_failed[, name])} of {length(is_used)} splits.",
    x = "{error$text}"
  )
  if (sum(is_used) < max(least_splits, length(is_used) / 2)) {
    stop_pbsae(union("validation", sub("pbsae_error_", "", own_classes(error)[1])), text)
  }
  warn_pbsae("validation", text, i = "Those splits are left out for every model.")
  is_used
}

# Each fit's estimates from the whole sample, by which pb_report() knows what was validated.
whole_estimates <- function(entries, seed) {
  jobs <- lapply(Filter(function(entry) !is.function(entry$model), entries), function(entry) {
    new_job("estimates_of_whole", entry$model, c(list(seed = seed), entry$arguments))
  })
  Filter(length, lapply(run_jobs(jobs, "Estimating"), `[[`, "value"))
}
