skip_if_not_installed("ggplot2")
boot <- pb_boot(api ~ meals, ca_counties, D = variance, area = county, B = 200, seed = 1)
intervals <- pb_interval(boot)
many <- pb_compare(y ~ x, made_areas(600), D = v, area = id, B = 40, seed = 1)

# The names down a chart's side, at each of `places`.
names_at <- function(object, places, ...) {
  scale <- ggplot2::autoplot(object, ...)$scales$get_scales("y")
  unname(scale$labels[match(round(places), scale$breaks)])
}

test_that("each interval is beside its own name and direct estimate", {
  ranges <- layer_of(intervals, "Linerange")
  expect_identical(names_at(intervals, ranges$y), intervals$county)
  expect_equal(c(ranges$xmin, ranges$xmax), limits(intervals))
  expect_equal(ranges$y, rank(intervals$estimate))
  sampled <- !is.na(intervals$direct)
  crosses <- layer_of(intervals, "Point")
  expect_equal(crosses$x, intervals$direct[sampled])
  expect_equal(crosses$y, ranges$y[sampled])
})

test_that("legends are in words", {
  few <- pb_compare(y ~ x, made_areas(8), D = v, B = 40, seed = 1)
  expect_identical(legend_text(few), c("Bootstrap", "MSPE (REML)", "Cox (REML)", "Direct"))
  expect_equal(anyDuplicated(layer_of(few, "Linerange")$y), 0)
  two <- rbind(intervals, pb_interval(boot$fit, method = "adj_ml", B = 40, seed = 1))
  expect_identical(legend_text(two), c("Bootstrap (adjusted REML)", "Bootstrap (adjusted ML)"))
  levels <- rbind(intervals, pb_interval(boot, level = 0.8))
  expect_identical(legend_text(levels), c("Bootstrap, 95%", "Bootstrap, 80%"))
  expect_setequal(names(type_words), c(bootstrap_types, analytic_types))
})

test_that("many targets give a band, and a panel for each interval's lengths", {
  band <- layer_of(many[1:600, ], "Linerange")
  expect_equal(c(band$ymin, band$ymax), limits(many[1:600, ]))
  lengths <- layer_of(many, "Point")
  expect_equal(lengths$y, many$upper - many$lower)
  expect_equal(as.integer(lengths$PANEL), rep(1:4, each = 600))
})

test_that("names can be asked for at any size", {
  ranges <- layer_of(many, "Linerange", labels = TRUE)
  expect_identical(names_at(many, ranges$y, labels = TRUE), many$id)
  one <- many[1:600, ]
  named <- layer_of(one, "Label", labels = c("01007", "01300"))
  expect_setequal(named$label, c("01007", "01300"))
  pointers <- layer_of(one, "Segment", labels = c("01007", "01300"))
  expect_equal(pointers$y, one$estimate[match(named$label, one$id)])
  expect_equal(layer_of(intervals, "Linerange", labels = FALSE)$ymax, intervals$upper)
})

test_that("contrasts are written out, beside a zero line", {
  weights <- cbind(c(Fresno = -1, Orange = 1, Kern = 0), c(-0.5, 1, -0.5), mine = c(1, 0, -1))
  contrasts <- pb_interval(boot, contrast = weights)[3:1, ]
  labels <- function(result) names_at(result, layer_of(result, "Linerange")$y)
  expect_identical(contrasts$contrast, c("mine", "2", "1"))
  written <- c("mine", "Orange - 0.5 * Fresno - 0.5 * Kern", "Orange - Fresno")
  expect_identical(labels(contrasts), written)
  expect_identical(labels(pb_interval(boot, contrast = rep(1 / 57, 57))), "Contrast 1")
  # Another result's first contrast is not taken for this one's.
  stacked <- rbind(contrasts, pb_interval(boot, contrast = c(Marin = 1, Kern = -1)))
  expect_identical(labels(stacked), c(written, "Marin - Kern"))
  expect_equal(layer_of(contrasts, "Vline")$xintercept, 0)
  expect_equal(layer_of(pb_interval(boot, contrast = "pairwise"), "Hline")$yintercept, 0)
  expect_null(layer_of(intervals, "Vline"))
})

test_that("a subject's rows are told apart by their numbers", {
  skip_if_not_installed("lme4")
  days <- pb_boot(Reaction ~ Days + (1 | Subject), lme4::sleepstudy, B = 40, seed = 1)
  result <- pb_interval(days)[1:11, ]
  expect_identical(
    names_at(result, layer_of(result, "Linerange")$y),
    c(paste0("308 (row ", 1:10, ")"), "309")
  )
  expect_equal(nrow(layer_of(result, "Label", labels = "308")), 10)
  for (name in c("308 (row 2)", "308.1")) {
    expect_identical(ggplot2::autoplot(days, name)$labels$x, "Pivot of 308 (row 2)")
  }
})

test_that("ranks are drawn with their sets, the first on top", {
  ranks <- pb_rank(boot, decreasing = TRUE)
  sets <- layer_of(ranks, "Linerange")
  expect_equal(c(sets$xmin, sets$xmax), c(ranks$rank_lower, ranks$rank_upper))
  expect_equal(layer_of(ranks, "Point")$x, ranks$rank)
  expect_identical(names_at(ranks, 57), ranks$county[ranks$rank == 1])
})

