# The report's section on a validation, and whether that is about the report's own estimates.

# Estimates count as the same within this many standard errors, which is 1% of a squared error.
same_estimates_slack <- 0.1

# A report of some responses, categories or indicators leaves out the validation of the others.
of_reported_parts <- function(validation, table) {
  for (name in intersect(part_columns, names(validation))) {
    parts <- validation[[name]]
    # One model out of several, as in fits$income, has no column that names it.
    is_matched <- function(part) !all(is.na(validated_fits(validation[parts %in% part, ], table)))
    is_named <- name %in% names(result_ids(table))
    reported <- if (is_named) table[[name]] else Filter(is_matched, unique(parts))
    is_kept <- is.na(parts) | parts %in% reported
    validation <- if (any(is_kept)) validation[is_kept, ] else validation
  }
  validation
}

# The fits' estimates for the rows that a validation still has.
validated_estimates <- function(validation) {
  estimates <- origin_of(validation)$estimates
  estimates <- estimates[names(estimates) %in% validation$model]
  for (name in names(estimates)) {
    own <- estimates[[name]]
    parts <- intersect(intersect(part_columns, names(own)), names(validation))
    if (length(parts) > 0) {
      kept <- id_keys(as.list(validation)[parts])[validation$model == name]
      estimates[[name]] <- own[id_keys(own[parts]) %in% kept, ]
    }
  }
  estimates
}

# For each block of the `table`, the validated fit that gives its estimates, or NA. It is NULL if
# the validation has no record of them.
validated_fits <- function(validation, table) {
  estimates <- validated_estimates(validation)
  if (is.null(estimates)) {
    return(NULL)
  }
  gaps <- lapply(estimates, squared_gaps, table)
  closest <- function(rows) {
    distance <- function(own) {
      known <- rows[!is.na(own[rows] + table$se[rows])]
      sqrt(sum(own[known]) / sum(table$se[known]^2))
    }
    distances <- sort(vapply(gaps, distance, 0))
    c(names(distances)[distances < same_estimates_slack], NA_character_)[1]
  }
  vapply(rows_by(table, block_columns(table)), closest, "")
}

# From each row's estimate to the nearest of those with the same identifiers.
squared_gaps <- function(estimates, table) {
  shared <- intersect(names(estimates), names(result_ids(table)))
  gaps <- rep(NA_real_, nrow(table))
  if (all(shared %in% part_columns)) {
    return(gaps)
  }
  pairs <- merge(
    data.frame(key = id_keys(as.list(table)[shared]), row = seq_along(gaps)),
    data.frame(key = id_keys(as.list(estimates)[shared]), estimate = estimates$estimate)
  )
  squares <- (pairs$estimate - table$estimate[pairs$row])^2
  nearest_last <- order(squares, decreasing = TRUE, na.last = FALSE)
  replace(gaps, pairs$row[nearest_last], squares[nearest_last])
}

# `fits` are from validated_fits(). Those `unrecorded` are the functions among the models.
reported_fits <- function(fits, unrecorded = NULL) {
  if (is.null(fits)) {
    return("It is not recorded whether any validated fit gives this report's estimates.")
  }
  if (all(is.na(fits)) && length(unrecorded) > 0) {
    text <- "**No validated fit gives these estimates. It is not recorded whether %s does.**"
    return(sprintf(text, md_names(unrecorded)))
  }
  if (all(is.na(fits))) {
    warn_pbsae(
      "validation",
      "No fit in {.arg validation} gives the estimates of {.arg x}.",
      i = "Validate the fit that made {.arg x}, with the same arguments for its targets, such as \\
      {.arg by}, {.arg pop_size} and {.arg benchmark}."
    )
    return(
      "**No fit in the validation gives this report's estimates, so they were not validated.**"
    )
  }
  if (all(fits %in% fits[1])) {
    return(sprintf("This report's estimates agree with those of %s.", md_names(fits[[1]])))
  }
  blocks <- split(names(fits), fits)
  md_paragraph(
    sprintf(
      "The estimates for %s agree with those of %s.",
      vapply(blocks, md_names, ""),
      vapply(names(blocks), md_names, "")
    ),
    if (anyNA(fits)) sprintf("Those for %s were not validated.", md_names(names(fits)[is.na(fits)]))
  )
}

