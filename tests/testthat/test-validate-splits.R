# What is held out, as a function among the models sees it.

skip_if_not_installed("survey")

survey <- made_clusters()$survey

test_that("clusters are never split, and ten splits hold out each once", {
  crossing <- transform(survey, area = replace(area, seq_along(area) %% 6 == 0 & area < 5, 17))
  stratified <- as_design(survey, strata = ~region)
  margin <- data.frame(poor = 0:1, Freq = c(3000, 1800))
  withr::local_seed(1)
  designs <- list(
    stratified,
    as_design(crossing),
    as_design(survey, ~ area + psu),
    survey::postStratify(stratified, ~poor, margin),
    survey::as.svrepdesign(stratified, "JKn"),
    survey::as.svrepdesign(as_design(crossing), "subbootstrap", replicates = 80)
  )
  expect_whole <- function(seen) {
    kept <- sapply(seen, function(data) c(table(factor(rows_of(data)$psu, unique(survey$psu)))))
    expect_setequal(kept, c(0, 6))
    expect_equal(unname(rowSums(kept == 0)), rep(1, nrow(kept)))
  }
  for (design in designs) {
    seen <- seen_data(quietly(pb_fit(z ~ 1, design, area = area)))
    expect_whole(seen)
    expect_s3_class(seen[[1]], class(design)[1])
    expect_close(sum(stats::weights(seen[[1]], "sampling")), sum(survey$w), 0.1)
    expect_true(is.finite(survey::SE(survey::svymean(~z, seen[[1]]))))
    expect_whole(seen_data(quietly(pb_fit(poor ~ (1 | area), design, family = binomial))))
  }
  nested <- pb_fit(z ~ (1 | area / psu), survey)
  expect_whole(seen_data(nested, by = area))
  cells <- transform(stats::aggregate(poor ~ area + psu, survey, sum), n = 6)
  counts <- pb_fit(cbind(poor, n - poor) ~ (1 | area / psu), cells, family = binomial)
  expect_setequal(unlist(lapply(seen_data(counts, by = area), `[[`, "n")), 6)
})

test_that("the fit that knows the clusters decides, wherever it stands", {
  plain <- pb_fit(z ~ x + (1 | area), survey)
  for (knowing in list(
    pb_fit(z ~ x + (1 | area / psu), survey),
    pb_fit(z ~ x + (1 | area), as_design(survey))
  )) {
    first <- validate(list(a = plain, b = knowing), by = area)
    second <- validate(list(b = knowing, a = plain), by = area)
    expect_equal(first$rmse[3], second$rmse[3])
    expect_gt(first$rmse[3], 1.3 * validate(plain, by = area)$rmse[2])
  }
})

test_that("a reduced design has the variances of a sample of its size", {
  design <- as_design(transform(survey, M = 30), strata = ~area, fpc = ~M)
  reduced <- seen_data(quietly(pb_fit(z ~ 1, design, area = area)))[[1]]
  rows <- transform(
    reduced$variables,
    w = 50 / stats::ave(psu, area, FUN = function(x) length(x) / 6)
  )
  fresh <- as_design(rows, strata = ~area, fpc = ~M)
  withr::local_options(survey.lonely.psu = "adjust")
  expect_equal(survey::svytotal(~z, reduced), survey::svytotal(~z, fresh))
})

test_that("counts lose a tenth of their trials, and each event once", {
  areas <- transform(made_counts(), area = id, failures = n - k, rate = k / n)
  seen <- seen_data(pb_fit(cbind(k, failures) ~ x, areas, family = binomial, area = area))
  held <- function(name) areas[[name]] - sapply(seen, `[[`, name)
  expect_equal(rowSums(held("k")), areas$k)
  expect_equal(rowSums(held("n")), areas$n)
  expect_lt(max(abs(held("n") - areas$n / 10)), 1)
  expect_equal(held("failures"), held("n") - held("k"))
  expect_equal(seen[[3]]$rate, seen[[3]]$k / seen[[3]]$n)
  expect_equal(seen[[3]][c("x", "N")], areas[c("x", "N")])

  seen <- seen_data(pb_fit(k ~ x + offset(log(n)), areas, family = poisson, area = area))
  expect_equal(rowSums(held("k")), areas$k)
  expect_equal(seen[[1]]$n, 0.9 * areas$n)
})

