skip_if_not_installed("survey")
made <- made_statuses()
counted <- cbind(working, seeking, inactive) ~ x
on_counts <- function(..., data = made$counts, formula = counted, verb = pb_interval, B = 200) {
  quietly(verb(
    formula,
    data,
    area = area,
    family = "multinomial",
    pop_size = N,
    B = B,
    seed = 1,
    ...
  ))
}
on_design <- function(..., formula = status ~ x, design = made$design) {
  on_counts(..., data = design, formula = formula, covariates = made$areas)
}
census <- expand.grid(area = made$areas$area, sex = c("f", "m"), N = 750, stringsAsFactors = FALSE)
census$region <- made$areas$region
on_units <- function(..., data = made$design, formula = status ~ sex + (1 | area), by = "area") {
  arguments <- list(newdata = census, by = by, pop_size = "N", B = 200, seed = 1, ...)
  quietly(do.call(pb_interval, c(list(formula, data, family = "multinomial"), arguments)))
}
added_up <- function(result, by = "area") c(rowsum(result$estimate, result[[by]]))
of <- function(result, category) result[result$category == category, ]
figures <- data.frame(category = c("seeking", "inactive", "working"), value = c(0.15, 0.35, 0.5))

test_that("shares add up to 1, and totals to the population, also after a benchmark", {
  for (intervals in list(on_counts, on_design, on_units)) {
    for (benchmark in list(NULL, ~region, figures)) {
      result <- intervals(benchmark = benchmark)
      expect_close(added_up(result), rep(1, 16), 1e-9)
      expect_between(limits(result), 0, 1)
    }
    expect_close(added_up(intervals(total = TRUE, benchmark = ~1)), rep(1500, 16), 1e-9)
    met <- intervals(benchmark = figures)
    expect_close(c(rowsum(met$estimate, met$category)) / 16, c(0.35, 0.15, 0.5), 1e-9)
  }
  expect_identical(names(result)[1:3], c("area", "category", "direct"))
  expect_identical(unique(result$category), levels(made$people$status))
})

test_that("the estimates are the chain of two binomials, and the directs are survey's", {
  result <- on_counts(B = 4000)
  part <- function(formula, size) {
    quietly(pb_interval(formula, made$counts, family = binomial, pop_size = size, seed = 1))
  }
  first <- part(cbind(seeking, working + inactive) ~ x, 1500)
  second <- part(cbind(inactive, working) ~ x, 1500 * (1 - first$estimate))
  expect_equal(of(result, "seeking")$estimate, first$estimate)
  expect_equal(of(result, "inactive")$estimate, (1 - first$estimate) * second$estimate)
  expect_close(limits(of(result, "seeking")), limits(first), 0.15, rep(half_width(first), 2))
  variance <- ((1 - first$estimate) * second$se)^2 + (second$estimate * first$se)^2
  expect_close(of(result, "inactive")$se, sqrt(variance), 0.1)

  direct <- unname(coef(survey::svyby(~status, ~area, made$design, survey::svymean)))
  for (result in list(on_design(), on_units())) {
    expect_equal(result$direct[result$area != "a16"], direct)
  }
})

test_that("an area with only a rare category keeps its direct estimates, whatever its weights", {
  people <- made$people
  is_rare <- people$area %in% made$areas$area[1:4]
  people$status[is_rare] <- "seeking"
  people <- people[!is_rare | stats::ave(people$w, people$area, FUN = seq_along) <= 10, ]
  # Ten tenths add up to less than 1.
  people$w <- 50
  design <- survey::svydesign(~psu, weights = ~w, data = people)
  for (intervals in list(on_design, function(design, ...) on_units(data = design, ...))) {
    result <- intervals(design = design)
    rare <- result[result$area %in% made$areas$area[1:4], ]
    expect_identical(rare$direct, as.numeric(rare$category == "seeking"))
    expect_close(added_up(intervals(design = design, benchmark = ~1)), rep(1, 16), 1e-9)
  }
})

test_that("a missing category is reported under the response's own name", {
  design <- update(made$design, status = replace(status, 3, NA))
  expect_message(
    pb_fit(status ~ 1, design, area = area, family = "multinomial"),
    "`status` is missing for 1 unit"
  )
})

