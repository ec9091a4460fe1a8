# Thirty-six squares. `code` numbers them in another order than their rows.
cells <- expand.grid(east = 1:6, north = 1:6)
cells$name <- sprintf("Area %02d", 1:36)
cells$code <- withr::with_seed(1, sample(36))
cells$y <- withr::with_seed(2, cells$east + rnorm(36))
queen <- unname(1 * (as.matrix(dist(cells[1:2], "maximum")) == 1))
ends <- which(queen > 0, arr.ind = TRUE)[, 2:1]
pairs <- data.frame(from = cells$name[ends[, 1]], to = cells$name[ends[, 2]])
named <- function(W, names = cells$name) `dimnames<-`(W, list(names, names))

smoothed <- function(W, data = cells, area = quote(name)) {
  unname(fitted(pb_fit(eval(bquote(y ~ sar(1 | .(area), W))), data, D = 1)))
}
expected <- smoothed(named(queen / rowSums(queen)))
by_code <- smoothed(named(queen / rowSums(queen), cells$code), area = quote(code))
expect_read <- function(W, data = cells, area = quote(name), right = NULL) {
  right <- right %||% if (area == "code") by_code else expected
  expect_identical(warnings_of(found <- suppressMessages(smoothed(W, data, area))), character())
  expect_close(found, right, 1e-6, 1)
}
squares <- function(gap = 0, crs = NA_integer_, table = cells) {
  skip_if_not_installed("sf")
  square <- function(x, y) {
    sf::st_polygon(list(cbind(x + c(0, 1, 1, 0, 0) * (1 - gap), y + c(0, 0, 1, 1, 0) * (1 - gap))))
  }
  shapes <- sf::st_sfc(Map(square, table$east, table$north))
  sf::st_sf(table, geometry = sf::st_set_crs(shapes * if (is.na(crs)) 1 else 1000, crs))
}
with_row_names <- function(table) `row.names<-`(table, as.character(seq_len(nrow(table))))

test_that("pairs are read among other columns, and with their weights", {
  expect_silent(smoothed(pairs))
  expect_message(smoothed(cbind(pairs, km = 12)), "Ignoring `km`", class = "pbsae_message_dropped")
  expect_read(cbind(row = seq_len(nrow(pairs)), pairs, km = 12))
  expect_read(cbind(matrix(cells$code[ends], ncol = 2), 1), area = quote(code))
  unclear <- data.frame(a = 1:35, b = 2:36, c = 35:1)
  expect_refusal(smoothed(unclear, area = quote(code)), "codes", "which two")
  weights <- queen * outer(1:36, 1:36, "+")
  weighted <- cbind(pairs, weight = weights[ends])
  expect_read(weighted, right = smoothed(named(weights)))
  expect_read(weighted[ends[, 1] < ends[, 2], ], right = smoothed(named(weights)))
  one_way <- weights / rowSums(weights)
  expect_read(cbind(pairs, Weights = one_way[ends]), right = smoothed(named(one_way)))
  expect_refusal(smoothed(rbind(weighted, transform(weighted, weight = 1))), "data", "several")
  expect_one_warning(smoothed(as.data.frame(as.table(named(queen)))), "of every other")
  expect_refusal(smoothed(data.frame(cells$name, queen)), "argument", "row names")
})

test_that("an area may be named on its first row alone", {
  census <- data.frame(
    pairs[1],
    id = cells$code[ends[, 1]],
    pairs[2],
    to_id = cells$code[ends[, 2]]
  )
  census[duplicated(census$from), 1:2] <- list("", NA)
  expect_read(census[c(1, 3)])
  expect_read(census[c(3, 1)])
  expect_read(census)
  expect_read(census, area = quote(code))
  once <- pairs[ends[, 1] < ends[, 2], ]
  once$from[2] <- NA
  expect_one_warning(smoothed(once), "1 row of `W` with only one area: 2")
  expect_message(smoothed(rbind(pairs, NA)), "1 empty row")
})

test_that("a cell may list several neighbours, and no other spelling makes an area", {
  expect_message(smoothed(aggregate(to ~ from, pairs, toString)), "lists of areas")
  expect_read(aggregate(to ~ from, pairs, toString))
  expect_read(aggregate(to ~ from, pairs, list))
  codes <- data.frame(from = cells$code[ends[, 1]], to = cells$code[ends[, 2]])
  expect_read(aggregate(to ~ from, codes, paste, collapse = " "), area = quote(code))
  expect_refusal(smoothed(transform(pairs, to = paste0(" ", to))), "codes", "spaces")
  expect_refusal(smoothed(rbind(pairs, c("Area 01", "AREA 09"))), "codes", "AREA 09")
  expect_refusal(smoothed(data.frame(pairs[1], codes[2])), "codes", "`to` of `W` has no area")
})

test_that("links, islands and parts are counted when they surprise", {
  said <- function(...) gsub("\\s+", " ", toString(capture_messages(smoothed(...))))
  expect_match(
    said(pairs, cells[-1, ]),
    "36 areas, with 110 links, 0 islands.*unsampled: \"Area 01"
  )
  halves <- pairs[(ends[, 1] > 18) == (ends[, 2] > 18), ]
  expect_match(said(halves), "94 links, 0 islands and 2 connected parts")
  cut <- queen
  cut[1, ] <- cut[, 1] <- 0
  expect_match(said(named(cut)), "107 links, 1 island and 1 connected part.*Area 01")
  expect_silent(smoothed(rbind(pairs[ends[, 1] > 1 & ends[, 2] > 1, ], "Area 01")))
  cut[-(2:5), ] <- cut[, -(2:5)] <- 0
  expect_one_warning(smoothed(named(cut)), "32 islands")
})

