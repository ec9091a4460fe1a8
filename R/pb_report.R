#' The quality report
#'
#' Writes the document that goes with a release, as a web page or a Word file. It is one file, and
#' needs no network to write or to read. It needs the rmarkdown package and Pandoc, which RStudio
#' includes. The figures need ggplot2.
#'
#' @section What it holds:
#' The template places these sections. Each is an element of the list `report`, as Markdown text.
#'
#' | element | section |
#' | --- | --- |
#' | `title`, `overview` | the title, and the main findings in a few lines |
#' | `method` | your model in words and one equation, its targets and its intervals |
#' | `sample` | the sample, its design, and any rows that were left out |
#' | `gain` | the gain over the direct estimates, as in [summary.pb_intervals()] |
#' | `checks` | the rows' doubts (see [survey_checks]), and the checks of [pb_diagnose()] |
#' | `validation` | the conclusions, warnings, table and plot of `validation` |
#' | `warnings` | every warning given for the fit, the bootstrap or the result, even if suppressed |
#' | `figures` | the maps, or charts if there are no shapes |
#' | `table` | every row of `x`, with the flags of [pb_table()] |
#' | `parameters` | the model's coefficients and variances |
#' | `call` | the R code that gives the estimates again, with its seed and pbsae's version |
#'
#' The table shows the columns that come before `direct` as each row's names. It also shows the
#' figures of rows that are flagged `"suppress"`. To leave those out, filter the result first.
#'
#' The report says only what is known. If you have changed the estimates or stacked different
#' results, it has their table, gain and figures, but no method and no call. The same holds for a
#' result that an earlier version saved. A `pb_boot` of an earlier version lacks only its first call
#' and its warnings.
#'
#' @section Your office's own template:
#' Copy the template, which is an R Markdown file, and change its headings, order and text:
#'
#' ```
#' file.copy(system.file("report", "template.Rmd", package = "pbsae"), "office.Rmd",
#'   copy.mode = FALSE
#' )
#' pb_report(boot, "quality.html", template = "office.Rmd")
#' ```
#'
#' Your own code in it may use `report$result` (the intervals) and `report$data` (their
#' [pb_table()]). Files that it names, such as a logo, are found from the template's folder. A web
#' page's look is the template's `<style>`. For Word's, copy `styles.docx` from the same folder,
#' change its styles in Word, and name it in the template's header as `reference_docx`.
#'
#' @param x A `pb_boot`, of one response or several, whose 95% intervals are reported. Or a result
#'   of [pb_interval()], [mspe_interval()] or [pb_compare()]. A `pb_fit` is refused, since it has no
#'   targets or seed yet.
#' @param file The path to write, ending in `.html` or `.docx`. Its folder must exist. A file of
#'   that name is replaced.
#' @param map An sf table of the areas, which is matched to the result by name, as in [plots].
#'   `NULL` uses the result's own shapes if it has any, and `FALSE` gives charts.
#' @param validation `NULL`, or a result of [pb_validate()]. The report says which of its fits
#'   gives the estimates of `x`, to within a tenth of their standard errors, and warns if none does.
#'   So give [pb_validate()] the same arguments for the targets, such as `by` and `pop_size`.
#'   A function's estimates cannot be matched. If one competes, the report says so in place of that
#'   warning.
#' @param ... Must be empty.
#' @param checks `NULL` runs [pb_diagnose()] if `x` is a `pb_boot`, which refits the model 499
#'   times. Or give a result of [pb_diagnose()] for the same model: that is the way to choose its
#'   `by`, `W` or `B`, and to have the checks when `x` is a result. `FALSE` leaves them out.
#' @inheritParams pb_table
#' @param title A string.
#' @param template `NULL`, or the path of your own template.
#' @return `file`, invisibly.
#' @seealso `vignette("publishing")`.
#' @examplesIf requireNamespace("rmarkdown", quietly = TRUE) && rmarkdown::pandoc_available("2.0")
#' \donttest{
#' boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' pb_report(boot, tempfile(fileext = ".html"), cv_limits = c(0.03, 0.05))
#' }
#' @export
pb_report <- function(
  x,
  file,
  map = NULL,
  validation = NULL,
  ...,
  checks = NULL,
  cv_limits = c(0.2, 0.3),
  title = "Quality report",
  template = NULL
) {
  check_dots(...)
  check_reported(if (!missing(x)) x)
  format <- report_format(if (!missing(file)) file)
  check_report_parts(map, validation, checks, title)
  check_cv_limits(cv_limits)
  template <- template_path(template)
  check_pandoc()
  folder <- tempfile("report")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  limits <- if (!missing(cv_limits)) cv_limits
  report <- report_sections(x, folder, map, validation, checks, limits)
  written <- render_report(c(list(title = md_text(title)), report), template, format, folder)
  if (!suppressWarnings(file.copy(written, file, overwrite = TRUE, copy.mode = FALSE))) {
    stop_pbsae("argument", "{.file {file}} could not be written.", i = "Is it open in a program?")
  }
  invisible(file)
}

