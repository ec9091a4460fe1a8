by_group <- function(study, column) {
  as.vector(tapply(
    study[[column]],
    list(rep_len(paper_design$group, nrow(study)), interval_names(study)),
    mean
  ))
}
paper_intervals <- c("cox:pr", "mspe:fh", "mspe:pr", "equal_tailed:fh", "shortest:fh")
paper_table <- function(number, intervals) {
  table <- reference("reference/paper_tables")
  table <- table[table$table == number & table$interval %in% intervals, ]
  table[order(match(table$interval, intervals), table$group), ]
}

test_that("the simulator agrees with a plain loop over the users' verbs", {
  panel <- made_panel()
  cases <- list(
    list(formula = y ~ x, D = "v", quantiles = "empirical"),
    list(formula = y ~ x + (1 | g), newdata = data.frame(g = 1:11, x = 0), pop_size = 9),
    list(formula = y ~ x + (1 | g) + (1 | h), simultaneous = TRUE)
  )
  for (case in cases) {
    call <- function(verb, data, ...) {
      quietly(do.call(verb, c(case[names(case) %in% names(formals(verb))], list(data = data, ...))))
    }
    study <- call(
      pb_coverage,
      panel,
      intervals = c("shortest:ml", "mspe", "equal_tailed"),
      runs = 12,
      B = 60,
      level = 0.7,
      seed = 4
    )
    boot <- call(pb_boot, panel, B = 80, seed = 1)
    surveys <- simulate_surveys(boot$fit$spec, pb_variances(boot), c(0, 0), 12, 4, boot$targets)
    loop <- lapply(1:12, function(run) {
      data <- transform(panel, y = surveys$y[, run])
      bootstrap <- function(...) {
        call(pb_interval, data, B = 60, level = 0.7, seed = surveys$seed[run], ...)
      }
      result <- rbind(
        bootstrap(type = "shortest", method = "ml"),
        call(mspe_interval, data, level = 0.7),
        bootstrap()
      )
      cbind(
        result$lower <= surveys$truth[, run] & surveys$truth[, run] <= result$upper,
        result$upper - result$lower
      )
    })
    expect_equal(cbind(study$coverage, study$length), Reduce(`+`, loop) / 12, tolerance = 1e-6)
  }
})

test_that("simulated surveys have the model's covariance, and effects have the stated law", {
  panel <- made_panel(5, 4)
  for (family in dense_families(panel)) {
    fit <- fit_family(family, panel)
    expected <- family$signal(pb_variances(fit)) + family$errors(pb_variances(fit))
    drawn <- t(simulate(fit, 8000, seed = 1))
    expect_close(cov(drawn), expected, 0.07, sqrt(outer(diag(expected), diag(expected))))
    expect_close(colMeans(drawn), drop(cbind(1, panel$x) %*% coef(fit)), 0.05, sqrt(diag(expected)))
  }
  spec <- pb_fit(y ~ x, made_areas(), D = v)$spec
  laws <- list(t = function(x) pt(x / sqrt(0.6), 5), exponential = function(x) pexp(x + 1))
  for (law in names(laws)) {
    effects <- simulate_surveys(spec, 4, c(0, 0), 1000, 1, effects = law)$truth / 2
    expect_gt(ks.test(effects, laws[[law]])$p.value, 0.001)
  }
})

test_that("direct intervals cover as the normal law says, with the right D or a wrong one", {
  run <- function(...) {
    pb_coverage(
      ~1,
      paper_design,
      D = D,
      truth = c(A = 1),
      intervals = "direct",
      runs = 4000,
      seed = 1,
      ...
    )
  }
  right <- run()
  expect_named(
    right,
    c("row", "type", "method", "coverage", "coverage_se", "length", "bias", "rmse", "cv")
  )
  expect_close(right$coverage, rep(0.95, 15), 4, right$coverage_se)
  expect_equal(right$length, 2 * qnorm(0.975) * sqrt(paper_design$D))
  wrong <- run(true_D = 2 * D)
  expect_close(wrong$coverage, rep(2 * pnorm(qnorm(0.975) / sqrt(2)) - 1, 15), 4, wrong$coverage_se)
  expect_identical(run(threads = 1), run(threads = 2))
  expect_equal(summary(wrong)$coverage, mean(wrong$coverage))
})

test_that("a summary has no mean cv unless every target has one", {
  design <- data.frame(n = rep(c(3, 300), 10))
  study <- quietly(pb_coverage(
    ~1,
    design,
    family = binomial,
    n_eff = n,
    truth = c(A = 0.1, rate = 0.2),
    intervals = c("mspe", "direct"),
    runs = 20,
    seed = 1
  ))
  expect_false(all(is.na(study$cv[study$type == "direct"])))
  expect_equal(summary(study)$cv, c(mean(study$cv[study$type == "mspe"]), NA))
})

