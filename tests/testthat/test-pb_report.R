areas <- made_areas()

test_that("a report has every section, needs no network, and writes nothing else", {
  skip_without_pandoc()
  skip_if_not_installed("ggplot2")
  withr::local_dir(withr::local_tempdir())
  boot <- suppressWarnings(pb_boot(y ~ x, areas, D = v, area = id, B = 50, B_max = 60))
  before <- list(.Random.seed, dir(tempdir()), dir(system.file("report", package = "pbsae")))
  expect_identical(expect_invisible(pb_report(boot, "quality.html")), "quality.html")
  expect_identical(dir(all.files = TRUE, no.. = TRUE), "quality.html")
  expect_identical(
    list(.Random.seed, dir(tempdir()), dir(system.file("report", package = "pbsae"))),
    before
  )
  page <- paste(readLines("quality.html"), collapse = "\n")
  expect_says(page, c("<math display=\"block\"", "src=\"data:image/png"), c("mathjax", "MathJax"))
  expect_false(grepl("(src|href)=\"(?!data:|#)", page, perl = TRUE))
  text <- read_report("quality.html")
  result <- pb_interval(boot)
  expect_says(text, c("Fay-Herriot", "goodness of fit", "`B_max` has no effect", "20 areas"))
  expect_match(
    text,
    paste(c("01020", sprintf("%.2f", unlist(result[20, c(2, 12, 3:6)]))), collapse = " +")
  )
  call <- regmatches(text, regexpr("(?s)pbsae::pb_interval.*", text, perl = TRUE))
  expect_identical(limits(eval(str2lang(call))), limits(result))
})

test_that("labels stay text, in both formats", {
  skip_without_pandoc()
  skip_if_not(l10n_info()[["UTF-8"]])
  labels <- c(
    "<b>bold</b>",
    "a|b",
    "$x$ $$y$$",
    "`r stop()`",
    "*a* _b_",
    "\\(a\\) \\",
    "@key [x](y)",
    "\u6771\u4eac",
    "\u0627\u0644\u0642\u0627\u0647\u0631\u0629",
    "a -- \"b\" it's...",
    "&amp; <!--",
    "1. ~~~ ^a^ {#b}"
  )
  areas$id[seq_along(labels)] <- labels
  names(areas)[match(c("id", "x", "y"), names(areas))] <- c("<i>|\u5730", "$a*b$", "y_~~~|<u>")
  warns <- function(x) {
    warning("<script>`a`</script> | $1 and $2")
    x
  }
  result <- suppressWarnings(mspe_interval(
    c(`y_~~~|<u>`, `# *b*` = `y_~~~|<u>` + 1) ~ `$a*b$`,
    areas,
    D = warns(v),
    area = "<i>|\u5730"
  ))
  for (ending in c(".html", ".docx")) {
    expect_says(
      report_text(result, title = "\"<b>\" $a$: \\b", ending = ending),
      c(
        labels,
        "<i>|\u5730",
        "regression on \u201c`$a*b$`\u201d",
        "# *b*",
        "`y_~~~|<u>` ~ `$a*b$`",
        "<script>`a`</script> | $1 and $2"
      )
    )
  }
})

test_that("a report says only what is known of its rows", {
  skip_without_pandoc()
  one <- suppressWarnings(mspe_interval(y ~ x, areas, D = v, area = id, B = 10))
  expect_says(report_text(one[1:2, ]), c("01002", "some of the rows", "Fay-Herriot"), "01003")
  stacked <- rbind(one, mspe_interval(y ~ 1, areas, D = v, area = id, level = 0.9))
  expect_says(report_text(stacked), c("no one call", "`B` has no effect"), c("pbsae::", "y ~ x"))
  saved <- readRDS(test_path("fixtures", "format-1.rds"))$area$boot
  expect_says(
    report_text(saved, checks = FALSE),
    c("Fay-Herriot", "no record of the warnings", "is not recorded"),
    "No warning"
  )
  expect_says(report_text(structure(one, origin = NULL)), "warnings are not recorded", "No warning")
})