test_that("a table gets the noise of a tenth less sample, within its transform's range", {
  areas <- transform(made_areas(), area = id, se = sqrt(v), margin = 1.645 * sqrt(v))
  seen <- seen_data(pb_fit(y ~ x, areas, D = se^2, area = area))
  expect_equal(rowMeans((sapply(seen, `[[`, "y") - areas$y)^2), areas$v / 9)
  expect_equal(
    seen[[1]][c("v", "se", "margin")],
    data.frame(
      v = areas$v / 0.9,
      se = areas$se / sqrt(0.9),
      margin = areas$margin / sqrt(0.9)
    )
  )
  areas$y[1] <- 0.01
  seen <- seen_data(quietly(pb_fit(y ~ x, areas, D = v, area = area, transform = "log")))
  expect_gt(min(sapply(seen, `[[`, "y")), 0)
})

test_that("the noise keeps within the range of a later model's transform too", {
  areas <- transform(made_counts(), y = replace(y, 1:3, 0.001))
  fit <- function(...) quietly(pb_fit(y ~ x, areas, D = v, area = id, ...))
  models <- list(plain = fit(), arcsine = fit(transform = "arcsine"))
  expect_equal(attr(validate(models), "counts")$failed, 0)
})

test_that("areas with one cluster, no sample or no events are counted", {
  survey <- made_clusters(taken = c(1, 3, 5, 4))$survey
  survey$poor[survey$area %in% 2:3] <- 0
  design <- as_design(survey)
  fit <- quietly(pb_fit(
    poor ~ 1,
    design,
    area = area,
    covariates = data.frame(area = 1:18),
    family = binomial
  ))
  found <- validate(fit)
  eventless <- sum(tapply(survey$poor, survey$area, sum)[-c(1, 5, 9, 13)] == 0)
  expect_equal(found$scored, c(12, 12))
  expect_output(
    print(found),
    width = 300,
    paste0(
      "12 areas were scored on 10 splits, ",
      eventless,
      " of them with only zeros in the sample. ",
      "Not scored: 2 with no direct estimate, 4 with only one unit or cluster."
    )
  )
  for (reduced in seen_data(fit, data = design)) {
    expect_setequal(reduced$variables$area, 1:16)
  }
})

test_that("a split that cannot be refitted is left out for all, and is counted", {
  areas <- transform(made_counts(), group = rep(c("a", "b"), 12))
  areas$k[areas$group == "b"] <- c(1, rep(0, 11))
  fit <- function(formula) pb_fit(formula, areas, family = binomial, area = id)
  models <- list(plain = fit(cbind(k, n - k) ~ 1), grouped = fit(cbind(k, n - k) ~ group))
  expect_warning(
    found <- pb_validate(models, seed = 1),
    "1 of 10",
    class = "pbsae_warning_validation"
  )
  expect_output(print(found), "scored on 9 splits", width = 300)
  expect_true(all(is.finite(found$rmse_upper)))
})

test_that("a ratio is split as the mean over the units of its denominator", {
  people <- made_labour()$people
  first <- people$area == people$area[1]
  people$poor[first] <- seq_len(sum(first)) == 1
  people <- transform(people, paid = rent * poor, own = ifelse(poor, rent, NA))
  design <- survey::svydesign(~psu, weights = ~w, data = people)
  found <- function(formula) validate(quietly(pb_fit(formula, design, area = area)))
  expect_equal(found(ratio(paid, poor) ~ 1), found(own ~ 1))
  expect_gt(attr(found(own ~ 1), "counts")$single, 0)
})

test_that("a D that is made from a design's se is made again in each split", {
  people <- made_labour()$people
  is_kept <- people$area > "a03" | stats::ave(people$w, people$area, FUN = seq_along) <= 2
  design <- survey::svydesign(~1, weights = ~w, data = people[is_kept, ])
  fit <- function(d) pb_fit(rent ~ 1, d, D = se^2 * (n + 1) / n, area = area)
  again <- function(d) mspe_interval(fit(d), method = "adj_reml")
  found <- validate(list(fit = quietly(fit(design)), again = again))
  expect_equal(error_columns(found, "fit"), error_columns(found, "again"))
})

test_that("categories are compared by name", {
  design <- made_statuses()$design
  design <- update(design, turned = factor(status, rev(levels(status))))
  fit <- function(formula) quietly(pb_fit(formula, design, area = area, family = "multinomial"))
  found <- validate(list(a = fit(status ~ 1), b = fit(turned ~ 1)))
  expect_equal(error_columns(found, "a"), error_columns(found, "b"))
})
