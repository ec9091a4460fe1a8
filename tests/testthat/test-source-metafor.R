skip_if_not_installed("metafor")
tight <- list(threshold = 1e-12, tol = 1e-12, maxiter = 1000)

test_that("A is metafor's tau^2 for each estimator", {
  for (seed in 1:5) {
    areas <- made_areas(10 + 8 * seed, seed)
    for (method in c("REML", "ML", "PM", "HE")) {
      theirs <- metafor::rma(y ~ x, v, data = areas, method = method, control = tight)
      ours <- pb_fit(y ~ x, areas, D = v, method = rma_methods[[method]])
      expect_close(pb_variances(ours), theirs$tau2, 1e-7)
      expect_close(coef(ours), drop(theirs$beta), 1e-7)
    }
  }
})

test_that("known covariances give rma.mv()'s fit", {
  panel <- made_panel(12)
  V <- dense_families(panel)$full$arguments$D
  for (method in c("REML", "ML")) {
    theirs <- metafor::rma.mv(
      y ~ x,
      V,
      random = list(~ 1 | g, ~ 1 | h),
      data = panel,
      method = method,
      control = list(REMLf = FALSE)
    )
    ours <- pb_fit(y ~ x + (1 | g) + (1 | h), panel, D = V, method = tolower(method))
    effects <- metafor::ranef(theirs)
    expected <- fitted(theirs) + effects$g[as.character(panel$g), 1] + effects$h[panel$h, 1]
    expect_between(as.numeric(logLik(ours)) - as.numeric(logLik(theirs)), -1e-5, 1e-4)
    expect_close(fitted(ours), expected, 1e-4, sd(panel$y))
  }
})

test_that("an rma.uni keeps its estimator, labels and dropped rows", {
  areas <- made_areas()
  areas$x[3] <- NA
  theirs <- suppressWarnings(metafor::rma(
    y,
    v,
    mods = ~ x + region,
    data = areas,
    method = "PM",
    slab = id,
    control = tight
  ))
  result <- mspe_interval(theirs)
  expect_identical(result$slab, areas$id[-3])
  expect_identical(unique(result$method), "fh")
  expect_close(result$estimate, stats::na.omit(metafor::blup(theirs)$pred), 1e-7)
  unweighted <- metafor::rma(y, v, data = areas, weighted = FALSE)
  expect_equal(unname(coef(pb_fit(unweighted))), mean(areas$y))
})

test_that("metafor's other models are refused by name", {
  areas <- made_areas()
  expect_refusal(pb_fit(metafor::rma(y, v, data = areas, method = "DL")), "unsupported", "DL")
  expect_refusal(pb_fit(metafor::rma(y, v, weights = size, data = areas)), "unsupported", "weights")
  expect_refusal(
    pb_fit(metafor::rma.mv(y, v, random = ~ 1 | id, data = areas)),
    "unsupported",
    "rma.mv"
  )
})

test_that("an rma.uni predicts from a plain table, and keeps its lower bound", {
  areas <- made_areas()
  theirs <- metafor::rma(y, v, mods = ~ poly(x, 2) + log(size) + region, data = areas, slab = id)
  new <- areas[4:5, c("x", "size", "region")]
  expect_close(mspe_interval(theirs, newdata = new)$estimate, fitted(theirs)[4:5], 1e-4)
  columns <- as.data.frame(theirs$X[4:5, ])
  expect_close(mspe_interval(theirs, newdata = columns)$estimate, fitted(theirs)[4:5], 1e-4)
  bounded <- metafor::rma(y ~ x, v, data = areas, control = list(tau2.min = 9))
  expect_equal(pb_variances(pb_fit(bounded)), c(A = 9))
  expect_message(pb_fit(metafor::rma(y, v, data = areas, test = "knha")), "knha")
  equal <- metafor::rma(y, v, data = areas, method = "EE")
  expect_equal(coef(pb_fit(equal, method = "ml")), coef(pb_fit(y ~ 1, areas, v, method = "ml")))
})

test_that("an rma.uni that does not match its own data is refused", {
  theirs <- metafor::rma(y, v, data = made_areas())
  theirs$vi <- 2 * theirs$vi
  expect_refusal(pb_fit(theirs), "unsupported", "log-likelihood")
})
