# A benchmark's figures, from the survey package's estimates.

survey_estimates <- c(
  "svystat",
  "svrepstat",
  "svyciprop",
  "svyratio",
  "svyquantile",
  "newsvyquantile"
)

# Whether each of survey's functions makes totals.
makes_totals <- c(svytotal = TRUE, svymean = FALSE, svyratio = FALSE, svyciprop = FALSE)

# The table says if it is in doubt: it `may_be_totals` or means, since subset() and a user's own
# function hide which, or it has `other_names` than the response's.
svyby_figures <- function(data, response, has_indicators) {
  made_by <- sub(".*::", "", attr(data, "svyby")$statistic)[1]
  check_additive(made_by)
  layout <- svyby_layout(data)
  columns <- as.list(data)
  statistics <- benchmarked_statistics(layout$statistics, response, has_indicators)
  tables <- lapply(statistics, function(name) {
    variance <- svyby_variance(layout, as.name(name), "give a table of `value` and `variance`")
    own <- list(value = columns[[name]], variance = eval(variance, columns, baseenv()))
    list2DF(c(columns[layout$domains], own))
  })
  figures <- do.call(rbind, unname(tables))
  figures$indicator <- rep(names(statistics), each = nrow(data)) %||% figures[["indicator"]]
  is_known <- made_by %in% names(makes_totals)
  is_named <- !is.null(names(statistics)) | sub("TRUE$", "", statistics) %in% response
  structure(
    figures,
    is_published = TRUE,
    are_totals = if (is_known) makes_totals[[made_by]],
    may_be_totals = if (!is_known) TRUE,
    other_names = if (!all(is_named)) statistics
  )
}

check_additive <- function(made_by) {
  if (grepl("^(old|new)?svy(quantile|var)", made_by)) {
    stop_pbsae(
      "benchmark",
      "{.arg benchmark} holds quantiles or variances, which the areas' estimates do not add up to.",
      i = "Give means, rates or totals, from {.fn svymean}, {.fn svyciprop}, {.fn svyratio} or \\
      {.fn svytotal}."
    )
  }
}

# The response's statistic, or those that are named after indicators. A logical has two.
benchmarked_statistics <- function(statistics, response, has_indicators) {
  statistics <- setdiff(statistics, sub("TRUE$", "FALSE", grep("TRUE$", statistics, value = TRUE)))
  names <- sub("TRUE$", "", statistics)
  is_response <- names %in% response
  if (has_indicators) {
    names[is_response] <- "mean"
    if (all(names %in% additive_indicators)) {
      return(stats::setNames(statistics, names))
    }
  } else if (any(is_response)) {
    statistics <- statistics[is_response]
  } else if (length(statistics) == 2 && all(startsWith(statistics, response %||% " "))) {
    # A factor's first level is a failure.
    statistics <- statistics[2]
  }
  if (length(statistics) > 1) {
    stop_pbsae(
      "benchmark",
      "{.arg benchmark} has the statistics {.var {statistics}}, and it is not clear which to meet.",
      i = "Give {.fn svyby} one variable, or name each after its {.arg indicator}."
    )
  }
  statistics
}

# Figures for the whole survey.
as_svyby <- function(statistic) {
  check_installed("survey", "to read its estimates")
  kind <- attr(statistic, "statistic", exact = TRUE)
  made_by <- if (is.null(kind)) class(statistic)[1] else paste0("svy", kind)
  check_additive(made_by)
  values <- stats::coef(statistic)
  new_svyby(list(), as.list(values), as.list(as.vector(survey::SE(statistic))), made_by)
}

new_svyby <- function(domains, values, errors, made_by = NULL) {
  names(errors) <- paste0("se.", names(values))
  description <- list(
    margins = seq_along(domains),
    nstats = length(values),
    variables = names(values),
    statistic = made_by
  )
  structure(
    list2DF(c(domains, values, errors)),
    svyby = description,
    class = c("svyby", "data.frame")
  )
}

# as.data.frame() keeps the description of a svyby() table. srvyr writes `income` and `income_se`.
as_published <- function(table) {
  if (inherits(table, "svyby") || "value" %in% names(table)) {
    return(table)
  }
  if (!is.null(attr(table, "svyby"))) {
    return(structure(table, class = c("svyby", "data.frame")))
  }
  columns <- as.list(table)
  errors <- grep("_se$", names(columns), value = TRUE)
  statistics <- sub("^$", "coef", sub("_se$", "", errors))
  if (length(errors) == 0 || !all(statistics %in% names(columns))) {
    return(table)
  }
  inform_pbsae(
    "benchmark",
    "{.arg benchmark} is taken as the same survey's own estimates of {.var {statistics}}.",
    i = "For figures from outside the survey, name the columns {.var value} and {.var variance}."
  )
  extras <- outer(sub("se$", "", errors), c("se", "var", "low", "upp", "cv", "deff"), paste0)
  domains <- setdiff(names(columns), c(statistics, extras))
  new_svyby(columns[domains], columns[statistics], columns[errors])
}
