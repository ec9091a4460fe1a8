#' The gain over the direct estimates
#'
#' Says in a few lines how much more precise a result is than the direct estimates, how many of its
#' estimates can be published, and how it was made. [pb_report()] has the same figures.
#'
#' @section The gain:
#' The gain of one target is `(direct_se / se)^2`. A gain of 3 means that the direct estimate would
#' need about 3 times its sample to be as precise as the model's. Targets are compared only if they
#' have a `direct_se` above 0, and not with `target = "fixed"` or `"observation"`. The model's `se`
#' is right only if the model is. [pb_validate()] measures the error without that assumption. With
#' [estimated()] variances, as from a survey design, `direct_se` is the smoothed one.
#'
#' For a rare rate, the areas that have events are those whose `direct_se` is too high by chance.
#' So the gain is overstated, and a note counts the rows that are left out. In a contrast or an
#' average, an area with no events adds nothing to `direct_se`, so there the gain is understated.
#'
#' @section What a result remembers:
#' A result remembers its formula, its seed (also one that was drawn for you), `B`, the version of
#' pbsae and the call that makes it again. It also remembers every warning that was given for it,
#' for its `pb_boot` and for its `pb_fit`, even if you suppressed them.
#'
#' You may filter and sort the rows, and add columns. If you change the estimates, or stack the rows
#' of different results, no one call made the table, and the summary says so. The record is lost in
#' a join that has another table first, and in `dplyr::group_by()`, `as.data.frame()` and
#' `as_tibble()`. Results and models that were saved by earlier versions have none.
#'
#' All this is in the attribute `origin`, which `all.equal()` and testthat ignore. `identical()`
#' does not: it tells `D = "v"` from `D = v`. Set the attribute to `NULL` to compare the numbers
#' alone.
#'
#' @param object A result of [pb_interval()], [mspe_interval()] or [pb_compare()].
#' @param ... Must be empty.
#' @inheritParams pb_table
#' @return A `summary.pb_intervals`, which is a list of
#' * `gain`: a tibble with a row for each response, category, indicator and kind of interval. It has
#'   the number of `targets`, of those `compared`, and of those whose `se` is `smaller` than
#'   `direct_se`. Over the compared ones, it has the medians of `direct_se`, `se`, `direct_cv`, `cv`
#'   and `gain`. Differences have no CV. `publish`, `caution` and `suppress` count the flags of
#'   [pb_table()], and `doubted` the rows with a `doubt`;
#' * `formula`, `seed`, `B` and `version`;
#' * `call` (character): R code that gives the result again, from the same data;
#' * `warnings`: a tibble of each warning's `class` and `text`, and of its `responses` if it is
#'   about only some of several.
#'
#' What is not known is `NULL`.
#' @examples
#' result <- pb_interval(api ~ meals, ca_counties, D = variance, area = county)
#' summary(result)
#' cat(summary(result)$call)
#' @export
summary.pb_intervals <- function(object, ..., cv_limits = c(0.2, 0.3)) {
  if (!has_result_numbers(object) || nrow(object) == 0) {
    return(summary(without_geometry(object), ...))
  }
  check_dots(...)
  summarise_result(object, flagged_table(object, if (!missing(cv_limits)) cv_limits))
}

summarise_result <- function(object, table) {
  origin <- trusted_origin(object)
  each <- if (!is.null(origin)) shown_origins(object)
  collect <- function(get) unique(unlist(lapply(each, get), use.names = FALSE))
  summary <- list(
    gain = gain_table(table, each),
    formula = collect(function(own) own$model$formula),
    seed = collect(function(own) own$seed),
    B = collect(function(own) own$B),
    version = collect(function(own) own$version),
    call = if (!is.null(origin)) call_text(origin$call),
    warnings = if (!is.null(origin)) warning_table(origin, each)
  )
  notes <- c(gain_notes(table, each), rows_notes[names(rows_notes) == rows_status(object)])
  structure(summary, notes = unname(notes), class = "summary.pb_intervals")
}

# A direct estimate measures its area's true value, and not the regression or a new observation.
has_other_targets <- function(each) {
  any(vapply(each, function(own) own$targets$target != "signal", TRUE))
}

other_targets_note <- "The direct estimates measure the areas' true values, and not these targets."

gain_notes <- function(table, each) {
  if (has_other_targets(each)) {
    return(other_targets_note)
  }
  is_smoothed <- function(model) {
    any(vapply(model$parts, is_smoothed, TRUE)) ||
      isTRUE(model$sampling$is_estimated) ||
      isTRUE(model$sampling$is_from_design && model$is_effective)
  }
  c(
    if (any(vapply(each, function(own) is_smoothed(own$model), TRUE))) {
      "The direct standard errors are smoothed over the areas, and are not the survey's raw ones."
    },
    eventless_note(table)
  )
}

# A variance that is right on average is too high where it is not 0. A full count has no error.
eventless_note <- function(table) {
  count <- sum(table$direct_se == 0 & table$se > 0, na.rm = TRUE)
  if (count > 0 && any(table$direct_se > 0, na.rm = TRUE)) {
    paste0(
      "The gain leaves out ",
      counted(count, "row"),
      " whose direct standard error is 0, as when a sample has no events. ",
      "The more there are, the more it is overstated."
    )
  }
}

# pb_table() of the identifiers and the result's own columns. With no `cv_limits` it has its own.
flagged_table <- function(x, cv_limits) {
  x <- without_geometry(x)
  own <- c(names(result_ids(x)), result_numbers, setting_columns)
  x <- x[names(x) %in% setdiff(own, names(added_columns)[-1])]
  if (is.null(cv_limits)) pb_table(x) else pb_table(x, cv_limits)
}

