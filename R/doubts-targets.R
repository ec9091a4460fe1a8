# Targets that are valid, but probably not what the user meant. See doubts-data.R.

# A row for a whole area holds means, and f(mean x) is not the mean of f(x).
warn_of_curved_covariates <- function(spec, base, size) {
  cells <- row_keys(base$keys)
  if (anyDuplicated(cells) || all(size$values <= 1)) {
    return(invisible())
  }
  rows <- utils::head(spec$observed, 10000)
  group <- row_keys(lapply(term_keys(spec), take_rows, rows))
  varies <- function(x) {
    is.numeric(x) && any(take_rows(x, rows) != take_rows(x, rows[match(group, group)]))
  }
  terms <- attr(spec$recipe$terms, "term.labels")
  for (label in terms[!terms %in% names(base$table$columns)]) {
    inputs <- spec$table$columns[intersect(all.vars(str2lang(label)), names(spec$table$columns))]
    if (bends_within(spec, label, Filter(varies, inputs), rows, group)) {
      warn_pbsae(
        "data",
        "{.var {label}} is computed from each area's means in {.arg newdata}, which is not its \\
        mean over the area's units.",
        i = "Make it a column of {.arg data}, and give that column's means in {.arg newdata}."
      )
    }
  }
}

# Whether a term, at each sampled group's means of the `varying` inputs, differs from its own mean.
bends_within <- function(spec, label, varying, rows, group) {
  if (length(varying) == 0 || any(vapply(varying, is.matrix, TRUE))) {
    return(FALSE)
  }
  table <- subset_table(spec$table, rows)
  terms <- spec$recipe$terms
  variables <- spec$variables[names(term_variables(terms))[attr(terms, "factors")[, label] > 0]]
  group_sums <- function(columns) {
    table$columns <- columns[!names(columns) %in% names(Filter(is.call, variables))]
    values <- eval_variables(variables, table, rlang::f_env(spec$formula))
    numbers <- lapply(Filter(Negate(is.character), values), function(x) rowSums(cbind(unclass(x))))
    rowsum(Reduce(`*`, numbers), group)
  }
  means <- lapply(varying, function(x) stats::ave(as.numeric(x[rows]), group))
  tryCatch(
    !same_values(group_sums(utils::modifyList(table$columns, means)), group_sums(table$columns)),
    pbsae_error = function(error) FALSE
  )
}

# A column of `covariates` is the whole area's, and `pop_size` is each row's.
warn_of_repeated_sizes <- function(spec, base, by, size) {
  covariates <- spec$covariates
  columns <- base$table$columns
  is_joined <- isTRUE(size$column %in% names(covariates$columns)) &&
    all(covariates$keys %in% names(columns))
  if (is_joined && !is.null(by)) {
    area <- distinct_rows(columns[covariates$keys])
    warn_if(
      anyDuplicated(joint_index(list(area$index, by$group))) > 0 &&
        all(size$values == size$values[area$first][area$index]),
      "targets",
      "{size$what} is each area's population, from {.arg covariates}, but it is counted once for \\
      each of the area's rows.",
      i = "Give each row's own number of units. For a row that is one unit, that is \\
      {.code pop_size = 1}."
    )
  }
}

# The unsampled units of a finite population get the residual variance, as a weight of 1 does.
warn_of_weights <- function(spec) {
  weight <- stats::median(1 / spec$sampling$variances[spec$observed])
  if (weight > 2 || weight < 0.5) {
    warn_pbsae(
      "data",
      "The sampled units have {.arg weights} of about {signif(weight, 2)}, and the rest of \\
      {.arg pop_size} are predicted with a weight of 1, so their error variance is \\
      {if (weight > 1) 'larger' else 'smaller'} by that factor.",
      i = "{.arg weights} are precisions, not survey weights. Give those through a survey \\
      design as {.arg data}, and scale precisions so that an unsampled unit has 1."
    )
  }
}

# A labelled column that is used by its codes, where the two tables give one label different codes.
warn_of_labels <- function(spec, variables, values, table) {
  for (name in names(variables)) {
    for (input in intersect(all.vars(variables[[name]]), names(table$raw))) {
      own <- attr(spec$table$raw[[input]], "labels", exact = TRUE)
      theirs <- attr(table$raw[[input]], "labels", exact = TRUE)
      shared <- intersect(names(own), names(theirs))
      moved <- shared[which(own[shared] != theirs[shared])]
      if (
        length(moved) > 0 && !any(levels(factor(utils::head(values[[name]], 1000))) %in% shared)
      ) {
        warn_pbsae(
          "codes",
          "In {.var {input}}, {some(moved)} ha{cli::qty(length(moved))}{?s/ve} one code in \\
          {.arg data} and another in {.arg newdata}, and the model uses the codes.",
          i = "To match by label, write {.code haven::as_factor({input})} in the formula."
        )
      }
    }
  }
}

# A binomial model takes an area's sample for a part of an endless population, unless it has a size.
warn_of_finite_areas <- function(spec, targets) {
  if (!has_counts(spec) || !is.null(targets$sizes) || !is.null(targets$arguments$target)) {
    return(invisible())
  }
  counted <- spec$sampling$overall[["counted"]] %||% 0
  correction <- spec$sampling$overall[["correction"]] %||% 1
  hint <- paste0(
    "For the shares in the areas' own populations, give {.arg pop_size}",
    if (!is.null(spec$sampling$overall[["denominator"]])) ": each area's total of the denominator",
    "."
  )
  warn_if(
    counted > 0,
    c("finite", "targets"),
    "The design counts {counted} area{?s} in full, but the intervals are of an underlying \\
    probability, and may miss {?its/their} known share{?s}.",
    i = hint
  )
  warn_if(
    counted == 0 && correction < negligible_correction,
    c("finite", "targets"),
    "The intervals are of an underlying probability, so they lack the design's finite population \\
    correction.",
    x = "With it, the direct estimates have about {round(100 * correction)}% of the variances \\
    that {.var direct_se} shows, so the model's gain is overstated.",
    i = hint
  )
}

# By the usual rule, a sample of under a tenth needs no finite population correction.
negligible_correction <- 0.9