# Which of the validation's `rows` give the `table`'s estimates, and the `text` that says so. There
# are no `rows` if that is not recorded.
published_fits <- function(validation, table) {
  fits <- validated_fits(validation, table)
  functions <- setdiff(validation$model, c(names(origin_of(validation)$estimates), "direct"))
  is_published <- function(rows) {
    validation$model[rows] %in% validated_fits(validation[rows, ], table)
  }
  parts <- validated_parts(validation)
  rows <- if (!is.null(fits)) unsplit(lapply(split(seq_along(parts), parts), is_published), parts)
  list(text = reported_fits(fits, functions), rows = rows)
}

# The lines of the report's summary. A validation of other estimates says only that.
validation_overview <- function(validation, published) {
  if (is.null(validation) || (!is.null(published$rows) && !any(published$rows))) {
    return(published$text)
  }
  best <- validation$model[is.na(validation$p_worse)]
  # A filter may have taken some comparison's best away.
  is_whole <- length(best) == length(unique(validated_parts(validation)))
  wins <- sort(table(best[is_whole]), decreasing = TRUE)
  names <- vapply(names(wins), md_names, "")
  own <- validation[published$rows %||% FALSE, ]
  c(
    if (length(wins) == 1) {
      sprintf("In the validation, %s has the lowest weighted error.", names)
    } else if (length(wins) > 1) {
      text <- "In the validation's %d comparisons, the lowest weighted error is that of %s."
      sprintf(text, sum(wins), in_words(paste(names, "in", wins)))
    },
    md_paragraph(published$text, against_direct(own, validation[validation$model == "direct", ])),
    finding(own[which(own$p_worse < worse_level), ], "the error of %s is above the best"),
    finding(
      low_claims(validation[published$rows %||% TRUE, ]),
      "the standard errors of %s are too small"
    ),
    if (!is.null(origin_of(validation)$warnings)) {
      "The validation gave a warning, which may put its findings in doubt."
    }
  )
}

against_direct <- function(rows, direct) {
  at <- match(as.character(validated_parts(rows)), as.character(validated_parts(direct)))
  own <- rows$weighted_rmse[!is.na(at)]
  theirs <- direct$weighted_rmse[at[!is.na(at)]]
  if (length(own) == 1) {
    text <- "The published fit has a weighted error of %s, and the direct estimates have %s."
    sprintf(text, rounded(own), rounded(theirs))
  } else if (length(own) > 1) {
    text <- "A published fit has less weighted error than the direct estimates in %d of %d cases."
    sprintf(text, sum(own < theirs), length(own))
  }
}

# `text` takes the names of the models in these `rows`.
finding <- function(rows, text) {
  if (nrow(rows) > 0) {
    parts <- setdiff(as.character(validated_parts(rows)), "")
    paste0(
      "The validation finds that ",
      sprintf(text, md_names(unique(rows$model))),
      if (length(parts) > 0) paste(" for", md_names(parts)),
      "."
    )
  }
}

validation_section <- function(validation, published, folder) {
  if (is.null(validation)) {
    return("No validation on held-out data is part of this report.")
  }
  parts <- validated_parts(validation)
  columns <- list(
    Estimates = as.character(parts),
    Model = as.character(validation$model),
    RMSE = rounded(validation$rmse),
    Lower = rounded(validation$rmse_lower),
    Upper = rounded(validation$rmse_upper),
    Claimed = rounded(validation$claimed),
    Weighted = rounded(validation$weighted_rmse),
    `p-value` = p_text(validation$p_worse)
  )
  warnings <- unname(origin_of(validation)$warnings)
  columns$Estimates <- if (any(parts != "")) columns$Estimates
  md_blocks(
    "Each model was refitted to parts of the sample, and scored against what was held out.",
    published$text,
    md_list(md_text(validation_verdict(validation))),
    if (length(warnings) > 0) c("**It gave these warnings:**", md_list(md_text(warnings))),
    md_table(columns, !names(columns) %in% c("Estimates", "Model")),
    md_paragraph(
      "RMSE is the root mean squared error, with the lower and upper limits of its interval.",
      "Claimed is the root mean square of the model's own standard errors.",
      "Weighted is the RMSE in which areas with larger samples count more.",
      "A small p-value shows that a model is worse than the best by that measure."
    ),
    if (can_plot()) {
      height <- min(most_height, 1.6 + 0.3 * nrow(validation))
      md_figure(ggplot2::autoplot(validation), folder, "The errors in the validation.", height)
    }
  )
}
