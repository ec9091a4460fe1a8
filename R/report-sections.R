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
    lead <- md_paragraph(
      model_name(group$origins[[1]]$model),
      if (length(formulas) > 1) "Each response is fitted alone. In R's notation, the formulas are:",
      if (length(formulas) == 1) "In R's notation, its formula is:"
    )
    c(group$heading, lead, if (length(formulas) > 0) md_code(formulas), group$text)
  }))
}

types_note <- function(table) {
  sprintf(
    "The rows' intervals are of the type %s, at the level %s.",
    md_names(unique(table$type)),
    in_words(paste0(rounded(100 * unique(table$level), 6), "%"))
  )
}

gain_section <- function(table, each) {
  gain <- gain_table(table, each)
  if (has_other_targets(each)) {
    return(md_paragraph(other_targets_note, "So no gain is measured."))
  }
  caveat <- md_paragraph(
    "The gain is the direct estimate's variance over the model's mean squared error.",
    "CV is the coefficient of variation: the standard error (SE) over the estimate.",
    "The model's errors assume that the model is right.",
    md_text(gain_notes(table, each))
  )
  if (nrow(gain) == 1) {
    return(md_blocks(md_list(gain_sentences(gain)), if (gain$compared > 0) caveat))
  }
  columns <- list(
    Estimates = names(rows_by(table, block_columns(table))),
    Compared = paste(format_count(gain$compared), "of", format_count(gain$targets)),
    `Direct SE` = rounded(gain$direct_se),
    `Model SE` = rounded(gain$se),
    `Direct CV` = percent_text(gain$direct_cv),
    `Model CV` = percent_text(gain$cv),
    Gain = gain_text(gain$gain)
  )
  md_blocks(
    "These are medians over the targets that have a direct standard error above 0.",
    md_table(columns, seq_along(columns) > 1),
    caveat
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
          "Where a base CV is shown, the flag uses that. For a contrast, it is the SE over the",
          "mean size of the values compared. For a share under 6.25%, it is the SE over 0.0625."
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
      formatC(round(values, decimals) + 0, digits = decimals, format = "f", big.mark = ","),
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
  models <- lapply(each, `[[`, "model")
  fits <- do.call(c, lapply(models, function(model) model$parts %||% list(model)))
  methods <- unique(method_labels[vapply(fits, `[[`, "", "method")])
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
    sprintf(
      "These are on the model's scale, from the fit by %s.",
      paste(methods, collapse = " or ")
    ),
    Map(one, models, rlang::names2(each))
  )
}

call_section <- function(summary, origin, status) {
  if (is.null(summary$call)) {
    return(paste(rows_notes[[status]], "So no call can be given."))
  }
  md_blocks(
    md_paragraph(
      made_sentence(summary$version, summary$B, summary$seed),
      "With the same data, and the same values in the variables that it names, this R code gives",
      if (status == "all") "the estimates again:" else "a table that includes this report's rows:"
    ),
    md_code(summary$call),
    if (is_partial(origin)) {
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

overview_section <- function(summary, table, each, status, checks, warnings, validated) {
  gain <- summary$gain
  gains <- gain$gain[!is.na(gain$gain)]
  responses <- names(each) %||% each[[1]]$model$response
  has_kinds <- any(interval_settings %in% names(gain))
  noun <- if (has_kinds) "interval" else "estimate"
  md_list(c(
    paste0(
      "This report has ",
      counted(sum(gain$targets), noun),
      if (has_kinds) " of several kinds",
      if (length(responses) > 0) {
        paste0(", for the response", if (length(responses) > 1) "s", " ", md_names(responses))
      },
      ".",
      if (status != "all") paste("", rows_notes[[status]])
    ),
    flag_sentence(gain),
    if (length(gains) > 0 && !has_kinds) {
      md_paragraph(
        sprintf(
          "A typical direct estimate would need %s times its sample to be as precise.",
          paste(unique(gain_text(range(gains))), collapse = " to ")
        ),
        eventless_note(table)
      )
    },
    if (sum(gain$doubted) > 0) {
      sprintf("The sample casts doubt on %s.", counted(sum(gain$doubted), noun))
    },
    if (is.data.frame(checks)) {
      sprintf("Checks of the model that are doubtful: %s.", count_verdicts(checks, "Doubtful"))
    },
    validated,
    if (warnings > 0) sprintf("The report lists %s.", counted(warnings, "warning"))
  ))
}
