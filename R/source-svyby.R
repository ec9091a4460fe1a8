# A survey::svyby() result names its domains and carries its own variances.

# The columns that follow the statistics: "se", "se.api", "se1", "ci_l", "DEff.api" and so on.
svyby_error_pattern <- "^(se|var|ci_l|ci_u|cv%?|DEff)([0-9]*$|\\.)"

# The names of its `domains`, its `statistics` and their `errors`. subset() drops the attribute
# that says which is which, and then their order does.
svyby_layout <- function(data) {
  names <- names(data)
  description <- attr(data, "svyby")
  is_error <- grepl(svyby_error_pattern, names)
  # The domains and the statistics come first, whatever their names.
  is_error[names %in% c(names[description$margins], description$variables)] <- FALSE
  first_error <- match(TRUE, is_error, length(names) + 1)
  count <- description$nstats %||%
    max(1, sum(grepl("^se", names[is_error])), sum(grepl("^var", names[is_error])))
  leading <- names[seq_len(first_error - 1)]
  domains <- if (is.null(description)) utils::head(leading, -count) else names[description$margins]
  list(
    domains = domains,
    statistics = utils::head(setdiff(leading, domains), count),
    errors = names[is_error],
    is_intact = !is.null(description)
  )
}

with_svyby_defaults <- function(request, layout, response) {
  data <- request$data
  domains <- as.data.frame(as.list(data)[layout$domains])
  are_areas <- all(length(domains) > 0, !anyNA(domains), !anyDuplicated(domains))
  if (is.null(request$area) && are_areas) {
    # Results of these have always had a column `row`, and their `newdata` no areas.
    is_extra <- length(domains) > 1 || !layout$is_intact
    request <- with_values(request, area = rlang::quo(!!layout$domains), area_is_extra = is_extra)
  }
  D <- request$D
  if (length(given_among(request, c("D", "n_eff", "weights"))) == 0) {
    D <- rlang::new_quosure(svyby_variance(layout, response), baseenv())
    warn_of_covariances(data)
  } else if (is_estimated(D) && is.null(estimated_arguments(D)[["variance"]])) {
    D <- rlang::call_modify(D, variance = svyby_variance(layout, response))
  }
  with_values(request, D = D)
}

# Code for the variance of the response. Errors follow the order of the statistics.
svyby_variance <- function(layout, response, otherwise = "give `D`") {
  name <- if (is.name(response)) as.character(response) else NA
  for (kind in c("se", "var")) {
    columns <- layout$errors[startsWith(layout$errors, kind)]
    column <- intersect(paste0(kind, ".", name), columns)
    if (length(column) == 0 && length(columns) == length(layout$statistics)) {
      column <- columns[layout$statistics %in% name]
    }
    if (length(column) == 1) {
      return(if (kind == "se") call("^", as.name(column), 2) else as.name(column))
    }
  }
  stop_pbsae(
    "argument",
    "This {.fn svyby} result has no standard error for the response.",
    i = "Use one of its statistics as the response, with {.code vartype = \"se\"}, or \\
    {otherwise}."
  )
}

warn_of_covariances <- function(data) {
  covariance <- attr(data, "var")
  if (!is.matrix(covariance)) {
    return(invisible())
  }
  # With several statistics, the first block is the first one's domains.
  domains <- seq_len(min(nrow(data), nrow(covariance)))
  covariance <- covariance[domains, domains, drop = FALSE]
  correlated <- abs(covariance) >
    0.01 * sqrt(outer(diag(covariance), diag(covariance))) + 1e-12 * max(covariance)
  if (any(correlated[upper.tri(correlated)], na.rm = TRUE)) {
    warn_pbsae(
      "data",
      "This {.fn svyby} result has covariances between its domains, which are not used.",
      i = "To use them, give {.code D = vcov(data)}. To leave them out, give {.code D = se^2}."
    )
  }
}
