# The report's sections, each as one string of Markdown. `each` is the origin of every response that
# has rows, or NULL if the rows have no one origin. `table` is from flagged_table().

# One text for each response. Those that are the same are given once, under all their names.
by_same_text <- function(each, text_of) {
  texts <- vapply(seq_along(each), function(at) text_of(each[[at]]), "")
  lapply(split(seq_along(each), in_order_seen(texts)), function(same) {
    title <- if (length(same) < length(each)) toString(names(each)[same]) else ""
    list(heading = md_heading(title), text = texts[same[1]], origins = each[same])
  })
}

method_section <- function(each, table, status) {
  if (is.null(each)) {
    return(md_paragraph(rows_notes[[status]], "So its model cannot be stated.", types_note(table)))
  }
  rows <- row_checksums(table)
  groups <- by_same_text(each, function(own) method_text(own, table[rows %in% own$rows, ]))
  md_blocks(lapply(groups, function(group) {
    formulas <- unlist(lapply(group$origins, function(own) own$model$formula))
    lead <- if (length(formulas) > 1) {
      "Each of these responses has a model of its own, of the same form:"
    } else {
      "In R's notation, the formula is:"
    }
    c(group$heading, if (length(formulas) > 0) c(lead, md_code(formulas)), group$text)
  }))
}

types_note <- function(table) {
  sprintf(
    "The rows' intervals are of the type %s, at the level %s.",
    md_names(unique(table$type)),
    in_words(paste0(rounded(100 * unique(table$level), 6), "%"))
  )
}

sample_section <- function(each, table) {
  groups <- by_same_text(each, function(own) {
    md_list(c(design_items(own), sample_items(own$model$parts[[1]] %||% own$model)))
  })
  md_blocks(
    if (is.null(each)) "The sample and its design are not recorded.",
    lapply(groups, `[`, c("heading", "text")),
    sprintf(
      "The table has %s, and %s of them have a direct estimate.",
      counted(nrow(table), "row"),
      format_count(sum(!is.na(table$direct)))
    )
  )
}

design_items <- function(origin) {
  design <- origin[["design"]]
  if (is.null(design)) {
    sampling <- (origin$model$parts[[1]] %||% origin$model)$sampling
    return(
      if (sampling$is_weighted || sampling$is_from_design) {
        "The data came from a survey design, whose details are not recorded."
      } else {
        "The data were given as a table, and not as a survey design."
      }
    )
  }
  c(
    sprintf(
      "The survey has %s, whose weights add up to %s.",
      counted(design$units, "sampled unit"),
      format_count(round(design$population))
    ),
    if (!is.null(design$replicates)) {
      sprintf("Its design has %d replicate weights (%s).", design$replicates, md_text(design$type))
    } else {
      stage_sentences(design)
    }
  )
}

stage_sentences <- function(design) {
  md_paragraph(
    sprintf(
      "Its design has %s, %s and %s.",
      if (design$strata == 1) "no strata" else counted(design$strata, "stratum", "strata"),
      counted(design$stages, "stage"),
      if (design$psus == design$units) {
        "no clusters"
      } else {
        counted(design$psus, "primary sampling unit")
      }
    ),
    if (design$has_fpc) "It has a finite population correction.",
    if (design$is_calibrated) "Its weights are calibrated."
  )
}

sample_items <- function(model) {
  noun <- row_noun(model)
  grouped <- Filter(function(term) length(term$groups) > 0 && is.null(term$time), model$terms)
  groups_of <- function(term) {
    kind <- if (length(term$groups) == 1) "value" else "combination"
    paste(counted(term$count, kind), "of", md_names(term$groups))
  }
  sizes <- rounded(model$sampling$sizes)
  c(
    md_paragraph(
      sprintf("The model is fitted to %s.", counted(model$sampled, noun)),
      if (model$rows > model$sampled) {
        sprintf("The data also list %s with no sample.", counted(model$rows - model$sampled, noun))
      }
    ),
    if (length(grouped) > 0) {
      sprintf("The sample has %s.", in_words(unique(vapply(grouped, groups_of, ""))))
    },
    if (model$family == "binomial" && model$trials != model$sampled) {
      what <- if (model$is_effective) "effective sample sizes" else "trials"
      sprintf("The %s add up to %s.", what, format_count(round(model$trials)))
    },
    if (length(sizes) > 0) {
      sprintf(
        "A direct estimate rests on %s to %s sampled units or clusters, with a median of %s.",
        sizes[1],
        sizes[3],
        sizes[2]
      )
    }
  )
}

