# `target`: a row's signal, a new response at that row, or its fixed part alone.

check_target <- function(spec, request, kind) {
  target <- setdiff(request$target, "signal")
  check_support(spec$kind, c(target, if (!is.null(request$indicator)) "indicator"))
  if (length(target) == 0) {
    return(invisible())
  }
  check_support(kind$name, target)
  check_support("benchmark", target[!is.null(request$benchmark)])
  obstacles <- c(
    "`indicator`" = !is.null(request$indicator),
    "`pop_size`, whose finite population already has its units' errors" = target == "observation" &&
      !is.null(request$pop_size) &&
      supports(spec$kind, "populations"),
    "several matrices in `R`" = target == "observation" && NCOL(spec$sampling$diagonals) > 1
  )
  if (any(obstacles)) {
    refuse_feature(target, names(which(obstacles))[1])
  }
}

# The fixed part needs none of the random terms' columns, so those that `newdata` lacks are let go.
terms_within <- function(spec, newdata) {
  is_kept <- function(term) is_within(term, spec, newdata) && !is_sized(term)
  spec$random <- Filter(is_kept, spec$random)
  spec
}

# The rows of Z that a target has.
target_loadings <- function(spec, base) {
  count <- length(base$offset)
  if (base$target == "fixed") {
    sparse_rows(integer(), integer(), 1, count, random_rows(spec$random, spec$random, 1)$width)
  } else {
    random_rows(base$random, base$loadings, seq_len(count), for_targets = TRUE)
  }
}

# Each target's new errors have this variance, over the residual one if that is estimated.
observation_noise <- function(spec, base, average) {
  variances <- if (isTRUE(base$is_data)) spec$sampling$variances else extend_variances(spec, base)
  what <- if (has_units(spec)) "`weights`" else "`D`"
  refuse_rows(
    !is.finite(variances) | variances < 0,
    base$places,
    paste("A new observation's error variance, from", what),
    "is not known",
    if (!isTRUE(base$is_data)) paste("Give `newdata` the columns that", what, "uses.")
  )
  if (is.null(average)) {
    return(variances)
  }
  times(average, variances, 2)
}

# New errors are drawn independently, which is wrong for a sum if the model correlates them.
check_independent_noise <- function(spec, targets) {
  is_sum <- !is.null(c(targets$rows[["average"]], targets$rows$sums, targets$contrast))
  is_observation <- identical(targets$arguments$target$value, "observation")
  if (is_observation && is_sum && !is.null(c(spec$sampling$links, spec$sampling$parts))) {
    refuse_feature("observation", "means or contrasts of correlated errors")
  }
}
