areas <- made_areas()
panel <- made_panel()
run <- function(data, formula = y ~ x, ...) {
  pb_interval(formula, data, D = v, area = id, B = 50, seed = 1, ...)
}
changed <- function(column, rows, value, data = areas) {
  data[[column]][rows] <- value
  data
}

test_that("D is a bare column, a name, an expression or a vector", {
  name <- "v"
  expected <- mspe_interval(y ~ x, areas, v)
  expect_identical(mspe_interval(y ~ x, areas, D = "v"), expected)
  expect_identical(mspe_interval(y ~ x, areas, D = name), expected)
  expect_identical(mspe_interval(y ~ x, areas, D = areas$v), expected)
  expect_equal(mspe_interval(y ~ x, areas, D = sqrt(v)^2), expected)
  expect_equal(mspe_interval(y ~ x, areas, D = diag(v)), expected)
  expect_identical(mspe_interval(y ~ ., areas[c("y", "x", "v")], D = v), expected)
})

test_that("tibbles, data.tables, integers and unused levels just work", {
  skip_if_not_installed("data.table")
  skip_if_not_installed("dplyr")
  expected <- run(areas, y ~ x + region)
  expect_identical(run(data.table::as.data.table(areas), y ~ x + region), expected)
  expect_identical(run(dplyr::group_by(areas, region), y ~ x + region), expected)
  expect_identical(
    run(
      transform(areas, region = factor(region, c("east", "none", "north", "south"))),
      y ~ x + region
    ),
    expected
  )
  whole <- transform(areas, y = round(y), v = ceiling(v), x = round(x))
  expect_identical(
    run(transform(whole, y = as.integer(y), v = as.integer(v), x = as.integer(x))),
    run(whole)
  )
})

test_that("offsets, poly() and outside vectors mean what they mean in lm()", {
  shifted <- run(transform(areas, y = y - size))
  expect_equal(limits(run(areas, y ~ x + offset(size))), limits(shifted) + areas$size)
  fit <- pb_fit(y ~ poly(x, 2), areas, D = v, area = id)
  expect_equal(
    predict(fit, areas[3:4, ]),
    fitted(pb_fit(y ~ x + I(x^2), areas, D = v, area = id))[3:4]
  )
  outside <- areas$x
  expect_identical(run(areas, y ~ outside), run(areas))
  expect_equal(mspe_interval(y ~ 0, areas, D = v, type = "synthetic")$estimate, rep(0, 20))
})

test_that("aliased columns are dropped with a message, unless a prediction needs them", {
  expect_message(
    result <- run(transform(areas, z = 2 * x), y ~ x + z),
    "`z`",
    class = "pbsae_message_aliased"
  )
  expect_identical(result, run(areas))
  needed <- changed("y", 4, NA, transform(areas, z = as.numeric(id == "01004")))
  expect_refusal(run(needed, y ~ x + z), "data", "`z`.*\"01004\"")
})

test_that("bad values are refused, naming the column and the areas", {
  expect_refusal(run(changed("v", 2:3, -1)), "data", "`v`.* negative in areas \"01002\", \"01003\"")
  expect_refusal(run(changed("v", 1:9, Inf)), "data", "`v`.* infinite .*\"01005\" and 4 more")
  expect_refusal(run(changed("v", 2, NA)), "data", "`v`.* missing.*\"01002\"")
  expect_refusal(run(changed("y", 2, -Inf)), "data", "`y` is infinite.*\"01002\"")
  expect_refusal(run(changed("x", 2, NA)), "data", "`x` is missing.*\"01002\"")
  expect_refusal(run(changed("x", 2, NA), y ~ poly(x, 2)), "data", "`x` is missing.*\"01002\"")
  expect_refusal(
    run(changed("size", 2, 0), y ~ log(size)),
    "data",
    "`log\\(size\\)` is not finite.*\"01002\""
  )
  expect_refusal(run(changed("y", 2, -1), log(y) ~ x), "data", "undefined in row 2")
  expect_refusal(run(changed("region", 2, " "), y ~ region), "data", "`region` is missing")
  expect_refusal(run(changed("id", 2, "01001")), "data", "`id`.* duplicated.*\"01001\"")
  expect_refusal(
    run(changed("y", 2, NA, changed("region", 2, "west")), y ~ region),
    "data",
    "`region`.*\"west\".*\"01002\""
  )
  expect_refusal(run(areas[1:2, ]), "unidentifiable", "There are 2, for 2 coefficients")
  expect_refusal(run(areas[0, ]), "data", "no rows")
  expect_refusal(run(areas, y ~ nowhere), "formula", "nowhere")
  expect_refusal(run(cbind(areas, x = 1)), "data", "more than one column named `x`")
  expect_refusal(pb_fit(y ~ x + (1 | g), panel, weights = x), "data", "`x`.* not a positive number")
})

