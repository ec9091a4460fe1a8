# A survey::svyby() result names its domains and carries its own variances.

with_svyby_defaults <- function(given, response) {
  data <- given$data
  given <- list2env(as.list(given))
  description <- attr(data, "svyby")
  if (is.null(given$area) && length(description$margins) == 1) {
    given$area <- rlang::quo(!!names(data)[description$margins])
  }
  if (length(given_among(given, c("D", "n_eff", "weights"))) == 0) {
    given$D <- rlang::new_quosure(svyby_variance(data, response, description), baseenv())
    zero <- which(rlang::eval_tidy(given$D, data) == 0)
    if (length(zero) > 0) {
      warn_pbsae(
        "data",
        c(
          "The standard error is 0 in {name_rows(list(area = data[[1]]), zero)}, so the \\
          direct estimate is taken as exact.",
          i = "If that is because one unit was sampled, give a smoothed variance as {.arg D}."
        )
      )
    }
  }
  given
}

# Code for the variance of the response: one statistic has `se`, several have `se.<name>`.
svyby_variance <- function(data, response, description) {
  name <- if (is.name(response)) as.character(response)
  statistics <- description$variables %||% name
  if (length(name) == 1 && name %in% statistics) {
    suffixes <- c(paste0(".", name), if (length(statistics) == 1) "" else match(name, statistics))
    se <- intersect(paste0("se", suffixes), names(data))
    variance <- intersect(paste0("var", suffixes), names(data))
    if (length(c(se, variance)) > 0) {
      return(if (length(se) > 0) call("^", as.name(se[1]), 2) else as.name(variance[1]))
    }
  }
  stop_pbsae(
    "argument",
    c(
      "This {.fn svyby} result has no standard error for the response.",
      i = "Use one of its statistics as the response, with {.code vartype = \"se\"}, or \\
      give {.arg D}."
    )
  )
}