test_that("the names and the order of levels and of rows change nothing", {
  people <- made$people[rev(seq_len(nrow(made$people))), ]
  names <- c(working = "c", seeking = "b", inactive = "a")
  people$status <- unname(names[as.character(people$status)])
  found <- on_design(design = survey::svydesign(~psu, weights = ~w, data = people))
  expected <- on_design()
  at <- match(paste(expected$area, names[expected$category]), paste(found$area, found$category))
  expect_equal(limits(found[at, ]), limits(expected))

  # Two categories with the same total.
  tied <- transform(made$counts, inactive = c(rev(working[-16]), 0))
  expected <- on_counts(data = tied)
  found <- on_counts(data = tied, formula = cbind(z = inactive, seeking, a = working) ~ x)
  expect_equal(limits(of(found, "a")), limits(of(expected, "working")))
})

test_that("counts, shares with n_eff, a matrix and units say the same", {
  expected <- on_counts()
  n <- rowSums(made$counts[levels(made$people$status)])
  shares <- made$counts
  shares[levels(made$people$status)] <- shares[levels(made$people$status)] / replace(n, n == 0, NA)
  expect_equal(limits(on_counts(data = shares, n_eff = !!n)), limits(expected), tolerance = 1e-6)
  wide <- made$areas
  wide$status <- as.matrix(made$counts[levels(made$people$status)])
  expect_equal(limits(on_counts(data = wide, formula = status ~ x)), limits(expected))
  units <- on_units(data = made$people, formula = status ~ (1 | area))
  areas <- on_counts(formula = update(counted, . ~ 1))
  expect_close(units$estimate, areas$estimate, 1e-4)
  expect_close(mean(half_width(units)), mean(half_width(areas)), 0.08)
})

test_that("groups, contrasts and benchmarks are sums of the areas' own draws", {
  boot <- on_counts(verb = pb_boot)
  areas <- pb_interval(boot)
  draws <- as.matrix(boot, "error")
  regions <- quietly(pb_boot(boot, by = region))
  is_north <- rep(made$areas$region == "north", 3) & areas$category == "working"
  expect_equal(as.matrix(regions, "error")[, 1], rowMeans(draws[, is_north]))

  between <- pb_interval(boot, contrast = reference ~ category)
  expect_identical(between$contrast[1:2], c("seeking - working", "inactive - working"))
  expect_equal(between$se[1], sqrt(mean((draws[, 17] - draws[, 1])^2)))
  named <- pb_interval(boot, contrast = c("a01:seeking" = 1, "a01:working" = -1))
  expect_equal(limits(named), limits(between[1, ]))
  expect_true(all(is.na(between$direct_se)))
  within <- pb_interval(boot, contrast = c(a01 = 1, a02 = -1))
  expect_equal(within$estimate, areas$estimate[c(1, 17, 33)] - areas$estimate[c(2, 18, 34)])
  expect_identical(within$category, levels(made$people$status))

  exact <- quietly(pb_interval(boot, by = 1, benchmark = figures))
  expect_equal(limits(exact), rep(c(0.5, 0.15, 0.35), 2))
  own <- survey::svymean(~status, made$design)
  met <- on_design(by = 1, benchmark = own, B = 2000)
  expect_equal(met$estimate, unname(coef(own)))
  expect_close(met$se, unname(survey::SE(own)), 0.2)
})

test_that("the other verbs take categories, and a saved bootstrap opens", {
  boot <- on_design(verb = pb_boot)
  result <- pb_interval(boot)
  expect_equal(result, on_design())
  expect_identical(on_design(threads = 2), on_design(threads = 1))
  expect_true(all(half_width(pb_interval(boot, simultaneous = TRUE)) > half_width(result)))
  expect_equal(pb_rank(boot)$rank, c(apply(matrix(result$estimate, 16), 2, rank)))
  expect_close(pb_test(boot, null = result$upper)$p.value, rep(0.05, 48), 0.01)
  expect_equal(unname(quantile(boot)[, 3]), result$upper)
  expect_equal(sqrt(tidy(boot)$mspe), result$se)
  expect_identical(unique(pb_compare(boot)$type), c("equal_tailed", "mspe", "direct"))
  expect_identical(pb_table(result)$category, result$category)
  expect_identical(unique(tidy(boot$fit)$part), c("seeking", "inactive"))
  checks <- pb_diagnose(boot, B = 19)
  expect_identical(unique(checks$part), c("seeking", "inactive"))
  expect_output(print(checks), "seeking.*Advice.*inactive.*Advice")
  expect_output(print(boot), "Part 1: seeking against inactive, working")
  path <- withr::local_tempfile()
  saveRDS(boot, path)
  expect_identical(pb_interval(readRDS(path)), result)
  several <- quietly(pb_interval(
    c(poor, status) ~ x,
    made$design,
    area = area,
    covariates = made$areas,
    pop_size = N,
    B = 200,
    seed = 1
  ))
  expect_identical(several$upper[several$response == "status"], result$upper)
  fit <- pb_fit(counted, made$counts, family = "multinomial")
  expect_identical(names(coef(update(fit, . ~ . + z))$seeking), c("(Intercept)", "x", "z"))
  expect_refusal(pb_coverage(boot$fit), "unsupported", "parts")
})