test_that("borders within a centimetre join, and wider gaps are reported", {
  expect_silent(smoothed(squares()))
  expect_read(squares(1e-9))
  expect_read(squares(5e-6, 32119))
  expect_refusal(smoothed(squares(0.1)), "data", "No two of its areas.*snap")
  map <- squares()
  map$geometry[1] <- map$geometry[1] - 1e-4
  expect_one_warning(found <- suppressMessages(smoothed(map)), "3 pairs of areas nearly touch")
  expect_read(rbind(pairs[ends[, 1] > 1 & ends[, 2] > 1, ], "Area 01"), right = found)
})

test_that("heights and measures are ignored", {
  map <- squares()
  for (extra in list(0, c(0, 0))) {
    raised <- function(shape) {
      sf::st_polygon(list(cbind(shape[[1]], matrix(extra, 5, length(extra)))))
    }
    expect_read(sf::st_set_geometry(map, sf::st_sfc(lapply(map$geometry, raised))))
  }
})

test_that("distant polygons that share a name are doubted, but islands and years are not", {
  map <- squares()
  renamed <- function(row) replace(map, "name", list(replace(map$name, row, "Area 01")))
  expect_one_warning(smoothed(renamed(36), cells[-36, ]), "same `name`.*Area 01")
  expect_message(smoothed(renamed(3), cells[-3, ]), "lie apart")
  expect_silent(smoothed(renamed(2), cells[-2, ]))
  island <- squares(table = transform(cells[1, ], east = 50))
  expect_close(expect_silent(smoothed(rbind(map, island, map))), expected, 1e-6, 1)
})

test_that("a file's ids are areas, whatever the rows of the data are called", {
  skip_if_not_installed("spdep")
  map <- with_row_names(squares())
  plain <- with_row_names(cells)
  lists <- structure(spdep::poly2nb(map), region.id = map$code)
  file <- withr::local_tempfile()
  spdep::write.nb.gal(lists, file, oldstyle = FALSE, shpfile = "map", ind = "code")
  gal <- spdep::read.gal(file)
  links <- data.frame(matrix(cells$code[ends], ncol = 2), 1)[order(cells$code[ends[, 1]]), ]
  writeLines(c("0 36 map code", do.call(paste, links)), file)
  gwt <- suppressWarnings(spdep::read.gwt2nb(file))
  for (W in list(gal, gwt, spdep::nb2listw(gal))) {
    expect_read(W, plain, quote(code))
  }
  matrix <- named(array(spdep::nb2mat(gal), c(36, 36)), 1:36)
  for (W in list(gal, matrix, spdep::nb2mat(gal), spdep::mat2listw(matrix, style = "W"))) {
    expect_read(W, map, quote(code))
  }
  expect_one_warning(found <- smoothed(matrix, plain, quote(code)), "taken as its values")
  expect_close(found, by_code, 1e-6, 1)
  expect_read(spdep::listw2sn(spdep::nb2listw(lists)), area = quote(code))
})

test_that("names are taken as rows in silence only if the shapes or the row names show it", {
  skip_if_not_installed("spdep")
  map <- squares()
  lists <- spdep::poly2nb(map)
  expect_close(expect_silent(smoothed(lists, map, quote(code))), by_code, 1e-6, 1)
  expect_message(smoothed(lists, with_row_names(cells)), "rows of the data, in order")
  expect_one_warning(smoothed(lists, with_row_names(cells), quote(code)), "taken as row numbers")
  expect_one_warning(smoothed(lists, with_row_names(map[map$code, ])), "do not touch")
  kept <- cells$east > 1
  expect_read(subset(lists, kept), cells[kept, ], right = smoothed(map[kept, ], cells[kept, ]))
  nearest <- spdep::knn2nb(spdep::knearneigh(as.matrix(cells[1:2]), 3), row.names = cells$code)
  expect_silent(smoothed(nearest, cells[36:1, ], quote(code)))
})

test_that("lists that were filtered or sorted as a column are refused", {
  lists <- lapply(1:36, function(row) which(queen[row, ] > 0))
  as_nb <- function(lists, ...) structure(lists, class = c("nb", "list"), sym = TRUE, ...)
  expect_read(as_nb(lists, region.id = cells$name))
  expect_refusal(smoothed(as_nb(lists[-1], region.id = cells$name)), "data", "35 lists.*36 names")
  expect_refusal(smoothed(as_nb(lists[-1])), "data", "point to area 36")
  expect_refusal(smoothed(as_nb(lists[cells$code], region.id = cells$name)), "data", "one way")
})

test_that("pb_diagnose() reads the same forms, and speaks once", {
  fit <- pb_fit(y ~ 1, cells, D = 1, area = name)
  moran <- function(W) with(pb_diagnose(fit, W = W, B = 19, seed = 1), statistic[check == "moran"])
  expect_length(capture_messages(found <- moran(cbind(km = 1, pairs))), 1)
  expect_equal(found, moran(pairs))
  expect_equal(moran(squares(1e-9)), found)
})