gain_section <- function(table) {
  gain <- gain_table(table)
  caveat <- md_paragraph(
    "The gain is the direct estimate's variance over the model's mean squared error.",
    "CV is the coefficient of variation: the standard error (SE) over the estimate.",
    "The model's errors assume that the model is right."
  )
  if (nrow(gain) == 1) {
    return(md_blocks(md_list(gain_sentences(gain)), if (gain$compared > 0) caveat))
  }
  figures <- function(values, digits = 3) replace(rounded(values, digits), is.na(values), NA)
  columns <- list(
    Estimates = names(rows_by(table, block_columns(table))),
    Compared = paste(format_count(gain$compared), "of", format_count(gain$targets)),
    `Direct SE` = figures(gain$direct_se),
    `Model SE` = figures(gain$se),
    `Direct CV` = percent_text(gain$direct_cv),
    `Model CV` = percent_text(gain$cv),
    Gain = figures(gain$gain, 2)
  )
  md_blocks(
    "These are medians over the targets that have a direct standard error above 0.",
    md_table(columns, seq_along(columns) > 1),
    caveat
  )
}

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
  lead <- "Every estimate was compared with its own sample, for gross disagreement."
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
  models <- split(seq_len(nrow(checks)), diagnosed_parts(checks))
  one <- function(rows, name) {
    own <- checks[rows, ]
    own <- own[order(own$effect, own$p.value), ]
    shown <- if (length(models) == 1) own else own[own$effect != "none", ]
    columns <- list(
      Check = gsub("_", " ", shown$check),
      Statistic = replace(rounded(shown$statistic), is.na(shown$statistic), NA),
      `p-value` = replace(sprintf("%.3f", shown$p.value), is.na(shown$p.value), NA),
      Verdict = shown$verdict
    )
    passed <- sum(startsWith(own$verdict, "Passed"))
    applied <- sum(!startsWith(own$verdict, "Does not apply"))
    c(
      md_heading(name),
      if (nrow(shown) > 0) md_table(columns, c(FALSE, TRUE, TRUE, FALSE)),
      sprintf(
        "Passed: %d of %d. Advice: %s",
        passed,
        applied,
        md_text(gsub("_", " ", advice_for(own)))
      )
    )
  }
  md_blocks(
    md_paragraph(
      "The checks below compare the data with surveys that were simulated from the fitted model.",
      "A check is doubtful if its p-value is 0.05 or less. A true model often fails one in ten.",
      if (length(models) > 1) "Only the doubtful ones are listed."
    ),
    Map(one, models, names(models))
  )
}

validation_section <- function(validation, folder) {
  if (is.null(validation)) {
    return("No validation on held-out data is part of this report.")
  }
  figures <- function(values) replace(rounded(values), is.na(values), NA)
  columns <- list(
    Model = as.character(validation$model),
    RMSE = figures(validation$rmse),
    Lower = figures(validation$rmse_lower),
    Upper = figures(validation$rmse_upper),
    Claimed = figures(validation$claimed),
    `p-value` = replace(sprintf("%.3f", validation$p_worse), is.na(validation$p_worse), NA)
  )
  md_blocks(
    "The sample was split. Each model was fitted to one part, and scored against the part held out.",
    md_list(md_text(validation_verdict(validation))),
    md_table(columns, seq_along(columns) > 1),
    md_paragraph(
      "RMSE is the root mean squared error, with the lower and upper limits of its interval.",
      "Claimed is the root mean square of the model's own standard errors.",
      "A small p-value shows that a model is worse than the best."
    ),
    if (can_plot()) {
      height <- 1.6 + 0.35 * nrow(validation)
      md_figure(ggplot2::autoplot(validation), folder, "The errors in the validation.", height)
    }
  )
}