test_that("na.omit says what it dropped", {
  expect_message(
    result <- run(changed("x", 2, NA), na.action = na.omit),
    "\"01002\"",
    class = "pbsae_message_dropped"
  )
  expect_identical(result, run(areas[-2, ]))
  unnamed <- quietly(mspe_interval(y ~ x, changed("x", 2, NA), D = areas$v, na.action = "na.omit"))
  expect_identical(unnamed$row, c(1L, 3:20))
})

test_that("bad arguments are refused, in the user's own call", {
  for (level in list(95, 0, 1, NA, "0.9", c(0.9, 0.95))) {
    expect_refusal(run(areas, level = level), "argument", "`level`")
  }
  for (B in list(0, 1, -5, 10.5, NA, Inf, "many", 1:2)) {
    expect_refusal(pb_interval(y ~ x, areas, D = v, B = B), "argument", "`B`")
  }
  expect_refusal(run(areas, quantiles = "empirical", level = 0.99), "argument", "199 or more")
  expect_refusal(run(areas, levle = 0.9), "argument", "Did you mean `level`")
  expect_refusal(pb_interval(y ~ x, areas, vardir = v), "argument", "as `D`")
  expect_refusal(pb_interval(y ~ x, areas, v, 0.9), "argument", "by name")
  expect_refusal(pb_fit(y ~ x + (1 | g), panel, method = "fh"), "unsupported", "Fay-Herriot")
  error <- expect_error(tidy(pb_fit(y ~ x, areas, D = -v)))
  expect_identical(error$call, quote(pb_fit(y ~ x, areas, D = -v)))
})

test_that("names with %s, braces, spaces or accents are safe everywhere", {
  odd <- c("r\u00e9gion id", "100%s {x}", "%d%n v", "y %s")
  data <- stats::setNames(areas[c("id", "x", "v", "y")], odd)
  call <- function(data) {
    pb_interval(`y %s` ~ `100%s {x}`, data, D = `%d%n v`, area = odd[1], B = 50, seed = 1)
  }
  expect_identical(stats::setNames(call(data), names(run(areas))), run(areas))
  expect_refusal(call(changed(odd[3], 1, -1, data)), "data", "`%d%n v`")
  expect_refusal(
    call(changed(odd[2], 1, NA, changed(odd[1], 1, "{a}%s", data))),
    "data",
    "`100%s \\{x\\}` is missing in area \"\\{a\\}%s\""
  )
})

test_that("an identifier that clashes with a result's column is renamed", {
  expect_message(
    result <- mspe_interval(y ~ x + (1 | type), transform(panel, type = g)),
    class = "pbsae_message_renamed"
  )
  expect_identical(result$type_id, panel$g)
})

test_that("unidentifiable and unsupported models are refused", {
  expect_refusal(pb_fit(y ~ x, areas), "unidentifiable", "`D`")
  expect_refusal(pb_fit(y ~ x + (1 | id), areas), "unidentifiable", "as many random effects")
  expect_refusal(
    pb_fit(y ~ x + (1 | g), panel[panel$g == 1, ]),
    "unidentifiable",
    "single sampled group"
  )
  expect_refusal(pb_fit(y ~ h + (1 | h), panel), "unidentifiable", "absorb")
  expect_refusal(pb_fit(y ~ h + (1 | h) + (1 | g), panel), "unidentifiable", "1 \\| h.*absorb")
  expect_refusal(pb_fit(y ~ (1 | g) + (x | I(-g)), panel), "unidentifiable", "same groups")
  expect_refusal(pb_fit(y ~ x + (1 | g), transform(panel, y = 2 * x)), "unidentifiable", "exactly")
  for (formula in c(
    y ~ x * (1 | g),
    y ~ car(1 | g),
    y ~ x | g,
    y ~ ar1(t | g),
    y ~ sar(x | g, W),
    y ~ (1 | g + h)
  )) {
    expect_refusal(pb_fit(formula, panel), "unsupported", "is not supported")
  }
  expect_refusal(pb_fit(y ~ (1 | h), panel, residual = ar1(0 + t | h)), "data", "`t` repeats")
})

