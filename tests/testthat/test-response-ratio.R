skip_if_not_installed("survey")

made <- made_labour()
areas <- made$areas
design <- made$design
on_design <- function(formula, data = design, ...) {
  quietly(pb_interval(formula, data, area = area, covariates = areas, B = 50, seed = 1, ...))
}
by_area <- function(a, b, data = design) {
  survey::svyby(a, ~area, data, survey::svyratio, denominator = b, na.rm = TRUE)
}

test_that("direct estimates and their errors are svyratio()'s", {
  data <- stats::update(
    design,
    rent = replace(rent, 1:3, NA),
    earned = replace(income * active, 9, NA)
  )
  totals <- c(22000, 11000)
  designs <- list(data, survey::calibrate(data, ~sex, totals), survey::as.svrepdesign(data))
  for (own in designs) {
    # Some rows have a numerator and no denominator.
    theirs <- by_area(~rent, ~earned, own)
    ours <- on_design(ratio(rent, earned) ~ x, own, D = se^2)
    expect_equal(ours$direct, c(unname(coef(theirs)), NA), tolerance = 1e-9)
    expect_equal(ours$direct_se, c(unname(survey::SE(theirs)), NA), tolerance = 1e-9)
    shares <- on_design(ratio(unemployed, active) ~ x, own)$direct
    expect_equal(shares[1:15], unname(coef(by_area(~unemployed, ~active, own))), tolerance = 1e-9)
  }
})

test_that("a share of logicals is the binomial model of its denominator's subset", {
  for (own in list(design, survey::as.svrepdesign(design))) {
    expect_equal(
      on_design(ratio(unemployed, active) ~ x, own, pop_size = labour, total = TRUE),
      on_design(
        unemployed ~ x,
        subset(own, active),
        family = binomial,
        pop_size = labour,
        total = TRUE
      )
    )
  }
})

test_that("every share has limits between 0 and 1, whatever its units", {
  data <- stats::update(design, rare = unemployed & age > 0.7)
  plain <- on_design(ratio(rare, active) ~ x, data, family = gaussian)
  expect_lt(min(plain$lower), 0)
  amounts <- on_design(ratio(rare * income, income) ~ x, data)
  shares <- list(
    amounts,
    on_design(ratio(rare, active) ~ x, data),
    on_design(ratio(rare, active) ~ x, data, D = estimated(N = labour)),
    on_design(ratio(active & !rare, active) ~ x, data)
  )
  for (result in shares) {
    expect_true(all(result$lower >= 0 & result$upper <= 1))
  }
  expect_equal(on_design(ratio(rare * income / 1000, income / 1000) ~ x, data), amounts)
  expect_equal(
    on_design(ratio(100 * income, rent) ~ x)$upper,
    100 * on_design(ratio(income, rent) ~ x)$upper,
    tolerance = 1e-6
  )
})

test_that("households' counts give about the intervals of their members", {
  people <- transform(made$people, house = (seq_along(w) + 4) %/% 5, w = stats::ave(w, psu))
  houses <- stats::aggregate(cbind(unemployed, active) ~ house + area + w, people, sum)
  run <- function(rows) {
    data <- survey::svydesign(~house, weights = ~w, data = rows)
    on_design(ratio(unemployed, active) ~ x, data, family = binomial)
  }
  gaps <- (run(houses)[c("estimate", "lower", "upper")] -
    run(people)[c("estimate", "lower", "upper")])
  expect_lt(max(abs(gaps / run(people)$se)), 0.3)
})

test_that("an area with no denominator is predicted as unsampled", {
  data <- stats::update(design, active = active & area != "a02")
  expect_message(
    result <- mspe_interval(ratio(income, active) ~ x, data, area = area, covariates = areas),
    "denominator `active` is 0 in area \"a02\""
  )
  expect_identical(is.na(result$direct), areas$area %in% c("a02", "a16"))
  expect_true(all(is.finite(result$upper)))
})

test_that("a svyratio table is data, and a benchmark", {
  table <- by_area(~unemployed, ~active)
  run <- function(formula, ...) mspe_interval(formula, table, covariates = areas[1:2], ...)
  expect_message(result <- run(ratio(unemployed, active) ~ .), "whether `unemployed/active` is")
  expect_identical(result, quietly(run(`unemployed/active` ~ x)))
  bounded <- quietly(run(
    ratio(unemployed, active) ~ x,
    transform = "arcsine",
    D = estimated(n = 6)
  ))
  expect_gte(min(bounded$lower), 0)
  expect_refusal(run(ratio(active, unemployed) ~ x), "formula", "no ratio `active/unemployed`")

  figures <- survey::svyratio(~ rent + poor, ~income, design)
  result <- on_design(c(a = ratio(rent, income), b = ratio(poor, income)) ~ x, benchmark = figures)
  expect_equal(as.vector(tapply(result$estimate, result$response, mean)), unname(coef(figures)))
})

test_that("a population that is not the denominator's gets a warning where it matters", {
  run <- function(...) {
    mspe_interval(ratio(unemployed, active) ~ x, design, area = area, covariates = areas, ...)
  }
  expect_warning(run(pop_size = N, total = TRUE), "total of `active`")
  expect_no_warning(run(pop_size = labour, total = TRUE))
  expect_no_warning(run(pop_size = N))
})

test_that("a fit of a ratio can be changed and compared", {
  fit <- pb_fit(ratio(unemployed, active) ~ x, design, area = area, covariates = areas)
  wider <- pb_fit(c(ratio(unemployed, active)) ~ x + z, design, area = area, covariates = areas)
  expect_identical(coef(update(fit, . ~ . + z)), coef(wider))
  expect_equal(drop1(wider)["z", "AIC"], drop1(fit)["<none>", "AIC"])
})

test_that("a user's own ratio() comes first", {
  ratio <- function(a, b) a / b
  expect_identical(on_design(ratio(rent, income) ~ x), on_design(I(rent / income) ~ x))
  expect_equal(
    on_design(pbsae::ratio(rent, income) ~ x)$direct[1:15],
    unname(coef(by_area(~rent, ~income)))
  )
})

test_that("what is no ratio of totals is refused", {
  expect_refusal(on_design(ratio(rent) ~ x), "formula", "numerator and a denominator")
  expect_refusal(on_design(ratio(rent, sex) ~ x), "data", "denominator `sex`")
  expect_refusal(on_design(ratio(rent, -income) ~ x), "data", "is negative")
  expect_refusal(on_design(ratio(rent, 0) ~ x), "data", "0 in every area")
  expect_refusal(on_design(ratio(rent, 1 / active) ~ x), "data", "infinite")
  expect_refusal(on_design(ratio(poor, active) ~ x, family = binomial), "data", "no part of")
  expect_refusal(pb_fit(ratio(rent, income) ~ (1 | area), design), "unsupported", "with `area`")
  expect_refusal(pb_fit(ratio(rent, income) ~ (1 | area), made$people), "unsupported", "design")
})

test_that("the whole population is not taken for a denominator that is most of it", {
  made <- made_labour()
  totals <- function(...) {
    pb_interval(
      ratio(poor & age > -1, age > -1) ~ 1,
      made$design,
      area = area,
      total = TRUE,
      B = 50,
      ...
    )
  }
  expect_warning(totals(pop_size = 1500), "denominator")
  expect_no_warning(totals(pop_size = 1260))
})
