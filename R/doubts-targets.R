# Targets that are valid, but probably not what the user meant. See doubts-data.R.

warn_of_newdata <- function(spec, base, size) {
  is_finite <- !is.null(size) && !is_area_level(spec)
  warn_of_renamed_areas(spec, base, is_finite || has_only_own_effects(spec))
  if (is_finite) {
    warn_of_curved_covariates(spec, base, size)
  }
}

# An area that `newdata` spells differently would be predicted as if it had no sample.
warn_of_renamed_areas <- function(spec, base, is_population) {
  known <- term_keys(spec)
  times <- unlist(lapply(spec$random, function(term) if (!is.null(term$time)) code_text(term$time)))
  for (name in setdiff(intersect(names(known), names(base$keys)), times)) {
    listed <- id_text(unique(base$keys[[name]]))
    unseen <- setdiff(listed, id_text(unique(known[[name]])))
    if (length(unseen) == 0) {
      next
    }
    sampled <- id_text(unique(known[[name]][spec$observed]))
    missed <- setdiff(sampled, listed)
    none_found <- is_population && length(unseen) >= length(sampled) && identical(missed, sampled)
    pairs <- if (none_found) list(missed, unseen) else similar_names(missed, unseen)
    if (length(pairs[[1]]) > 0) {
      warn_pbsae(
        "codes",
        c(
          "In {.var {name}}, {.arg newdata} lacks the sampled {some(pairs[[1]])}, and has \\
          {some(pairs[[2]])}, which will be predicted as unsampled.",
          i = "If they are the same areas, spell them the same way in both tables."
        )
      )
    }
  }
}

# The names in each set that resemble one in the other.
similar_names <- function(first, second) {
  worded <- function(names, most) utils::head(names[matches("[a-z]{3}", names)], most)
  first <- worded(first, 100)
  second <- worded(second, 2000)
  second_words <- name_words(second)
  alike <- lapply(name_words(first), function(words) second[resembles(words, second_words)])
  list(first[lengths(alike) > 0], unique(unlist(alike)))
}

name_words <- function(names) {
  sprintf(" %s ", trimws(gsub("[^a-z0-9]+", " ", tolower(ascii(names)))))
}

# One has all the other's words, or nearly all its letters. But a number or a short word may be all
# that tells two areas apart, as in "Zone 12" and "Zone B".
resembles <- function(name, others) {
  marks <- function(text) gsub(" +", " ", gsub("[a-z]{3,}", "", text))
  contains <- grepl(name, others, fixed = TRUE) | vapply(others, grepl, TRUE, name, fixed = TRUE)
  misspelt <- drop(utils::adist(name, others)) <= nchar(name) %/% 9
  marks(name) == marks(others) & (contains | misspelt)
}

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
    if (is_curved(spec, label, Filter(varies, inputs), rows, group)) {
      warn_pbsae(
        "data",
        c(
          "{.var {label}} is computed from each area's means in {.arg newdata}, which is not its \\
          mean over the area's units.",
          i = "Make it a column of {.arg data}, and give that column's means in {.arg newdata}."
        )
      )
    }
  }
}

# Whether a term, at each sampled group's means of the `varying` inputs, differs from its own mean.
is_curved <- function(spec, label, varying, rows, group) {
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

# The unsampled units of a finite population get the residual variance, as a weight of 1 does.
warn_of_weights <- function(spec) {
  weight <- stats::median(1 / spec$errors$variances[spec$observed])
  if (weight > 2 || weight < 0.5) {
    warn_pbsae(
      "data",
      c(
        "The sampled units have {.arg weights} of about {signif(weight, 2)}, and the rest of \\
        {.arg pop_size} are predicted with a weight of 1, so their error variance is \\
        {if (weight > 1) 'larger' else 'smaller'} by that factor.",
        i = "{.arg weights} are precisions, not survey weights. Give those through a survey \\
        design as {.arg data}, and scale precisions so that an unsampled unit has 1."
      )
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
      if (length(moved) > 0 && !any(levels(factor(utils::head(values[[name]], 1000))) %in% shared)) {
        warn_pbsae(
          "codes",
          c(
            "In {.var {input}}, {some(moved)} ha{cli::qty(length(moved))}{?s/ve} one code in \\
            {.arg data} and another in {.arg newdata}, and the model uses the codes.",
            i = "To match by label, write {.code haven::as_factor({input})} in the formula."
          )
        )
      }
    }
  }
}