test_that("a covariance matrix must be symmetric and positive semi-definite", {
  D <- diag(areas$v)
  pair <- function(correlation) replace(D, c(2, 21), correlation * sqrt(areas$v[1] * areas$v[2]))
  expect_refusal(pb_fit(y ~ x, areas, D = pair(1.01)), "data", "not positive semi-definite")
  expect_refusal(pb_fit(y ~ x, areas, D = replace(D, 2, 0.1)), "data", "not symmetric")
  expect_refusal(pb_fit(y ~ x, areas, D = D[-1, -1]), "argument", "20 by 20")
  fit <- pb_fit(y ~ x, areas, D = pair(1))
  expect_close(
    fitted(fit),
    dense_blup(areas$y, cbind(1, areas$x), pb_variances(fit) * diag(20), pair(1))$mean,
    1e-5
  )
})

test_that("numbers that arrived as text are refused, with the first bad value", {
  expect_refusal(
    run(transform(areas, x = sub(".", ",", round(x, 1), fixed = TRUE))),
    "data",
    "`x` is text.*row 1 holds \"-0,6\""
  )
  expect_refusal(run(transform(areas, x = factor(paste0(size, "%")))), "data", "`x` is text.*%")
  expect_refusal(
    run(changed("size", 7, "n/a"), y ~ size),
    "data",
    "`size` is text.*row 7 holds \"n/a\""
  )
  expect_refusal(run(changed("size", 7, "n/a"), y ~ log(size)), "data", "`size` is text")
  expect_refusal(run(changed("y", 3, "-")), "data", "`y` is text.*row 3")
  expect_refusal(pb_fit(y ~ x, changed("v", 3, "?"), D = v^2), "data", "`v` is text.*row 3")
  coded <- transform(areas, region = sprintf("%02d", match(region, c("east", "north", "south"))))
  expect_identical(run(coded, y ~ region), run(areas, y ~ region))
})

test_that("empty rows at the end of a file are ignored, with a message", {
  file <- withr::local_tempfile()
  write.csv2(areas, file, row.names = FALSE)
  write(rep(";;;;;", 2), file, append = TRUE)
  expect_message(
    result <- run(read.csv2(file, colClasses = c(id = "character"))),
    "2 empty rows",
    class = "pbsae_message_dropped"
  )
  expect_equal(result, run(areas))
  skip_if_not_installed("readr")
  table <- suppressMessages(readr::read_csv2(file, skip_empty_rows = FALSE))
  expect_equal(quietly(run(table)), run(areas))
})

test_that("a row of totals gets a warning, and a misread file shows its columns", {
  expect_warning(run(changed("id", 20, "TOTAL")), "TOTAL", class = "pbsae_warning_data")
  expect_refusal(run(data.frame(id.y.v = "a;1;2")), "argument", "Its columns are `id.y.v`")
})

test_that("codes that differ only in spelling are never taken for unsampled areas", {
  areas$id[1] <- "North End"
  fit <- pb_fit(y ~ x, areas, D = v, area = id)
  for (code in list(1002, "1002", " 01002", "north end", factor("NorthEnd"))) {
    expect_refusal(
      predict(fit, data.frame(id = code, x = 0)),
      "codes",
      "only by type, leading zeros, case or spaces"
    )
  }
  nested <- pb_fit(y ~ x + (1 | g), transform(panel, g = 100000L * g))
  expect_refusal(predict(nested, data.frame(g = "100000", x = 0)), "codes", "differ in type")
  expect_identical(
    predict(nested, data.frame(g = 1e5, x = 0)),
    predict(nested, data.frame(g = factor("100000"), x = 0))
  )
})