check_reported <- function(x) {
  if (inherits(x, c("pb_fit", "pb_parts", "pb_fits"))) {
    stop_pbsae(
      "argument",
      "{.arg x} is a fit, which has no estimates to report yet.",
      i = "Give it to {.fn pb_boot} with your targets, and report that."
    )
  }
  is_result <- is.data.frame(x) &&
    has_result_numbers(x) &&
    all(c("level", "type", "method") %in% names(x)) &&
    !all(names(added_columns) %in% names(x))
  if (!is_result && !inherits(x, c("pb_boot", "pb_boots"))) {
    wanted <- "a pb_boot, or a result of pb_interval() or mspe_interval() with all its columns"
    refuse_argument("x", x, wanted, "The report calls pb_table() itself, with your `cv_limits`.")
  }
  if (is_result && nrow(x) == 0) {
    stop_pbsae("argument", "{.arg x} has no rows.")
  }
}

report_format <- function(file) {
  if (!rlang::is_string(file) || !grepl("[.](html?|docx)$", file, ignore.case = TRUE)) {
    refuse_argument("file", file, "one path that ends in .html or .docx")
  }
  if (!dir.exists(dirname(file))) {
    stop_pbsae("argument", "The folder of {.arg file} does not exist: {.file {dirname(file)}}.")
  }
  if (dir.exists(file)) {
    stop_pbsae("argument", "{.arg file} is a folder: {.file {file}}.")
  }
  if (endsWith(tolower(file), "docx")) "word_document" else "html_document"
}

check_report_parts <- function(map, validation, checks, title) {
  is_valid <- c(
    map = is.null(map) || isFALSE(map) || inherits(map, "sf"),
    validation = is.null(validation) || is_validation(validation),
    checks = is.null(checks) || isFALSE(checks) || is_diagnosis(checks),
    title = rlang::is_string(title) && nzchar(trimws(title))
  )
  wanted <- c(
    map = "NULL, FALSE or an sf table of the areas",
    validation = "NULL or a result of pb_validate()",
    checks = "NULL, FALSE or a result of pb_diagnose()",
    title = "a string"
  )
  for (name in names(which(!is_valid))) {
    refuse_argument(name, get(name), wanted[[name]])
  }
}

is_validation <- function(x) {
  inherits(x, "pb_validation") && all(validation_columns %in% names(x)) && nrow(x) > 0
}

is_diagnosis <- function(checks) {
  inherits(checks, "pb_diagnosis") && all(diagnosis_columns %in% names(checks))
}

report_sections <- function(x, folder, map, validation, checks, cv_limits) {
  result <- reported_result(x)
  table <- flagged_table(result, cv_limits)
  origin <- origin_of(result)
  status <- rows_status(result)
  each <- if (!is.null(trusted_origin(result))) shown_origins(result)
  validation <- of_reported_parts(validation, table)
  published <- if (!is.null(validation)) with_warnings(published_fits(validation, table))
  drawn <- with_warnings(list(
    figures = figures_section(result, map, folder),
    checks = report_checks(x, checks, each),
    validation = validation_section(validation, published$value, folder)
  ))
  summary <- summarise_result(result, table)
  listed <- if (!is.null(origin)) warning_table(origin, each)
  own_warnings <- c(drawn$warnings, published$warnings)
  warnings <- unique(c(listed$text, own_warnings))
  sections <- list(
    overview = overview_section(
      summary,
      table,
      each,
      status,
      drawn$value$checks,
      length(warnings),
      validation_overview(validation, published$value)
    ),
    method = method_section(each, table, status),
    sample = sample_section(each, table),
    gain = gain_section(table, each),
    checks = checks_section(table, drawn$value$checks, "doubt" %in% names(result)),
    warnings = warnings_section(origin, listed, status, own_warnings),
    table = table_section(table, cv_limits),
    parameters = parameters_section(each),
    call = call_section(summary, origin, status)
  )
  c(sections, drawn$value[c("figures", "validation")], list(result = result, data = table))
}

# A tibble of our class, whatever joins have made of it. Any shapes stay, as a column. The
# argument's name is what the report calls a saved model that has no call of its own.
reported_result <- function(your_model) {
  x <- if (is.data.frame(your_model)) your_model else pb_interval(your_model)
  result <- tibble::new_tibble(lapply(x, identity), nrow = nrow(x), class = "pb_intervals")
  attributes(result)[c("contrasts", "sf_column")] <- list(
    attr(x, "contrasts"),
    attr(x, "sf_column")
  )
  with_origin(result, origin_of(x))
}

# The checks, or else a sentence that says why there are none.
report_checks <- function(x, checks, each) {
  if (is.data.frame(checks)) {
    check_same_model(checks, each)
    return(checks)
  }
  if (isFALSE(checks) || is.data.frame(x)) {
    return("The simulated checks of the model are not part of this report.")
  }
  tryCatch(pb_diagnose(x), pbsae_error = function(error) {
    paste("The simulated checks of the model could not be run.", plain_message(error))
  })
}