test_that("conditional coverage is the posterior probability of the interval", {
  areas <- made_areas(8)
  fit <- pb_fit(y ~ x, areas, D = v)
  study <- pb_coverage(fit, intervals = "direct", conditional = TRUE, runs = 4000, seed = 1)
  posterior <- mspe_interval(fit, type = "cox")
  direct <- mspe_interval(fit, type = "direct")
  expected <- pnorm(direct$upper, posterior$estimate, posterior$se) -
    pnorm(direct$lower, posterior$estimate, posterior$se)
  expect_close(study$coverage, expected, 4, study$coverage_se)
  expect_refusal(
    pb_coverage(y ~ x + (1 | g), made_panel(), conditional = TRUE),
    "unsupported",
    "Fay-Herriot"
  )
})

test_that("the truth is checked", {
  plan <- function(...) pb_coverage(~1, paper_design, D = D, runs = 2, ...)
  expect_refusal(plan(), "formula", "no response")
  expect_refusal(plan(truth = c(B = 1)), "argument", "`A`")
  expect_refusal(plan(truth = c(A = -1)), "argument", "A = -1")
  expect_refusal(plan(truth = c(A = 1), intervals = "mspe:best"), "argument", "best")
  expect_refusal(
    pb_coverage(y ~ x + (x | g), made_panel(), truth = c("cov(g, g.x)" = 99)),
    "argument",
    "valid covariance"
  )
})

test_that("an area with D = 0 is scored only against a true D", {
  design <- within(paper_design, D[2] <- 0)
  run <- function(...) {
    pb_coverage(~1, design, D, truth = c(A = 1), intervals = "mspe", runs = 50, seed = 1, ...)
  }
  expect_message(study <- suppressWarnings(run()), "true_D", class = "pbsae_message_exact")
  expect_identical(which(is.na(study$coverage)), 2L)
  expect_false(is.na(summary(study)$coverage))
  expect_identical(quietly(run(true_D = pmax(D, 0.5)))$coverage[2], 0)
  pairs <- quietly(run(contrast = cbind(c(0, 1, numeric(13)), c(1, 1, numeric(13)))))
  expect_identical(is.na(pairs$coverage), c(TRUE, FALSE))
})

skip_on_cran()

test_that("simultaneous intervals hold their level with few replicates", {
  runs <- by_effort(usual = 10000, long = 20000)
  study <- pb_coverage(
    ~1,
    data.frame(D = rep(c(1, 0.5), 50)),
    D = D,
    truth = c(A = 1),
    intervals = "equal_tailed",
    simultaneous = TRUE,
    runs = runs,
    B = 39,
    seed = 1
  )
  expect_close(study$joint_coverage[1], 0.95, 3, sqrt(0.95 * 0.05 / runs))
})

test_that("se^2 is near the true mean squared error when A is small", {
  design <- data.frame(y = 1:50, v = rep(c(2, 1, 1, 0.6, 0.3), 10))
  surveys <- simulate_surveys(pb_fit(y ~ 1, design, v)$spec, 0.25, 0, 400, 1)
  sums <- rowSums(sapply(1:400, function(run) {
    boot <- pb_boot(y ~ 1, transform(design, y = surveys$y[, run]), v, B = 96, seed = run)
    result <- pb_interval(boot)
    c(sum((result$estimate - surveys$truth[, run])^2), sum(result$se^2), sum(tidy(boot)$mspe))
  }))
  expect_between(sums[2] / sums[1], 0.95, 1.2)
  expect_gt(sums[3] / sums[1], 1.2)
})

test_that("the paper's Table 1 comes out, and pattern (b) is the same table rescaled", {
  run <- function(scale, runs) {
    pb_coverage(
      ~1,
      paper_design,
      D = scale * D,
      truth = c(A = scale),
      intervals = paper_intervals,
      floor = scale * 0.1,
      quantiles = "empirical",
      runs = runs,
      seed = 1
    )
  }
  expected <- paper_table(1, paper_intervals)
  study <- run(1, 10000)
  expect_close(100 * by_group(study, "coverage"), expected$independent_coverage, 0.7, 1)
  expect_close(by_group(study, "length"), expected$independent_length, 0.015)
  expect_close(100 * by_group(study, "coverage"), expected$printed_coverage, 2, 1)
  expect_close(by_group(study, "length"), expected$printed_length, 0.05)
  scaled <- lapply(1:2, run, runs = 300)
  expect_equal(scaled[[2]]$coverage, scaled[[1]]$coverage)
  expect_equal(scaled[[2]]$length, sqrt(2) * scaled[[1]]$length)
})

test_that("the printed Table 2 comes out when the data have twice the assumed D", {
  expected <- paper_table(2, paper_intervals[1:3])
  study <- pb_coverage(
    ~1,
    paper_design,
    D = D,
    true_D = 2 * D,
    truth = c(A = 2),
    intervals = paper_intervals[1:3],
    floor = 0.1,
    runs = 40000,
    seed = 1
  )
  expect_close(100 * by_group(study, "coverage"), expected$printed_coverage, 1, 1)
  expect_close(by_group(study, "length"), expected$printed_length, 0.015)
})

