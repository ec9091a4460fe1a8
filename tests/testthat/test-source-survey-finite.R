# A rate's finite population correction is made once: by `pop_size`, and not by its effective size.

skip_if_not_installed("survey")

# 30 areas of 8 schools, each with 12 pupils.
made_pupils <- function() {
  pupils <- data.frame(area = rep(1:30, each = 96), school = rep(1:240, each = 12), id = 1:2880)
  logits <- rnorm(30, sd = 0.4)[pupils$area] + rnorm(240, sd = 0.4)[pupils$school]
  pupils$poor <- rbinom(2880, 1, plogis(logits))
  transform(pupils, N = 96, schools = 8, size = 12, half = (id - 1) %/% 48)
}

# The rows of so many `units` of each stratum.
draw_units <- function(pupils, units, strata, count) {
  drawn <- lapply(split(pupils[[units]], pupils[[strata]]), function(own) {
    sample(unique(own), count)
  })
  pupils[pupils[[units]] %in% unlist(drawn), ]
}

finite_designs <- list(
  clusters = function(pupils) {
    drawn <- draw_units(pupils, "school", "area", 6)
    survey::svydesign(~school, strata = ~area, fpc = ~schools, data = drawn)
  },
  two_stages = function(pupils) {
    drawn <- draw_units(draw_units(pupils, "school", "area", 6), "id", "school", 8)
    survey::svydesign(~ school + id, strata = ~area, fpc = ~ schools + size, data = drawn)
  },
  certain_half = function(pupils) {
    is_certain <- pupils$half %% 2 == 0
    drawn <- rbind(pupils[is_certain, ], draw_units(pupils[!is_certain, ], "id", "half", 12))
    survey::svydesign(~1, strata = ~half, fpc = ~ I(N / 2), data = drawn)
  }
)

rates_of <- function(design, ...) {
  mspe_interval(poor ~ 1, design, area = area, family = binomial, method = "adj_ml", ...)
}

for (name in names(finite_designs)) {
  test_that(paste("the errors of rates are those about the population's shares:", name), {
    withr::local_seed(1)
    one_sample <- function(run) {
      pupils <- made_pupils()
      result <- quietly(rates_of(finite_designs[[name]](pupils), pop_size = 96))
      shares <- as.vector(tapply(pupils$poor, pupils$area, mean))
      errors <- cbind(result$direct, result$estimate) - shares[result$area]
      colSums(cbind(errors, result$direct_se, result$se)^2)
    }
    sums <- rowSums(vapply(1:20, one_sample, numeric(4)))
    # A mean of 600 squares has a relative standard error of 6%.
    expect_lt(max(abs(log(sums[1:2] / sums[3:4]))), 0.18)
  })
}

test_that("jackknife weights with a finite population correction give the same rates", {
  withr::local_seed(1)
  design <- finite_designs$clusters(made_pupils())
  found <- function(design) quietly(rates_of(design, pop_size = 96))
  expect_equal(found(survey::as.svrepdesign(design, "JKn")), found(design))
})

test_that("a simple random sample has the same effective sizes with and without its `fpc`", {
  withr::local_seed(1)
  drawn <- transform(draw_units(made_pupils(), "id", "area", 40), w = 96 / 40)
  found <- function(...) quietly(rates_of(survey::svydesign(~1, strata = ~area, data = drawn, ...)))
  expect_equal(found(fpc = ~N), found(weights = ~w))
})

test_that("a rate that lacks its design's correction asks for the areas' sizes", {
  withr::local_seed(1)
  drawn <- draw_units(made_pupils(), "id", "area", 24)
  design_of <- function(people) {
    survey::svydesign(~1, strata = ~area, fpc = ~N, data = transform(drawn, N = people))
  }
  design <- design_of(96)
  expect_warning(rates_of(design), "about 75% of the variances", class = "pbsae_warning_finite")
  expect_silent(rates_of(design, pop_size = 96))
  expect_silent(rates_of(design_of(960)))
  boot <- quietly(pb_boot(poor ~ 1, design, area = area, family = binomial, B = 50, seed = 1))
  warned <- function(...) summary(quietly(pb_interval(boot, ...)))$warnings$class
  expect_identical(warned(), "pbsae_warning_finite")
  expect_identical(warned(pop_size = 96), character())
})
