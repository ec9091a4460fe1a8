# What each verdict of pb_diagnose() means for the intervals, and how the verdicts are printed.

diagnosis_columns <- c("check", "statistic", "p.value", "verdict", "effect")

# From the most harmful to the least.
effect_headings <- c(
  "many areas" = "May shorten or shift many intervals",
  "some areas" = "May mislead in the areas that are named",
  "little" = "Seldom costs coverage",
  "allowed for" = "Allowed for in the intervals",
  "none" = "No sign of trouble"
)

# The effect of each check that is doubtful. Intervals lean on means and variances far more than on
# shape, and neighbours that are alike leave them only longer than they need be.
check_effects <- c(
  goodness_of_fit = "many areas",
  variance_by_size = "many areas",
  regression = "many areas",
  calibration = "many areas",
  linearity = "many areas",
  unit_variance = "many areas",
  level = "many areas",
  dispersion = "many areas",
  closeness = "many areas",
  overlap = "some areas",
  outliers = "some areas",
  influence = "some areas",
  moran = "little",
  normality = "little",
  unit_normality = "little",
  unit_outliers = "little"
)

# For each check whose fault the intervals allow for, how they do. A fit under a transform has no
# targets yet, so the default `errors` is assumed.
allowances <- function(spec, targets) {
  is_default <- is.null(targets) && !is.null(spec$response$scale)
  each <- function(checks, text) stats::setNames(rep(text, length(checks)), checks)
  of_units <- grep("^unit_", names(check_effects), value = TRUE)
  left <- c(of_units, "moran", "influence", "dispersion", "closeness")
  corrected <- "With a census, the survey corrects each area for the model's bias."
  c(
    if (is_default || isTRUE(targets$census$is_empirical)) {
      each(of_units, "Empirical errors follow the survey's own.")
    },
    if (is_default || isTRUE(targets$census$is_checked)) {
      each(setdiff(names(check_effects), left), corrected)
    }
  )
}

# A verdict's first sentence is its finding, and the rest is a remedy.
with_effects <- function(columns, allowances) {
  verdict <- columns$verdict
  is_doubtful <- startsWith(verdict, "Doubtful")
  allowed <- which(is_doubtful & columns$check %in% names(allowances))
  findings <- sub("^Doubtful: (.*[.]) [A-Z][^.]*[.]$|^Doubtful: (.*)$", "\\1\\2", verdict[allowed])
  columns$verdict[allowed] <- paste("Allowed for:", findings, allowances[columns$check[allowed]])
  effect <- ifelse(is_doubtful, check_effects[columns$check], "none")
  effect[startsWith(columns$verdict, "Allowed for")] <- "allowed for"
  c(columns, list(effect = ordered(unname(effect), names(effect_headings))))
}

# `checks` are in order of their effects. Among so many, one mild doubt is to be expected.
advice_for <- function(checks) {
  harmful <- checks[checks$effect <= "some areas", ]
  clear <- harmful[harmful$p.value * sum(!is.na(checks$p.value)) <= 2 * check_level, ]
  worst <- toString(clear$check[clear$effect == clear$effect[1]])
  if (nrow(harmful) == 0) {
    "no check speaks against publishing these intervals."
  } else if (nrow(clear) == 0) {
    paste0("look at ", toString(harmful$check), ", but chance often gives such a result.")
  } else if (clear$effect[1] == "many areas") {
    paste0("mend the model for ", worst, " before publishing.")
  } else {
    paste0("check the areas named under ", worst, ", then publish.")
  }
}

# A tibble would cut the verdicts short.
#' @export
print.pb_diagnosis <- function(x, ...) {
  if (!identical(setdiff(names(x), model_names), diagnosis_columns) || nrow(x) == 0) {
    return(NextMethod())
  }
  if (any(names(x) %in% model_names)) {
    print_each(split(x[diagnosis_columns], diagnosed_parts(x)))
    return(invisible(x))
  }
  shown <- x[order(x$effect, x$p.value), ]
  numbers <- function(name, text) {
    format(c(name, replace(text, is.na(shown[[name]]), "")), justify = "right")
  }
  left <- paste(
    format(c("check", shown$check)),
    numbers("statistic", trimws(formatC(shown$statistic, digits = 3, format = "fg"))),
    numbers("p.value", sprintf("%.3f", shown$p.value))
  )
  indent <- nchar(left[1])
  width <- max(30, getOption("width") - indent - 2)
  verdicts <- strwrap(c("verdict", shown$verdict), width, simplify = FALSE)
  lines <- vapply(verdicts, paste, "", collapse = paste0("\n", strrep(" ", indent + 2)))
  headings <- paste0("\n", effect_headings[shown$effect], "\n")
  headings[duplicated(shown$effect)] <- ""
  writeLines(paste0(c("", headings), left, "  ", lines))
  writeLines(c("", strwrap(paste("Advice:", advice_for(shown)), getOption("width"))))
  invisible(x)
}

# The columns that say which model a check is of.
model_names <- c("response", "part")

diagnosed_parts <- function(x) {
  part_labels(as.list(x)[intersect(model_names, names(x))], nrow(x))
}