test_that("the default interval covers every group, and is shorter than the paper's shortest", {
  for (A in by_effort(usual = 1, long = c(0.25, 0.5, 4, 1))) {
    study <- pb_coverage(
      ~1,
      paper_design,
      D = D,
      truth = c(A = A),
      intervals = "equal_tailed",
      runs = 20000,
      B = by_effort(usual = 200, long = 1000),
      seed = 1
    )
    expect_between(by_group(study, "coverage"), 0.943, 0.958)
  }
  expect_true(all(by_group(study, "length") < c(4.42, 2.79, 2.61, 2.39, 1.26)))
})

test_that("one calibration mends the Cox interval", {
  study <- pb_coverage(
    ~1,
    paper_design,
    D = D,
    truth = c(A = 1),
    intervals = "cox:adj_reml",
    calibrate = 1,
    runs = 5000,
    B = 200,
    seed = 1
  )
  expect_between(by_group(study, "coverage"), 0.935, 0.965)
})

test_that("differences, overall means and simultaneous regions are covered", {
  skip_unless_long()
  designs <- list(
    list(~1, paper_design, D = "D", truth = c(A = 1)),
    list(milk_formula, reference("data/milk"), D = quote(SD^2)),
    list(
      corn_formula,
      reference("data/corn"),
      newdata = reference("data/corn_counties"),
      pop_size = "N"
    )
  )
  for (design in designs) {
    m <- nrow(design$newdata %||% design[[2]])
    run <- function(...) {
      do.call(pb_coverage, c(design, list(intervals = "equal_tailed", seed = 1, ...)))
    }
    sizes <- design$newdata$N %||% seq_len(m)
    contrast <- cbind(difference = c(1, rep(0, m - 2), -1), mean = proportions(sizes))
    expect_between(run(contrast = contrast, runs = 100000, B = 96)$coverage, 0.94, 0.96)
    expect_between(run(simultaneous = TRUE, runs = 3000)$joint_coverage, 0.935, 0.965)
  }
})

test_that("tests hold their size", {
  fit <- pb_fit(y ~ 1, data.frame(paper_design, y = 1:15), D = D)
  runs <- by_effort(usual = 500, long = 1000)
  surveys <- simulate_surveys(fit$spec, 1, 0, runs, 1)
  rejections <- sapply(seq_len(runs), function(run) {
    boot <- pb_boot(
      y ~ 1,
      data.frame(paper_design, y = surveys$y[, run]),
      D = D,
      B = 400,
      seed = run,
      threads = 1
    )
    p <- function(...) pb_test(boot, null = surveys$truth[, run], threads = 1, ...)$p.value
    c(mean(p(alternative = "less") <= 0.05), any(p(adjust = "maxT") <= 0.05))
  })
  expect_close(rowMeans(rejections), c(0.05, 0.05), 3, apply(rejections, 1, sd) / sqrt(runs))
})

test_that("a survey of rates is planned from its sizes, around a stated or a named rate", {
  sizes <- data.frame(x = 1:20, n = c(rep(400, 19), 0))
  plan <- function(formula, ...) {
    pb_coverage(formula, sizes, ..., intervals = c("direct", "cox"), runs = 100, seed = 1)
  }
  wald <- function(variance) rep(2 * qnorm(0.975) * sqrt(variance / 400), 19)
  truth <- c(A = 0.01, rate = 0.2)
  shares <- expect_silent(plan(~x, family = binomial, n_eff = n, truth = truth))
  expect_close(shares$length[1:19], wald(0.2 * 0.8), 0.03)
  expect_true(is.na(shares$length[20]) && shares$length[40] > shares$length[39])
  rates <- plan(~ x + offset(log(n)), family = poisson, truth = truth)
  expect_close(rates$length[1:19], wald(0.2), 0.03)
  expect_message(halves <- plan(~x, family = binomial, n_eff = n, truth = truth[1]), "rate of 0.5")
  expect_silent(plan(~ offset(x / 10), family = binomial, n_eff = n, truth = truth[1]))
  expect_close(halves$length[1:19], wald(0.25), 0.03)
  sizes$share <- c(0.1, 0.3)
  own <- quietly(plan(~ offset(qlogis(share)), family = binomial, n_eff = n, truth = truth[1]))
  expect_close(own$length[1:19], wald(1) * sqrt(sizes$share * (1 - sizes$share))[1:19], 0.03)
  expect_refusal(
    plan(~x, family = binomial, n_eff = n, truth = c(A = 1, rate = 20)),
    "argument",
    "proportion"
  )
  expect_refusal(pb_fit(~x, sizes, family = binomial, n_eff = n), "formula", "no response")
  units <- data.frame(area = gl(10, 30), g = gl(5, 1, 300))
  for (formula in c(~ (1 | area), ~ (1 | area) + (1 | g))) {
    truth <- c(c(area = 0.3, g = 0.1)[all.vars(formula)], rate = 0.3)
    study <- pb_coverage(
      formula,
      units,
      family = binomial,
      truth = truth,
      by = area,
      intervals = "equal_tailed",
      runs = 40,
      B = 100,
      seed = 1
    )
    expect_between(mean(study$coverage), 0.9, 0.99)
  }
})
