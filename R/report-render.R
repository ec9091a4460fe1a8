# From the report's sections to a file, through rmarkdown. All work is done in a temporary folder.

report_file <- function(name) {
  system.file("report", name, package = "pbsae", mustWork = TRUE)
}

template_path <- function(template) {
  if (is.null(template)) {
    return(report_file("template.Rmd"))
  }
  if (!rlang::is_string(template) || !utils::file_test("-f", template)) {
    refuse_argument("template", template, "NULL, or the path of an R Markdown file that exists")
  }
  normalizePath(template, winslash = "/")
}

check_pandoc <- function() {
  check_installed("rmarkdown", "to write a report")
  if (!rmarkdown::pandoc_available("2.0")) {
    stop_pbsae(
      "unsupported",
      "A report needs Pandoc 2.0 or later, which was not found.",
      i = "RStudio includes it. Otherwise install it, and put it on the {.envvar PATH}."
    )
  }
}

# Returns the path of the document.
render_report <- function(report, template, format, folder) {
  input <- file.path(folder, "report.Rmd")
  file.copy(template, input, copy.mode = FALSE)
  blaming(
    rmarkdown::render(
      input,
      format,
      output_options = render_options(template, format),
      knit_root_dir = dirname(template),
      envir = list2env(list(report = report), parent = globalenv()),
      quiet = TRUE
    ),
    "argument",
    "The report could not be made from the template {.file {template}}."
  )
}

# The template's own options, with its files' full paths, and those that the report depends on.
render_options <- function(template, format) {
  home <- dirname(template)
  output <- rmarkdown::yaml_front_matter(template)$output
  own <- if (is.list(output) && is.list(output[[format]])) output[[format]] else list()
  locate <- function(paths) {
    full <- file.path(home, paths)
    ifelse(utils::file_test("-f", full), full, paths)
  }
  options <- rapply(own, locate, "character", how = "replace")
  paths <- paste(c(".", home), collapse = .Platform$path.sep)
  options$pandoc_args <- c(unlist(options$pandoc_args), "--resource-path", paths)
  # Labels keep their own quotes and dashes, and do not become links.
  options$md_extensions <- paste0(options$md_extensions, "-smart-autolink_bare_uris")
  if (format == "word_document") {
    options$reference_docx <- options$reference_docx %||% report_file("styles.docx")
    return(options)
  }
  # MathJax would be fetched from the network. Browsers draw MathML themselves.
  options$pandoc_args <- c(options$pandoc_args, "--mathml")
  replace(options, c("self_contained", "mathjax"), list(TRUE, NULL))
}
