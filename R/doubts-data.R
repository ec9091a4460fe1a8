# Valid input that is probably not what the user meant. Each check warns once, when the data are
# read, and names the areas and the remedy. None may speak on clean input.

warn_of_data <- function(spec) {
  warn_of_total(spec$places$area)
  columns <- covariate_columns(spec, spec$table)
  warn_of_codes(replace(columns, spec$response$name, list(spec$response$values)), spec$places)
  warn_of_spellings(spec)
  warn_of_periods(spec)
  for (doubt in kind_of(spec)$doubts) {
    doubt(spec)
  }
}

# Spreadsheets often end in a row of totals, which would be fitted as one more area.
warn_of_total <- function(areas) {
  last <- as.character(areas[length(areas)])
  if (length(last) == 1 && matches("^\\s*(grand )?totals?:?\\s*$", last)) {
    warn_pbsae("data", "The last area is named {some(last)}. If it sums up the others, remove it.")
  }
}


covariate_columns <- function(spec, table) {
  inputs <- unique(unlist(lapply(spec$variables, all.vars)))
  table$columns[inputs[inputs %in% names(table$columns) & !inputs %in% names(term_keys(spec))]]
}

warn_of_codes <- function(columns, places, table = "data") {
  for (name in names(columns)) {
    codes <- missing_codes_in(columns[[name]])
    if (length(codes) > 0) {
      what <- paste0(backtick(name), if (table != "data") paste(" of", backtick(table)))
      shown <- paste(vapply(codes, format, "", scientific = FALSE), collapse = " or ")
      warn_pbsae(
        "data",
        "{what} is {shown} in \\
        {name_rows(places, which(columns[[name]] %in% codes))}, far from its other values.",
        i = "If that is a code for a missing value, replace it with {.code NA}."
      )
    }
  }
}

# 99, 9998, 999.9, 666666666 and their like, of either sign.
missing_value_codes <- local({
  nines <- outer(strrep(9, 1:11), c(7:9, "9.9", "9.99"), paste0)
  codes <- as.numeric(c(nines, outer(1:8, 4:12, strrep)))
  c(codes, -codes, -9, -111 * 1:8)
})

# The values at either end that are like -999 or 99999, if the others are nowhere near them.
missing_codes_in <- function(values) {
  if (!is.numeric(values) || is.object(values) || length(values) < 5) {
    return(NULL)
  }
  codes <- NULL
  repeat {
    ends <- c(min(values, Inf, na.rm = TRUE), max(values, -Inf, na.rm = TRUE))
    found <- missing_value_codes[missing_value_codes %in% ends]
    if (length(found) == 0) {
      break
    }
    codes <- c(codes, found)
    values <- values[!values %in% c(found, NA)]
  }
  if (length(codes) > 0 && length(unique(utils::head(values, 1000))) >= 4) {
    distance <- pmax(ends[1] - codes, codes - ends[2])
    sort(codes[distance > 2 * diff(ends) | (codes <= -99 & ends[1] >= 0)])
  }
}

# An area-level model takes its covariates as exact. A svyby() table's statistics are not, nor is a
# column that has its standard error beside it.
warn_of_estimated_covariates <- function(inputs, parts, request) {
  if (kinds[[inputs$errors$kind]]$has_units) {
    return(invisible())
  }
  columns <- inputs$table$columns
  used <- c(all.vars(parts$fixed), names(other_columns(inputs, parts, request)))
  tables <- Filter(function(own) inherits(own, "svyby"), list(request$data, request$covariates))
  statistics <- unlist(lapply(tables, function(own) svyby_layout(own)$statistics))
  erring <- function(values) is.numeric(values) && any(values > 0, na.rm = TRUE)
  errors <- grep(error_affixes, names(columns), ignore.case = TRUE, value = TRUE)
  errors <- names(Filter(erring, columns[errors]))
  estimated <- intersect(used, c(statistics, sub(error_affixes, "", errors, ignore.case = TRUE)))
  if (length(estimated) > 0) {
    warn_pbsae(
      "data",
      "The covariate{?s} {.var {estimated}} {?has/have} a sampling error, which the model ignores.",
      i = "If it comes from the same sample as the response, the intervals are far too short.",
      i = "Take covariates from a census, a register or a much larger survey, with no column of \\
      standard errors."
    )
  }
}

error_affixes <- "^(se|var)[._]|[._](se|var)$"

# Written terms replace the areas' own effects, which users of other packages do not expect.
warn_of_shared_effects <- function(spec) {
  area <- spec$places$area
  if (is.null(area) || spec$fay_herriot || is.null(spec$formula)) {
    return(invisible())
  }
  area <- match(area, area)
  # A level with several effects, as for several outcomes, can have a row for each.
  tells_apart <- function(term) {
    pairs <- (term$index - 1) * as.numeric(length(area)) + area
    max(tabulate(term$index[!duplicated(pairs)])) <= term_dim(term)
  }
  if (!any(vapply(Filter(Negate(is_sized), spec$random), tells_apart, TRUE))) {
    own <- paste0("(1 | ", paste(spec$area_name, collapse = ":"), ")")
    warn_pbsae(
      "model",
      "No random term gives each area of {.var {spec$area_name}} an effect of its own, so the \\
      intervals assume that there is none, and may be far too short.",
      i = "Add {.code {own}} to the formula."
    )
  }
}

warn_of_periods <- function(spec) {
  for (series in time_series(spec)) {
    doubt <- doubtful_periods(series$periods)
    if (!is.null(doubt)) {
      warn_pbsae(
        "data",
        "{.var {series$name}} {doubt}.",
        i = "Give dates, numbers one step apart, or a factor with its levels in order of time."
      )
    }
  }
}

doubtful_periods <- function(periods) {
  text <- as.character(periods)
  if (is.factor(periods) && anyNA(time_numbers(text))) {
    if (is_alphabetical(droplevels(periods)) && is.unsorted(period_ranks(text))) {
      paste("has its periods in alphabetical order:", some(text))
    }
  } else if (!is.object(periods) || is.factor(periods)) {
    numbers <- sort(time_numbers(text))
    coded <- "^(18|19|20)[0-9]{2}(0[1-9]|1[0-2])([0-3][0-9])?$|^(18|19|20)[0-9]{2}\\.?[1-4]$"
    gaps <- diff(numbers)
    if (all(grepl(coded, id_text(numbers))) && max(gaps) > 5 * min(gaps)) {
      ends <- id_text(numbers[which.max(gaps) + 0:1])
      text <- "looks like date codes, but as numbers %s and %s are %s steps apart"
      sprintf(text, ends[1], ends[2], round(max(gaps) / min(gaps)))
    }
  }
}
