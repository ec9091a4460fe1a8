panel <- made_panel()
areas <- made_areas()

test_that("the fixed part is lme4's population line, with its standard error", {
  skip_if_not_installed("lme4")
  new <- data.frame(x = c(-1, 0, 2))
  for (formula in c(y ~ x + (1 | g), y ~ x + (t | g), y ~ x + (1 | g) + (1 | h))) {
    theirs <- suppressMessages(lme4::lmer(formula, panel))
    ours <- quietly(mspe_interval(formula, panel, newdata = new, target = "fixed"))
    X <- cbind(1, new$x)
    expect_close(ours$estimate, predict(theirs, new, re.form = NA), 1e-3)
    expect_close(ours$se, sqrt(diag(X %*% as.matrix(vcov(theirs)) %*% t(X))), 2e-3)
  }
  fit <- pb_fit(y ~ x + (1 | g), panel)
  expect_equal(
    predict(fit, new, by = 1, pop_size = 1:3, target = "fixed")[[1]],
    sum(coef(fit) * c(1, 5 / 6))
  )
  expect_named(pb_interval(fit, newdata = panel[1:2, ], target = "fixed")[1], "g")
})

test_that("in a balanced design the fixed part has Student's interval", {
  units <- made_census(m = 8, N = 30)$units
  ours <- pb_interval(
    log(y) ~ (1 | area),
    units,
    by = 1,
    target = "fixed",
    method = "reml",
    floor = 0,
    B = 1e5,
    seed = 1
  )
  exact <- t.test(tapply(log(units$y), units$area, mean))$conf.int
  expect_close(limits(ours), c(exact), 0.01, scale = half_width(ours))
})

test_that("a new observation adds its own error's variance", {
  added <- function(fit, ...) {
    se <- function(target) quietly(mspe_interval(fit, type = "cox", target = target, ...))$se
    se("observation")^2 - se("signal")^2
  }
  fit <- pb_fit(y ~ x + (x | g), panel, weights = 1 / v)
  variance <- pb_variances(fit)[["residual"]]
  expect_equal(added(fit), variance * panel$v)
  expect_equal(added(fit, newdata = data.frame(x = 1, g = c(1, 99), v = 2:3)), variance * 2:3)
  expect_equal(added(fit, by = 1), variance * sum(panel$v) / nrow(panel)^2)
  expect_refusal(
    added(fit, newdata = data.frame(x = 1, g = 1)),
    "data",
    "columns that `weights` uses"
  )

  serial <- pb_fit(y ~ x + (1 | g), panel, residual = ar1(0 + t | g))
  expect_equal(added(serial, newdata = panel[1, ]), pb_variances(serial)[["residual"]])
  expect_refusal(added(serial, by = g), "unsupported", "correlated")

  fit <- pb_fit(y ~ x, areas, D = v, area = id)
  expect_equal(added(fit), areas$v)
  expect_equal(added(fit, newdata = areas[3:2, c("id", "x")]), areas$v[3:2])
  expect_equal(added(fit, newdata = data.frame(id = "new", x = 0, v = 7)), 7)
  expect_equal(added(pb_fit(pb_model(areas$y, cbind(1, areas$x), R = areas$v))), areas$v)
})

test_that("both cover, in every kind of linear model", {
  skip_on_cran()
  skip_if_not_installed("survey")
  W <- line_neighbours(10)
  fits <- list(
    pb_fit(y ~ x, areas, D = v),
    pb_fit(y ~ x, made_estimates(), D = estimated(v, n, N)),
    despite_survey(pb_fit(y ~ x + sar(1 | g, W), panel, D = v)),
    pb_fit(y ~ x + (1 | g) + (1 | h), panel),
    pb_fit(y ~ x + (1 | g), survey::svydesign(~1, weights = ~v, data = panel))
  )
  for (fit in fits) {
    for (target in c("observation", "fixed")) {
      study <- quietly(pb_coverage(
        fit,
        target = target,
        intervals = "equal_tailed",
        runs = 600,
        B = 64,
        seed = 1
      ))
      expect_between(mean(study$coverage), 0.925, 0.975)
    }
  }
})