test_that("maps are matched by name, and an office's template is used with its files", {
  skip_without_pandoc()
  lapply(c("sf", "patchwork"), skip_if_not_installed)
  nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)[1:20, "NAME"]
  areas$NAME <- rev(nc$NAME)
  result <- mspe_interval(y ~ x, areas, D = v, area = NAME)
  expect_says(
    report_text(result, map = nc[-1, ]),
    c("has no shape for \"Ashe\"", "lengths of their")
  )
  file <- withr::local_tempfile(fileext = ".html")
  expect_refusal(
    pb_report(result, file, map = transform(nc, NAME = paste0("z", 1:20))),
    "argument",
    "none of the result's areas"
  )
  expect_false(file.exists(file))

  folder <- withr::local_tempdir()
  template <- file.path(folder, "office.Rmd")
  lines <- readLines(system.file("report", "template.Rmd", package = "pbsae"))
  lines <- sub("    toc: true", "    css: office.css", lines, fixed = TRUE)
  writeLines(
    c(lines, "", "Rows: `r nrow(report$data)`. ![](logo.svg) `r readLines('note.txt')`"),
    template
  )
  writeLines("p { color: teal }", file.path(folder, "office.css"))
  writeLines("<svg xmlns=\"http://www.w3.org/2000/svg\"/>", file.path(folder, "logo.svg"))
  writeLines("Our note.", file.path(folder, "note.txt"))
  pb_report(result, file, template = template)
  expect_says(toString(readLines(file)), c("Rows: 20.", "teal", "data:image/svg", "note."))
  expect_length(dir(folder), 4)
  writeLines("`r stop('mine')`", template)
  expect_refusal(
    suppressMessages(pb_report(result, file, template = template)),
    "argument",
    "template.*mine"
  )
})

test_that("bad arguments are refused by name", {
  result <- mspe_interval(y ~ x, areas, D = v)
  file <- withr::local_tempfile(fileext = ".html")
  expect_refusal(pb_report(pb_fit(y ~ x, areas, D = v), file), "argument", "is a fit")
  for (x in list(areas, pb_table(result), result[1:4], 1)) {
    expect_refusal(pb_report(x, file), "argument", "`x` must be")
  }
  expect_refusal(pb_report(result[0, ], file), "argument", "no rows")
  expect_refusal(pb_report(result), "argument", "ends in .html or .docx")
  expect_refusal(pb_report(result, "report.pdf"), "argument", "ends in .html or .docx")
  expect_refusal(pb_report(result, file.path(file, "a.docx")), "argument", "does not exist")
  expect_refusal(pb_report(result, file, map = areas), "argument", "sf table")
  expect_refusal(pb_report(result, file, validation = areas), "argument", "pb_validate")
  expect_refusal(pb_report(result, file, checks = areas), "argument", "pb_diagnose")
  expect_refusal(pb_report(result, file, title = NA), "argument", "title")
  expect_refusal(pb_report(result, file, template = file), "argument", "template")
})

test_that("a validation's conclusions and figures are reported, for each response", {
  skip_without_pandoc()
  areas <- transform(made_areas(), z = y + x)
  fits <- quietly(pb_fit(c(y, z) ~ x, areas, D = v, area = id))
  validation <- validate(list(`<b>new|$` = fits))
  text <- report_text(mspe_interval(fits), validation = validation)
  expect_says(text, validation_verdict(validation))
  expect_match(text, paste0("z +<b>new[|][$] +", rounded(validation$rmse[3])))
  expect_match(text, "estimates agree with those of .<b>new")
})

test_that("a report names what was left out, and says that direct errors are smoothed", {
  skip_without_pandoc()
  skip_if_not_installed("survey")
  people <- made_labour()$people
  people$income[1:3] <- NA
  result <- quietly(mspe_interval(income ~ 1, as_design(people), area = area))
  expect_says(report_text(result), c("missing for 3 units", "are not the survey's raw ones"))
  expect_output(print(summary(result)), "smoothed")
})

test_that("a machine with no Pandoc gets a clear error", {
  skip_on_cran()
  lapply(c("callr", "rmarkdown"), skip_if_not_installed)
  found <- callr::r(function() {
    result <- pbsae::mspe_interval(api ~ meals, pbsae::ca_counties, D = variance)
    Sys.setenv(PATH = "", RSTUDIO_PANDOC = "")
    tryCatch(pbsae::pb_report(result, tempfile(fileext = ".html")), error = class)
  })
  expect_true("pbsae_error_unsupported" %in% found)
})
