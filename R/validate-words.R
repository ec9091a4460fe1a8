# A validation's conclusions in words, and its printout.

validation_columns <- c(
  c("model", "rmse", "rmse_lower", "rmse_upper", "claimed", "p_worse"),
  c("weighted_rmse", "scored")
)

# A model is called worse at this one-sided level.
worse_level <- 0.05

#' @export
print.pb_validation <- function(x, digits = 3, ...) {
  if (!all(validation_columns %in% names(x)) || nrow(x) == 0) {
    return(NextMethod())
  }
  writeLines("Errors of the estimates, from parts of the sample that were held out\n")
  shown <- as.data.frame(lapply(x[names(x) != "scored"], identity), check.names = FALSE)
  numbers <- c("rmse", "rmse_lower", "rmse_upper", "claimed", "weighted_rmse")
  shown[numbers] <- lapply(shown[numbers], rounded, digits)
  shown$p_worse <- ifelse(is.na(x$p_worse), "best", p_text(x$p_worse))
  shown[intersect(names(shown), part_columns)] <- lapply(
    shown[intersect(names(shown), part_columns)],
    function(part) replace(part, is.na(part), "")
  )
  print(shown, row.names = FALSE, na.print = "NA")
  writeLines(c("", strwrap(validation_verdict(x), getOption("width"), exdent = 2)))
  invisible(x)
}

validated_parts <- function(table) {
  part_labels(as.list(table)[intersect(part_columns, names(table))], nrow(table))
}

# Plain sentences. They come from the rows that `x` has, so they hold for any part of it.
validation_verdict <- function(x) {
  counts <- attr(x, "counts")
  of_part <- function(rows, label) {
    own <- if (!is.null(counts)) counts[validated_parts(counts) == label, ]
    text <- c(against_best(rows), claims_in_doubt(rows), scored_areas(rows$scored[1], own))
    if (nzchar(label)) paste0(label, ": ", paste(text, collapse = " ")) else text
  }
  parts <- split(as.data.frame(x), validated_parts(x))
  c(
    unlist(Map(of_part, parts, names(parts)), use.names = FALSE),
    if (!is.null(counts[["plain"]])) {
      paste(
        "A plain D is taken as known. If it comes from small samples, a model that uses it has a",
        "larger error than is shown. A fit with estimated() of the same variances corrects that."
      )
    },
    paste(
      "Models are compared by their weighted error, in which areas with larger samples count more.",
      "Validation is seldom precise enough to confirm that a model's own intervals are right."
    )
  )
}

against_best <- function(rows) {
  best <- rows[is.na(rows$p_worse), ]
  if (nrow(best) != 1) {
    return(NULL)
  }
  named <- function(model) if (model == "direct") "the direct estimator" else dQuote(model, FALSE)
  against <- function(at) {
    other <- rows[at, ]
    p <- paste0("p ", if (other$p_worse >= 0.001) "= ", p_text(other$p_worse))
    ratio <- min(best$weighted_rmse / other$weighted_rmse, 1)
    # If the best model's error may be 0, the size of the gain is mostly noise.
    form <- if (best$rmse_lower > 0) "%.0f%% lower" else "lower by a very uncertain %.0f%%"
    gain <- if (isTRUE(ratio > 0)) sprintf(paste0("weighted error ", form, ", "), 100 * (1 - ratio))
    text <- if (other$p_worse < worse_level) {
      "%s is better than %s (%s%s)."
    } else {
      "The data cannot tell whether %s is better than %s (%s%s)."
    }
    sub("^the", "The", sprintf(text, named(best$model), named(other$model), gain %||% "", p))
  }
  c(
    vapply(which(!is.na(rows$p_worse)), against, ""),
    if (best$rmse == 0) {
      sprintf("The error of %s is too small for this sample to measure.", named(best$model))
    },
    equal_sample(best, rows[rows$model == "direct", ])
  )
}

# A direct estimate's variance falls as 1 / n.
equal_sample <- function(best, direct) {
  if (nrow(direct) != 1 || best$model == "direct") {
    return(NULL)
  }
  times <- direct$rmse^2 / c(best$rmse, best$rmse_upper, best$rmse_lower)^2
  shown <- ifelse(times < 10, sprintf("%.1f", times), rounded(signif(times, 2)))
  amount <- if (is.finite(times[3])) {
    sprintf("about %s times the sample (%s to %s)", shown[1], shown[2], shown[3])
  } else if (is.finite(times[1])) {
    sprintf("at least %s times the sample (a very uncertain estimate is %s)", shown[2], shown[1])
  } else if (is.finite(times[2])) {
    sprintf("at least %s times the sample", shown[2])
  } else {
    "a far larger sample"
  }
  sprintf(
    "To have as low an unweighted error as %s, the direct estimates would need %s.",
    dQuote(best$model, FALSE),
    amount
  )
}

low_claims <- function(rows) {
  rows[which(rows$model != "direct" & rows$claimed < rows$rmse_lower), ]
}

claims_in_doubt <- function(rows) {
  rows <- rows[rows$model != "direct", ]
  low <- low_claims(rows)
  text <- "The standard errors of %s are too small: it claims %s, and its error is at least %s."
  c(
    sprintf(
      text,
      dQuote(low$model, FALSE),
      rounded(low$claimed),
      rounded(low$rmse_lower)
    ),
    if (any(rows$rmse_upper == 0)) {
      "An upper limit of 0 is wrong: a model knew the held-out part, or the variances are too high."
    }
  )
}

scored_areas <- function(scored, counts) {
  if (!identical(nrow(counts), 1L)) {
    return(NULL)
  }
  listed <- function(reasons) {
    # A validation of 0.7.0 has fewer counts.
    reasons <- reasons[names(reasons) %in% names(counts)]
    found <- unlist(counts[names(reasons)])
    toString(paste(format_count(found), reasons)[found > 0])
  }
  left <- listed(c(
    unsampled = "with no direct estimate",
    single = "with only one unit or cluster",
    holding = "that include an area with only one unit or cluster",
    lost = "with too few usable splits"
  ))
  rare <- listed(c(eventless = "of them with only zeros in the sample"))
  paste0(
    sprintf(
      "%s areas were scored on %d splits",
      format_count(scored),
      counts$splits - counts$failed
    ),
    if (nzchar(rare)) paste0(", ", rare),
    ".",
    if (nzchar(left)) paste0(" Not scored: ", left, "."),
    if (counts$failed > 0) {
      sprintf(" Splits that a model could not be refitted to: %d.", counts$failed)
    }
  )
}