test_that("ten categories work, though one is in a single area and one in none", {
  areas <- withr::with_seed(1, {
    areas <- data.frame(area = 1:40, x = rnorm(40), zone = c("a", "b"), N = 900)
    areas$counts <- t(rmultinom(40, 30, 1 / (1:11)))
    areas
  })
  areas$counts[, 10] <- c(2, rep(0, 39))
  areas$counts[, 11] <- 0
  colnames(areas$counts) <- letters[1:11]
  expect_message(pb_fit(counts ~ 1, areas, family = "multinomial"), "never \"k\"")
  result <- on_counts(data = areas, formula = counts ~ x + zone)
  expect_identical(unique(result$category), letters[1:10])
  expect_close(added_up(result), rep(1, 40), 1e-9)
  expect_between(of(result, "j")$upper, 1e-4, 0.2)
})

test_that("each category is covered when the model is true", {
  skip_on_cran()
  misses <- vapply(
    seq_len(by_effort(usual = 40, long = 200)),
    function(seed) {
      withr::local_seed(seed)
      areas <- data.frame(x = rnorm(50))
      chain <- plogis(cbind(-2 + 0.3 * areas$x, -0.4 - 0.3 * areas$x) + rnorm(100, sd = 0.5))
      truth <- cbind(chain[, 1], (1 - chain[, 1]) * cbind(chain[, 2], 1 - chain[, 2]))
      areas$counts <- t(apply(truth, 1, rmultinom, n = 1, size = 30))
      result <- quietly(pb_interval(counts ~ x, areas, family = "multinomial", B = 400))
      colMeans(truth < result$lower | truth > result$upper)
    },
    numeric(3)
  )
  expect_between(1 - rowMeans(misses), 0.935, 0.97)
})

test_that("bad categories and figures are refused", {
  fit <- function(formula, data = made$counts, ...) {
    pb_fit(formula, data, family = "multinomial", ...)
  }
  expect_refusal(fit(working ~ x), "data", "factor")
  expect_refusal(fit(cbind(working, -seeking) ~ x), "data", "negative")
  expect_refusal(fit(cbind(working, replace(seeking, 2, NA)) ~ x), "data", "only some")
  expect_refusal(fit(cbind(working, 0 * seeking) ~ x), "unidentifiable", "two categories")
  expect_refusal(fit(cbind(a = working, a = seeking) ~ x), "formula", "more than one")
  expect_refusal(fit(counted, n_eff = N), "data", "add up to 1")
  expect_refusal(fit(counted, D = N), "argument", "multinomial")
  expect_refusal(fit(paste(age) ~ (1 | area), made$people), "data", "limit is 100")
  expect_refusal(on_counts(benchmark = 0.3), "benchmark", "category")
  expect_refusal(on_counts(benchmark = figures[-1, ]), "benchmark", "seeking")
  expect_refusal(on_counts(benchmark = transform(figures, value = 0.4)), "benchmark", "add up")
  expect_refusal(on_counts(indicator = "gini"), "argument", "indicator")
})

test_that("a design that counts areas in full asks for their sizes", {
  people <- transform(made$people, N = ifelse(area == "a01", 30, 1500))
  design <- survey::svydesign(~1, strata = ~area, fpc = ~N, data = people)
  shares <- function(formula, family, ...) {
    pb_interval(formula, design, area = area, family = family, B = 100, seed = 1, ...)
  }
  expect_warning(shares(poor ~ 1, "binomial"), "counts 1 area in full")
  expect_warning(shares(status ~ 1, "multinomial"), "counts 1 area in full")
  known <- expect_no_warning(shares(status ~ 1, "multinomial", pop_size = N))
  known <- known[known$area == "a01", ]
  expect_equal(limits(known), rep(known$direct, 2))
})

test_that("labelled codes among several responses are not averaged in silence", {
  people <- made$people
  people$code <- structure(as.numeric(people$status), labels = c(a = 1, b = 2, c = 3))
  expect_warning(pb_fit(c(code, age) ~ (1 | area), people), "has a label")
  expect_no_warning(pb_fit(c(as.numeric(code), age) ~ (1 | area), people))
})