test_that("user-defined missing values are missing, and integer64 codes stay whole", {
  skip_if_not_installed("haven")
  skip_if_not_installed("bit64")
  labelled <- changed("y", 2:3, c(-9, 998))
  labelled$y <- haven::labelled_spss(
    labelled$y,
    c(refused = -9),
    na_values = -9,
    na_range = c(990, 999)
  )
  expect_identical(run(labelled), run(changed("y", 2:3, NA)))
  labelled$x <- haven::labelled_spss(replace(areas$x, 5, -9), na_values = -9)
  expect_refusal(run(labelled), "data", "`x` is missing.*01005")
  long <- transform(areas, id = bit64::as.integer64("9007199254740992") + 1:20)
  expect_identical(run(long)$id, long$id)
  expect_identical(run(long, newdata = long[2:3, ])$direct, areas$y[2:3])
  expect_identical(
    run(transform(areas, x = bit64::as.integer64(size))),
    run(transform(areas, x = size))
  )
})

test_that("geometry is kept", {
  skip_if_not_installed("sf")
  map <- sf::st_as_sf(
    transform(areas, east = 1:20, north = 0),
    coords = c("east", "north"),
    crs = 3857
  )
  result <- run(map)
  expect_identical(sf::st_geometry(result), sf::st_geometry(map))
  expect_identical(result$upper, run(areas)$upper)
  expect_identical(lengths(sf::st_geometry(run(map, by = region))), c(14L, 14L, 12L))
  expect_s3_class(augment(pb_fit(y ~ x, map, D = v)), "sf")
  expect_s3_class(run(areas[1:15, c("id", "y", "v")], covariates = map[c("id", "x")]), "sf")
})

test_that("messages read well", {
  expect_snapshot(error = TRUE, {
    run(changed("v", 2:9, -1))
    run(changed("size", 7, "n/a"), y ~ size)
    run(areas, newdata = transform(areas, id = as.numeric(id)))
    run(areas, method = "REML")
  })
})

test_that("the covariates' matrix is that of model.matrix(), by either route", {
  areas <- made_areas(30)
  areas$kind <- rep(c("b", "a", "c"), 10)
  areas$rank <- ordered(rep(1:5, each = 6))
  areas$flag <- areas$y > median(areas$y)
  areas$count <- (1:30) %% 7L
  areas$`odd name` <- sin(1:30)
  sides <- c(
    "1",
    "count + kind + flag",
    "factor(count) + I(count^0.5 * sin(y))",
    "`odd name` + kind",
    "0 + kind + count",
    "rank + count",
    "kind * count",
    "poly(count, 2) + offset(count)"
  )
  for (side in sides) {
    formula <- reformulate(side, "y")
    expected <- model.matrix(formula, areas)
    x <- quietly(pb_fit(formula, areas, D = 1))$spec$x
    expect_identical(colnames(x), colnames(expected))
    expect_equal(x, expected, ignore_attr = TRUE)
  }
})

test_that("code that reads labels sees them, whatever it returns", {
  skip_if_not_installed("haven")
  schools <- transform(ca_schools, is_low = as.numeric(api < 600))
  schools$band <- haven::labelled(2 - schools$is_low, c(low = 1, high = 2))
  fit <- function(response, ...) {
    unname(coef(pb_fit(
      rlang::new_formula(substitute(response), quote((1 | county))),
      schools,
      ...
    )))
  }
  expect_equal(
    fit(haven::as_factor(band) == "low", family = binomial),
    fit(is_low, family = binomial)
  )
  expect_equal(fit(ifelse(haven::as_factor(band) == "low", 1, 0)), fit(is_low))
  expect_equal(fit(2 - band), fit(is_low))
})

test_that("bands that are written like decimals are categories", {
  fit <- function(labels) {
    pb_fit(y ~ age, transform(made_areas(60), age = rep_len(labels, 60)), D = v)
  }
  bands <- list(
    c("Under.30", "30.64", "65+"),
    c("0.4", "5.14", "15.44", "45.64"),
    c("<5", "5.9", "10+")
  )
  for (labels in bands) {
    expect_length(coef(fit(labels)), length(labels))
  }
  expect_refusal(fit(c("30.64", "41.7", "52.9", "n/a")), "data", "text, not numbers")
  expect_refusal(fit(c("1.5", "2.5", "3.5")), "data", "text, not numbers")
})
