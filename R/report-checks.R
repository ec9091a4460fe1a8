# The report's sections on the checks and the warnings.

doubt_meanings <- c(
  level = "the level of the estimates is far from that of the sample",
  precision = "the sample's precision is not what the model takes it to be",
  newdata = "the population's covariates are unlike the sample's",
  terms = "the data vary more between groups than the model allows",
  benchmark = "the benchmark is far from the model's own figure",
  outlier = "the area is far from the regression, and its estimate is shrunk much"
)

# `checks` is from pb_diagnose(), or else says why there are none.
checks_section <- function(table, checks, has_doubts) {
  doubts <- table(table$doubt[table$doubt != "none"])
  meanings <- doubt_meanings[names(doubts)]
  items <- sprintf(
    "%s, in %s%s.",
    vapply(names(doubts), md_names, ""),
    vapply(doubts, counted, "", "row"),
    ifelse(is.na(meanings), "", paste(":", meanings))
  )
  lead <- "The model was compared with its own sample, to find any gross disagreement."
  md_blocks(
    if (!has_doubts) {
      "The table does not record whether the sample contradicts any estimate."
    } else if (length(doubts) == 0) {
      paste(lead, "No row of the table has such a doubt.")
    } else {
      c(paste(lead, "These doubts were found:"), md_list(items))
    },
    if (is.character(checks)) md_text(checks) else diagnosis_text(checks)
  )
}

diagnosis_text <- function(checks) {
  checks <- checks[order(diagnosed_parts(checks), checks$effect, checks$p.value), ]
  models <- diagnosed_parts(checks)
  each <- split(checks, models)
  advice <- gsub("_", " ", vapply(each, advice_for, ""))
  passed <- vapply(each, count_verdicts, "", "Passed")
  columns <- list(
    Model = as.character(models),
    Check = gsub("_", " ", checks$check),
    Statistic = rounded(checks$statistic),
    `p-value` = p_text(checks$p.value),
    Verdict = checks$verdict
  )
  are_numbers <- names(columns) %in% c("Statistic", "p-value")
  lead <- md_paragraph(
    "The checks below compare the data with surveys that were simulated from the fitted model.",
    "A check is doubtful if its p-value is 0.05 or less. Even a true model often fails one in ten."
  )
  if (length(each) == 1) {
    last <- sprintf("Passed: %s. Advice: %s", passed, md_text(advice))
    return(md_blocks(lead, md_table(columns[-1], are_numbers[-1]), last))
  }
  is_shown <- checks$effect != "none"
  md_blocks(
    lead,
    md_table(list(Model = names(each), Passed = passed, Advice = advice), c(FALSE, TRUE, FALSE)),
    if (any(is_shown)) {
      c("These checks did not pass:", md_table(lapply(columns, `[`, is_shown), are_numbers))
    }
  )
}

count_verdicts <- function(checks, start) {
  verdicts <- checks$verdict
  paste(sum(startsWith(verdicts, start)), "of", sum(!startsWith(verdicts, "Does not apply")))
}

# `each` is the origin of every reported response.
check_same_model <- function(checks, each) {
  checked <- origin_of(checks)
  if (is.null(checked) || is.null(each)) {
    return(invisible())
  }
  models <- lapply(each, `[[`, "model")
  if (!all(vapply(models, fingerprint, "") %in% unlist(checked$models))) {
    stop_pbsae(
      "argument",
      "{.arg checks} are those of another model or another sample than {.arg x}.",
      i = "Give {.fn pb_diagnose} the fit or the bootstrap that made {.arg x}."
    )
  }
  is_among <- function(model) {
    agrees <- function(own) isTRUE(all.equal(own, fitted_parameters(model), tolerance = 1e-3))
    any(vapply(checked$parameters, agrees, TRUE))
  }
  warn_if(
    !is.null(checked$parameters) && !all(vapply(models, is_among, TRUE)),
    "validation",
    "{.arg checks} have the formula and the sample of {.arg x}, but other parameter estimates.",
    i = "Their covariates, variances, transform or estimator differ. Give {.fn pb_diagnose} the \\
    fit or the bootstrap that made {.arg x}."
  )
}

# `later` are those that were given while the report was made.
warnings_section <- function(origin, listed, status, later) {
  whose <- ifelse(is.na(listed$responses), "", paste0("For ", listed$responses, ": "))
  items <- function(text, class) md_list(sprintf("%s *(%s)*", md_text(text), md_text(class)))
  later <- later[!later %in% listed$text]
  md_blocks(
    if (status == "unknown") {
      "The warnings are not recorded."
    } else if (status == "other") {
      c(
        "The rows were changed or stacked, so not all their warnings are known.",
        if (nrow(listed) > 0) "These were given for the result that the table started from:"
      )
    } else if (is_partial(origin)) {
      "The model has no record of the warnings that were given when it was made."
    } else if (nrow(listed) == 0) {
      "No warning was given in fitting the model or in making the estimates."
    },
    items(paste0(whose, listed$text), listed$class),
    if (length(later) > 0) {
      c("These warnings were given in writing this report:", items(later, names(later)))
    }
  )
}
