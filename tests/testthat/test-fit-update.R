areas <- transform(made_areas(), z = sin(1:20), g = 1:20)
fit <- pb_fit(y ~ x, areas, D = v, area = id)

without_call <- function(fit) {
  fit$call <- NULL
  fit
}

test_that("update() gives the fit that the changed call would", {
  wider <- `environment<-`(y ~ x + z, environment(formula(fit)))
  expect_identical(update(fit, . ~ . + z), pb_fit(wider, areas, D = v, area = id))
  expect_identical(
    without_call(update(fit, data = areas[-1, ], D = 2 * v, area = NULL, method = "ml")),
    without_call(pb_fit(formula(fit), areas[-1, ], D = 2 * v, method = "ml"))
  )
  expect_identical(update(pb_fit(fit, method = "pr"), . ~ 1)$method, "pr")
  expect_identical(eval(update(fit, . ~ 1, evaluate = FALSE)), update(fit, . ~ 1))
  W <- line_neighbours(20)
  spatial <- pb_fit(y ~ x + sar(1 | g, W), areas, D = v)
  expect_equal(formula(update(spatial, . ~ . - x)), y ~ sar(1 | g, W))
  dotted <- pb_fit(y ~ ., areas[c("y", "x", "z", "v")], D = v)
  expect_equal(coef(update(dotted, . ~ . - z)), coef(fit))
})

test_that("the data are found where the model was written", {
  make <- function(areas) pb_fit(y ~ x + z, areas, D = v)
  fewer <- make(areas[1:15, ])
  expect_equal(nobs(update(fewer, . ~ . - z)), 15)
  factor <- 2
  expect_equal(coef(update(fewer, D = factor * v)), coef(make(transform(areas, v = 2 * v)[1:15, ])))
  expect_equal(nobs(step(fewer, k = 100, trace = 0)), 15)
  expect_equal(nobs(update(fewer, data = areas)), 20)
})

test_that("a call holds no data and no environment", {
  lean <- `environment<-`(y ~ x, globalenv())
  size <- function(fit) length(serialize(fit, NULL))
  plain <- pb_fit(lean, areas, D = "v")
  expect_lt(size(plain) - size(without_call(plain)), 500)
  expect_identical(do.call(pb_fit, list(lean, areas, D = "v")), without_call(plain))
  expect_null((function(...) pb_fit(...))(lean, areas, D = v)$call)
})

test_that("a fit with no call is refitted to the data that it holds", {
  for (fit in Filter(function(fit) !is.null(fit$call), fits_of_each_kind())) {
    change <- function(fit) quietly(update(fit, . ~ . - z + poly(size, 2), method = "ml"))
    own <- change(without_call(fit))
    fresh <- change(fit)
    expect_equal(coef(own), coef(fresh), tolerance = 1e-4)
    expect_equal(own$spec$sampling$estimated, fresh$spec$sampling$estimated, tolerance = 1e-6)
    rows <- list2DF(fit$spec$table$raw)[1:3, ]
    expect_equal(predict(own, rows), predict(fresh, rows), tolerance = 1e-4)
  }
  bare <- without_call(update(fit, floor = 5, beta = "ols"))
  expect_equal(tidy(update(bare, floor = NULL, beta = NULL)), tidy(fit))
  expect_refusal(update(bare, data = areas), "unsupported", "`data` cannot be changed")
  expect_refusal(update(bare, . ~ . + (1 | region)), "unsupported", "the random terms")
  expect_refusal(update(bare, log(.) ~ .), "unsupported", "the response")
  expect_refusal(update(bare, method = "gls"), "argument", "method")
})

test_that("bad changes are refused", {
  expect_refusal(update(fit, vardir = v), "argument", "vardir")
  expect_refusal(update(fit, . ~ ., areas), "argument", "must name")
  expect_refusal(update(fit, 3), "formula", "must be a formula")
  expect_refusal(update(pb_boot(fit, B = 20, seed = 1), . ~ 1), "unsupported", "pb_fit\\(boot\\)")
})

test_that("saved fits of every format can be changed and compared", {
  skip_if_not_installed("sf")
  skip_if_not_installed("bit64")
  for (path in list.files(test_path("fixtures"), "^format-", full.names = TRUE)) {
    for (case in readRDS(path)) {
      if (inherits(case$fit, "pb_parts")) {
        expect_identical(quietly(update(case$fit, method = "ml"))$method, "ml")
        case$fit <- case$fit$parts[[1]]
      }
      ml <- quietly(update(case$fit, method = "ml"))
      expect_equal(logLik(ml), logLik(quietly(pb_fit(case$fit, method = "ml"))))
      expect_equal(rowMeans(confint(case$fit)), coef(case$fit))
      if (!is.null(formula(ml))) {
        expect_equal(drop1(case$fit)$AIC[1], rev(anova(case$fit)$AIC)[1])
      }
    }
  }
})
