# Terms that the targets average over: a design's clusters, and those that `newdata` lacks. Their
# effects vary among the units that a row stands for.

# Makes implicit each intercept whose columns `newdata` lacks, if its rows stand for units.
without_lacking_terms <- function(spec, request) {
  stands_for_units <- !is.null(request$pop_size) ||
    (is_of_census(spec, request) && !is.null(request$by))
  if (!is.data.frame(request$newdata) || !stands_for_units || identical(request$target, "fixed")) {
    return(spec)
  }
  lacking <- vapply(spec$random, is_lacking, TRUE, spec, request$newdata)
  kept <- Filter(Negate(is_implicit), spec$random[!lacking])
  for (at in which(lacking & length(kept) > 0)) {
    term <- spec$random[[at]]
    if (!any(vapply(kept, lies_within, TRUE, term))) {
      inform_pbsae(
        "targets",
        "{.arg newdata} lacks the groups of {.code {term$label}}, so the targets average over them."
      )
    }
    spec$random[[at]]$keys <- NULL
    spec$random[[at]]$is_implicit <- TRUE
  }
  spec
}

is_lacking <- function(term, spec, newdata) {
  is_grouping(term) && is_intercept(term) && !is_within(term, spec, newdata)
}

# Whether `newdata` has the columns that a term uses.
is_within <- function(term, spec, newdata) {
  variables <- c(names(term$keys), if (!is.null(term$recipe)) all.vars(term$recipe$terms))
  inputs <- c(variables, unlist(lapply(spec$variables[variables], all.vars)))
  all(intersect(inputs, names(spec$table$columns)) %in% names(newdata))
}

# Rows have no effect of an implicit term. But a new observation is in a new cluster. An area has a
# share of each sampled cluster, and its others count as one new one, with their mean's variance.
average_terms <- function(spec, base, units) {
  for (at in which(vapply(spec$random, is_implicit, TRUE))) {
    term <- spec$random[[at]]
    new <- seq_along(base$offset)
    loading <- rep(1, length(new))
    if (base$target != "observation") {
      own <- clusters_of_rows(spec, base, at, units)
      loading <- sqrt(own$rests[own$area])
      new <- match(own$area, sort(unique(own$area[loading > 0])))
      base$clusters <- if (!is.null(own$shares)) c(own, term = at) else base[["clusters"]]
    }
    if (!all(is.na(new))) {
      base$random[[at]]$count <- term_levels(term) + max(new, na.rm = TRUE)
    }
    base$loadings[[at]] <- list(index = term_levels(term) + new, values = matrix(loading))
    base$averaged <- c(base$averaged, at)
  }
  base
}