test_that("tests are coloured by their verdicts", {
  tests <- pb_test(boot, null = 700)
  for (significance in c(0.05, 0.3)) {
    colour <- layer_of(tests, "Point", significance = significance)$colour
    rejected <- tests$p.value < significance
    expect_identical(colour == plot_colours[1], rejected & tests$estimate > 700)
    expect_identical(colour == plot_colours[2], rejected & tests$estimate < 700)
  }
  expect_equal(layer_of(tests, "Vline")$xintercept, 700)
  expect_equal(layer_of(pb_test(boot, null = 601:657), "Point")$x, 601:657)
})

test_that("each indicator has its own panel and scale", {
  values <- c("direct", "estimate", "lower", "upper", "null", "length")
  study <- pb_coverage(boot$fit, runs = 10, B = 20, seed = 1)
  cases <- list(
    list(intervals, "x.range"),
    list(many[1:600, ], "y.range"),
    list(many, "y.range"),
    list(pb_test(boot, null = 700), "x.range"),
    list(study, "x.range")
  )
  for (case in cases) {
    built <- ggplot2::ggplot_build(ggplot2::autoplot(with_indicators(case[[1]], values)))
    tops <- vapply(built$layout$panel_params, function(panel) panel[[case[[2]]]][2], 0)
    indicator <- built$layout$layout$indicator
    expect_close(tops[indicator == "gini"], tops[indicator == "mean"] / 1000, 1e-8)
  }
  ranks <- with_indicators(pb_rank(boot), NULL)
  sets <- layer_of(ranks, "Linerange")
  expect_equal(as.integer(sets$PANEL), rep(1:2, each = 57))
  expect_identical(names_at(ranks, sets$y), ranks$county)
})

test_that("residual plots name the extreme areas, and leave R's generator alone", {
  residual <- residuals(boot$fit, "standardised")
  expect_setequal(layer_of(boot$fit, "Point")$y, residual[!is.na(residual)])
  expect_setequal(layer_of(boot$fit, "Label")$label, names(sort(-abs(residual)))[1:3])
  expect_identical(layer_of(boot$fit, "Label", labels = "Kern")$label, c("Kern", "Kern"))
  expect_null(layer_of(boot$fit, "Label", labels = FALSE))
  areas <- made_areas(300)
  areas$y[1:5] <- areas$y[1:5] + 15
  fit <- pb_fit(y ~ x, areas, D = v, area = id)
  expect_setequal(layer_of(fit, "Label")$label, areas$id[1:5])
  withr::local_pdf(NULL)
  withr::local_seed(1)
  before <- .Random.seed
  plot(fit)
  expect_identical(.Random.seed, before)
})

test_that("a pivot's bars hold its draws", {
  bars <- layer_of(boot, "Col", area = "Fresno")
  expect_between(sum(bars$y * (bars$xmax - bars$xmin)), 0.985, 1 + 1e-9)
})

test_that("the coverage plot has its Monte Carlo band", {
  run <- function(...) pb_coverage(y ~ x, made_areas(15), D = v, runs = 200, B = 20, seed = 1, ...)
  study <- run(level = 0.9)
  expect_equal(layer_of(study, "Point")$y, 100 * study$coverage)
  band <- layer_of(study, "Rect")[1, ]
  # The normal approximation, to within one run.
  expect_close(c(band$ymin, band$ymax), 90 + c(-196, 196) * sqrt(0.9 * 0.1 / 200), 0.5, 1)
  joint <- run(simultaneous = TRUE)
  expect_equal(layer_of(joint, "Hline", which = 3)$yintercept, 100 * summary(joint)$joint_coverage)
})

test_that("plot() draws every kind of result", {
  withr::local_pdf(NULL)
  for (object in list(intervals, intervals[1, ], pb_rank(boot), pb_test(boot), boot, boot$fit)) {
    expect_s3_class(expect_silent(plot(object)), "ggplot")
  }
})

test_that("bad requests for plots are refused", {
  expect_refusal(plot(intervals, labels = "Atlantis"), "argument", "unknown areas.*Atlantis")
  expect_refusal(plot(intervals, labels = 3), "argument", "character vector")
  expect_refusal(plot(boot$fit, labels = NA), "argument", "character vector")
  expect_refusal(plot(intervals, map = TRUE), "argument", "needs geometry")
  expect_refusal(plot(intervals, uncertainty = "sd"), "argument", "one of")
  expect_refusal(plot(intervals, lables = TRUE), "argument", "Did you mean `labels`")
  expect_refusal(plot(intervals[0, ]), "argument", "nothing to plot")
  expect_refusal(plot(pb_rank(boot)["rank"]), "argument", "lacks `rank_lower`")
  expect_refusal(plot(pb_test(boot), significance = 5), "argument", "between 0 and 1")
  expect_one_warning(ggplot2::autoplot(intervals, uncertainty = "cv"), "not a map")
})