# `later` are those that were given while the report was made.
warnings_section <- function(origin, status, later) {
  listed <- if (!is.null(origin)) warning_table(origin)
  whose <- ifelse(is.na(listed$responses), "", paste0("For ", listed$responses, ": "))
  items <- function(text, class) md_list(sprintf("%s *(%s)*", md_text(text), md_text(class)))
  later <- later[!later %in% listed$text]
  is_partial <- any(vapply(origins_by_response(origin), function(own) isTRUE(own$is_partial), TRUE))
  md_blocks(
    if (status == "unknown") {
      "The warnings are not recorded."
    } else if (status == "other") {
      c(
        "The rows were changed or stacked, so not all their warnings are known.",
        if (nrow(listed) > 0) "These were given for the result that the table started from:"
      )
    } else if (is_partial) {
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

table_section <- function(table, cv_limits) {
  blocks <- rows_by(table, block_columns(table))
  limits <- paste0(rounded(100 * (cv_limits %||% eval(formals(pb_table)$cv_limits))), "%")
  has_bases <- any(table$base_cv != table$cv, na.rm = TRUE)
  md_blocks(
    md_paragraph(
      "SE is the standard error, and CV is the SE over the estimate.",
      sprintf("A row is flagged %s if its CV is at most %s,", md_names("publish"), limits[1]),
      sprintf("and %s if it is above %s.", md_names("suppress"), limits[2]),
      sprintf("Other rows are flagged %s.", md_names("use with caution")),
      if (any(table$doubt != "none")) "A row with a doubt, shown in brackets, is at best that.",
      if (has_bases) {
        c(
          "The flag uses the base CV where that is shown. It is the SE of a difference over the mean",
          "of the two levels, or the SE of a share under 6.25% over 6.25%."
        )
      }
    ),
    Map(
      function(rows, name) {
        c(md_heading(name), estimates_table(table[rows, ], block_columns(table)))
      },
      blocks,
      names(blocks)
    )
  )
}

# Figures have the decimals that give two digits to all but the least tenth of the errors.
estimates_table <- function(table, hidden) {
  errors <- table$se[which(table$se > 0)]
  unit <- if (length(errors) > 0) {
    stats::quantile(errors, 0.1)
  } else {
    max(abs(table$estimate), 1e-2, na.rm = TRUE) / 100
  }
  decimals <- max(0, 1 - floor(log10(unit)))
  figures <- function(values) {
    replace(
      formatC(round(values, decimals) + 0, decimals, 0, "f", big.mark = ","),
      is.na(values),
      NA
    )
  }
  ids <- result_ids(table)
  ids <- lapply(ids[!names(ids) %in% hidden], id_text)
  headings <- c("Direct", "Direct SE", "Estimate", "SE", "Lower", "Upper")
  numbers <- c("direct", "direct_se", "estimate", "se", "lower", "upper")
  numbers <- stats::setNames(lapply(table[numbers], figures), headings)
  is_level <- rep_len(is_blank(table[["contrast"]] %||% NA), nrow(table))
  numbers$CV <- replace(percent_text(table$cv), !is_level, NA)
  numbers$`Base CV` <- replace(
    percent_text(table$base_cv),
    which(table$base_cv == table$cv & is_level),
    NA
  )
  numbers <- Filter(function(text) !all(is.na(text)), numbers)
  flags <- paste0(table$flag, ifelse(table$doubt == "none", "", paste0(" (", table$doubt, ")")))
  columns <- c(ids, numbers, list(Flag = flags))
  md_table(columns, rep(c(FALSE, TRUE, FALSE), c(length(ids), length(numbers), 1)))
}

parameters_section <- function(each) {
  if (is.null(each)) {
    return("The parameters are not recorded.")
  }
  one <- function(model, name) {
    if (!is.null(model$parts)) {
      return(Map(
        one,
        model$parts,
        paste0(name, if (nzchar(name)) ", ", "part: ", names(model$parts))
      ))
    }
    columns <- list(
      Parameter = c(names(model$coefficients), names(model$variances)),
      Kind = rep(
        c("coefficient", "variance parameter"),
        lengths(model[c("coefficients", "variances")])
      ),
      Estimate = rounded(c(model$coefficients, model$variances), 4),
      SE = c(rounded(model$errors), rep(NA, length(model$variances)))
    )
    c(md_heading(name), md_table(columns, c(FALSE, FALSE, TRUE, TRUE)))
  }
  md_blocks(
    "These are on the model's scale.",
    Map(one, lapply(each, `[[`, "model"), rlang::names2(each))
  )
}

call_section <- function(summary, origin, status) {
  if (is.null(summary$call)) {
    return(paste(rows_notes[[status]], "So no call can be given."))
  }
  is_partial <- any(vapply(origins_by_response(origin), function(own) isTRUE(own$is_partial), TRUE))
  md_blocks(
    md_paragraph(
      made_sentence(summary$version, summary$B, summary$seed),
      "With the same data, and the same values in the variables that it names, this R code gives",
      if (status == "all") "the estimates again:" else "a table that includes this report's rows:"
    ),
    md_code(summary$call),
    if (is_partial) {
      "The call that made the model is not recorded, as when an earlier version of pbsae saved it."
    },
    if (!is.null(origin$call$unnamed)) {
      sprintf(
        "The name %s stands for a value that was passed with no name.",
        vapply(origin$call$unnamed, md_names, "")
      )
    }
  )
}

overview_section <- function(summary, each, status, warnings) {
  gain <- summary$gain
  gains <- gain$gain[!is.na(gain$gain)]
  responses <- names(each) %||% each[[1]]$model$response
  md_list(c(
    paste0(
      "This report has ",
      counted(sum(gain$targets), "estimate"),
      if (length(responses) > 0) paste(", from the model of", md_names(responses)),
      ".",
      if (status != "all") paste("", rows_notes[[status]])
    ),
    flag_sentence(gain),
    if (length(gains) > 0) {
      sprintf(
        "For a typical target, the direct estimate would need %s times its sample to be as precise.",
        paste(unique(rounded(range(gains), 2)), collapse = " to ")
      )
    },
    if (sum(gain$doubted) > 0) {
      sprintf("The sample casts doubt on %s.", counted(sum(gain$doubted), "estimate"))
    },
    if (warnings > 0) sprintf("The report lists %s.", counted(warnings, "warning"))
  ))
}
