# The one-pass variances, against survey::svyby() itself.

skip_if_not_installed("survey")

# Three stages, with strata at the first two. Some units are lonely, and some strata taken whole.
staged_rows <- function(lonely = FALSE) {
  draw <- function(parents, most) rep(parents, sample((2 - lonely):most, length(parents), TRUE))
  stratum <- draw(1:7, 4)
  psu <- rep(seq_along(stratum), sample(1:2, length(stratum), TRUE))
  block <- draw(seq_along(psu), 3)
  house <- draw(seq_along(block), 3)
  rows <- data.frame(house, block = block[house], psu = psu[block[house]], id = seq_along(house))
  rows$stratum <- stratum[rows$psu]
  population <- function(units, within) {
    drawn <- stats::ave(units, within, FUN = function(own) length(unique(own)))
    drawn + sample(c(0, 3, 20), max(within), TRUE)[within]
  }
  rows$N1 <- population(rows$psu, rows$stratum)
  rows$N2 <- population(rows$house, rows$block)
  rows$N3 <- population(rows$id, rows$house) + 1
  count <- nrow(rows)
  rows$area <- ifelse(runif(count) < 0.6, rows$psu %% 9 + 1, sample(11, count, TRUE))
  rows[c("w", "x", "y")] <- list(runif(count, 5, 50), rexp(count), 100 + rnorm(count) + rows$psu)
  rows[c("sex", "band")] <- list(gl(2, 1, count), factor(sample(3, count, TRUE)))
  rows[sample(count), ]
}

design_of <- function(rows, ...) survey::svydesign(..., data = rows)
clustered <- function(rows) design_of(rows, ~psu, strata = ~stratum, weights = ~w)
three_stages <- function(rows) {
  design_of(rows, ~ psu + house + id, strata = ~ stratum + block + house, fpc = ~ N1 + N2 + N3)
}
by_sex <- data.frame(sex = gl(2, 1), Freq = c(3000, 3300))
by_band <- data.frame(band = gl(3, 1), Freq = c(2000, 2100, 2200))

plain_designs <- list(
  simple = function(rows) design_of(rows, ~1, weights = ~w),
  clustered = clustered,
  `one stage with fpc` = function(rows) design_of(rows, ~psu, strata = ~stratum, fpc = ~N1),
  `two stages with no fpc` = function(rows) design_of(rows, ~ psu + house, weights = ~w),
  `three stages` = three_stages,
  `nested names` = function(rows) {
    rows$psu <- letters[rows$psu - stats::ave(rows$psu, rows$stratum, FUN = min) + 1]
    design_of(rows, ~psu, strata = ~stratum, weights = ~w, nest = TRUE)
  },
  subset = function(rows) subset(three_stages(rows), x > 0.5 & psu != 2),
  `zero weights` = function(rows) clustered(transform(rows, w = w * (x > 0.3)))
)

calibrated_designs <- list(
  `post-strata` = function(rows) survey::postStratify(three_stages(rows), ~sex, by_sex),
  regression = function(rows) survey::calibrate(clustered(rows), ~ sex + x, c(6300, 3300, 6000)),
  raking = function(rows) survey::rake(clustered(rows), list(~sex, ~band), list(by_sex, by_band)),
  `two adjustments, between subsets` = function(rows) {
    design <- survey::postStratify(subset(clustered(rows), psu != 2), ~band, by_band)
    subset(survey::calibrate(design, ~x, c(6300, 6000), calfun = "raking"), x > 0.2)
  }
)