# The origins of the responses that still have rows.
shown_origins <- function(x) {
  rows <- row_checksums(x)
  Filter(function(own) any(own$rows %in% rows), origins_by_response(origin_of(x)))
}

warning_table <- function(origin, shown = NULL) {
  each <- lapply(shown %||% origins_by_response(origin), `[[`, "warnings")
  all <- c(character(), unlist(unname(each)))
  first <- all[!duplicated(all)]
  whose <- function(text) {
    has <- vapply(each, function(own) text %in% own, TRUE)
    if (all(has)) NA_character_ else toString(names(each)[has])
  }
  tibble::tibble(
    class = as.character(names(first)),
    text = unname(first),
    responses = vapply(first, whose, "", USE.NAMES = FALSE)
  )
}

interval_settings <- c("type", "method", "level")

# The columns that divide a result into sets of estimates which are judged apart.
block_columns <- function(table) {
  columns <- parts_among(result_ids(table))
  count <- function(names) length(rows_by(table, names))
  for (name in intersect(interval_settings, names(table))) {
    columns <- c(columns, if (count(c(columns, name)) > count(columns)) name)
  }
  columns
}

# The rows of each combination of some `columns`, named by it.
rows_by <- function(table, columns) {
  split(seq_len(nrow(table)), part_labels(as.list(table)[columns], nrow(table)))
}

gain_table <- function(table, each) {
  if (has_other_targets(each)) {
    table$direct_se <- NA_real_
  }
  columns <- block_columns(table)
  blocks <- unname(rows_by(table, columns))
  gains <- vctrs::vec_rbind(!!!lapply(blocks, function(rows) gain_row(table[rows, ])))
  vctrs::vec_cbind(table[vapply(blocks, `[`, 0L, 1), columns], gains)
}

gain_row <- function(table) {
  compared <- table[which(table$direct_se > 0 & table$se >= 0), ]
  is_level <- is_blank(compared[["contrast"]] %||% rep(NA, nrow(compared)))
  middle <- function(values) stats::median(as.double(values), na.rm = TRUE)
  has_cv <- is_level & !is.na(compared$direct_cv)
  flags <- tabulate(table$flag, 3)
  columns <- list(
    targets = nrow(table),
    compared = nrow(compared),
    smaller = sum(compared$se < compared$direct_se),
    direct_se = middle(compared$direct_se),
    se = middle(compared$se),
    direct_cv = middle(compared$direct_cv[has_cv]),
    cv = middle(compared$cv[has_cv]),
    gain = middle((compared$direct_se / compared$se)^2),
    publish = flags[1],
    caution = flags[2],
    suppress = flags[3],
    doubted = sum(table$doubt != "none")
  )
  tibble::new_tibble(columns, nrow = 1)
}

# For one row of gain_table().
gain_sentences <- function(gain) {
  if (gain$compared == 0) {
    return(
      "No target has a direct estimate with a standard error above 0, so no gain is measured."
    )
  }
  pair <- function(show, own, direct) paste(show(own), "against", show(direct))
  c(
    sprintf(
      "Targets with a direct standard error: %s of %s. The model's is smaller in %s of them.",
      format_count(gain$compared),
      format_count(gain$targets),
      format_count(gain$smaller)
    ),
    paste0(
      "Median standard error, model against direct: ",
      pair(rounded, gain$se, gain$direct_se),
      if (!is.na(gain$cv)) paste0(" (CV ", pair(percent_text, gain$cv, gain$direct_cv), ")"),
      "."
    ),
    sprintf(
      "Median gain: the direct estimate would need %s times its sample to be as precise.",
      gain_text(gain$gain)
    )
  )
}

flag_sentence <- function(gain) {
  counts <- format_count(c(sum(gain$publish), sum(gain$caution), sum(gain$suppress)))
  paste0("Flags: ", toString(paste(counts, reliability_flags)), ".")
}

rows_notes <- c(
  some = "These are some of the rows that the call gave.",
  other = "The rows were changed, or stacked from several results, so no one call made them.",
  unknown = "This table has no record of how it was made."
)

#' @export
print.summary.pb_intervals <- function(x, ...) {
  check_dots(...)
  say <- function(text) writeLines(strwrap(text, getOption("width"), exdent = 2))
  gain <- x$gain
  say(if (length(x$formula) == 1) paste("Formula:", x$formula))
  if (other_targets_note %in% attr(x, "notes")) {
    say("No gain is measured.")
  } else if (nrow(gain) == 1) {
    say(gain_sentences(gain))
  } else {
    say("Medians, where gain is (direct_se / se)^2:")
    hidden <- c("smaller", "direct_cv", "cv", "caution", "suppress", "doubted")
    print(as.data.frame(gain[!names(gain) %in% hidden]), digits = 3, row.names = FALSE)
  }
  doubted <- sum(gain$doubted)
  say(c(
    flag_sentence(gain),
    if (doubted > 0) sprintf("Rows with a doubt: %s. See ?survey_checks.", format_count(doubted)),
    if (NROW(x$warnings) > 0) sprintf("Warnings: %d. See `$warnings`.", nrow(x$warnings)),
    if (!is.null(x$version)) made_sentence(x$version, x$B, x$seed),
    attr(x, "notes")
  ))
  invisible(x)
}

made_sentence <- function(version, B, seed) {
  counts <- paste(format_count(unique(range(B %||% 0))), collapse = " to ")
  drawn <- sprintf(", with %s replicates and seed %s", counts, toString(sprintf("%.0f", seed)))
  paste0("Made by pbsae ", paste(version, collapse = " and "), if (!is.null(B)) drawn, ".")
}