test_that("under a log, a new observation's interval is the linear model's, transformed", {
  made <- made_census(n = 20)
  run <- function(formula, ...) {
    pb_interval(
      formula,
      made$survey,
      newdata = made$census[c(1, 99), ],
      target = "observation",
      B = 20000,
      seed = 1,
      ...
    )
  }
  drawn <- run(y ~ x + (1 | area), transform = "log", errors = "normal")
  expect_close(limits(drawn), exp(limits(run(log(y) ~ x + (1 | area)))), 0.04)
})

test_that("a pb_boot keeps its target, and takes another with no refit", {
  boot <- pb_boot(y ~ x + (1 | g), panel, target = "observation", B = 200, seed = 1)
  direct <- function(...) pb_interval(y ~ x + (1 | g), panel, B = 200, seed = 1, ...)
  expect_identical(
    pb_interval(boot, newdata = panel[1:2, ]),
    direct(newdata = panel[1:2, ], target = "observation")
  )
  expect_identical(pb_interval(boot, target = "fixed"), direct(target = "fixed"))
})

test_that("errors on the way point to `target`, and a row for each unit to `by`", {
  fit <- pb_fit(y ~ x + (1 | g), panel)
  expect_refusal(predict(fit, data.frame(x = 1)), "data", "target = \"fixed\"")
  expect_refusal(predict(fit, re.form = NA), "argument", "target = \"fixed\"")
  expect_refusal(pb_interval(fit, interval = "prediction"), "argument", "target = \"observation\"")
  expect_refusal(pb_interval(fit, type = "prediction"), "argument", "target = \"observation\"")
  expect_refusal(pb_interval(fit, target = "observation", pop_size = 9), "unsupported", "pop_size")
  expect_refusal(pb_interval(fit, target = "fixed", benchmark = 5), "unsupported", "benchmark")
  expect_refusal(
    pb_interval(size ~ x, areas, family = poisson, target = "fixed"),
    "unsupported",
    "poisson"
  )

  expect_message(mspe_interval(fit), "by = g", class = "pbsae_message_units")
  expect_silent(mspe_interval(fit, target = "signal"))
  expect_silent(mspe_interval(fit, newdata = panel[panel$t == 1, ]))
  expect_silent(mspe_interval(y ~ x + (x | g), panel, method = "adj_reml"))
})

test_that("a bivariate Fay-Herriot model is metafor's rma.mv()", {
  skip_if_not_installed("metafor")
  stacked <- data.frame(id = rep(1:40, each = 2), outcome = c("a", "b"))
  blocks <- lapply(rep_len(c(0.3, 0.6, 1, 2), 40), function(v) v * matrix(c(1, 0.5, 0.5, 2), 2))
  D <- as.matrix(Matrix::bdiag(blocks))
  G <- diag(40) %x% matrix(c(1, 0.8, 0.8, 2), 2)
  withr::with_seed(1, {
    stacked$x <- rnorm(80)
    stacked$y <- drop(stacked$x + crossprod(chol(G + D), rnorm(80)))
  })
  theirs <- metafor::rma.mv(
    y ~ 0 + outcome + outcome:x,
    D,
    random = ~ outcome | id,
    struct = "UN",
    data = stacked
  )
  fit <- pb_fit(y ~ 0 + outcome + outcome:x + (0 + outcome | id), stacked, D = D, method = "reml")
  expect_close(coef(fit), coef(theirs), 1e-4, scale = 1)
  expect_close(vcov(fit), vcov(theirs), 1e-4, scale = 1)
  expect_close(pb_variances(fit), theirs$G[c(1, 2, 4)], 1e-3)
  effects <- metafor::ranef(theirs)[[1]]
  expect_close(predict(fit), fitted(theirs) + effects$intrcpt, 1e-3, scale = 1)
})