# Some responses are missing, and area 12 has no rows.
expect_as_survey <- function(design, is_one_pass = TRUE) {
  rows <- design$variables
  is_used <- stats::weights(design, "sampling") != 0 & rows$id %% 7 != 0
  index <- ifelse(is_used, rows$area, NA)
  y <- cbind(rows$y, rows$x)
  y[!is_used, ] <- NA
  by_area <- function(...) {
    # Only survey's R code follows a number of stages, as its manual says.
    withr::local_options(survey.use_rcpp = getOption("survey.ultimate.cluster") < 2)
    suppressWarnings(survey::svyby(by = ~area, design = design[is_used, ], ...))
  }
  theirs <- list(
    by_area(~ y + x, FUN = survey::svymean),
    by_area(~y, FUN = survey::svyratio, denominator = ~x)
  )
  ours <- list(
    direct_estimates(design, y, index, 12),
    direct_estimates(design, y[, 1], index, 12, base = y[, 2])
  )
  for (at in 1:2) {
    padded <- function(values) {
      c(matrix(unlist(values), nrow(theirs[[at]]))[match(1:12, theirs[[at]]$area), ])
    }
    expected <- list(padded(stats::coef(theirs[[at]])), padded(survey::SE(theirs[[at]]))^2)
    for (part in 1:2) {
      expect_identical(is.na(ours[[at]][[part]]), is.na(expected[[part]]))
      gaps <- abs(ours[[at]][[part]] - expected[[part]]) / (abs(expected[[part]]) + 1e-12)
      expect_lt(max(0, gaps, na.rm = TRUE), 1e-9)
    }
  }
  left <- linearised_estimates(design, y, index, 12, NULL)$left
  expect_identical(identical(left, integer()), is_one_pass)
}

test_that("means, ratios and their variances are survey's, in one pass", {
  for (seed in seq_len(by_effort(1, 2, 30))) {
    rows <- withr::with_seed(seed, staged_rows())
    for (make in c(plain_designs, calibrated_designs)) {
      expect_as_survey(make(rows))
    }
  }
})

test_that("survey's options for lonely units and for the stages are followed", {
  for (seed in seq_len(by_effort(1, 1, 20))) {
    rows <- withr::with_seed(seed, staged_rows(lonely = TRUE))
    rows <- rows[rows$stratum > 1 | rows$psu == 1, ]
    rows$N1[rows$stratum == 1] <- 5
    for (rule in c("adjust", "average", "remove", "certainty")) {
      withr::local_options(survey.lonely.psu = rule)
      is_at_zero <- rule != "adjust" || centres_lonely_units_at_zero()
      expect_as_survey(clustered(rows))
      expect_as_survey(calibrated_designs$regression(rows), all(rule != "average", is_at_zero))
      for (stages in list(FALSE, TRUE, 2)) {
        withr::local_options(survey.ultimate.cluster = stages)
        expect_as_survey(three_stages(rows), any(is_at_zero, isTRUE(stages)))
      }
    }
  }
})

test_that("other designs are left to survey", {
  rows <- withr::with_seed(1, staged_rows())
  expect_as_survey(survey::as.svrepdesign(clustered(rows), "JKn"), FALSE)
  rows$p <- 1 / rows$w
  expect_as_survey(design_of(rows, ~1, fpc = ~p, pps = "brewer"), FALSE)
  expect_as_survey(survey::calibrate(clustered(rows), ~x, c(6300, 6000), sparse = TRUE), FALSE)
})

test_that("a domain whose variance the calibration takes away is left to survey, alone", {
  rows <- withr::with_seed(1, staged_rows())
  rows$y <- ifelse(rows$area == 3, rows$x + 1e-5 * rows$y, rows$y)
  formula <- ~ I(area == 3) + I(x * (area == 3))
  design <- survey::calibrate(clustered(rows), formula, colSums(model.matrix(formula, rows) * 30))
  expect_identical(linearised_estimates(design, cbind(rows$y), rows$area, 11, NULL)$left, 3L)
  theirs <- survey::svyby(~y, ~area, design, survey::svymean)
  ours <- direct_estimates(design, rows$y, rows$area, 11)
  expect_lt(max(abs(ours$variance / theirs$se^2 - 1)), 1e-9)
})
