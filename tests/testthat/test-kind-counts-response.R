areas <- made_counts()
rates <- function(data = areas, ..., verb = pb_interval) {
  verb(cbind(k, n - k) ~ x, data, family = binomial, ...)
}

test_that("fits are glmer's, and a glmer fit replaces the formula", {
  skip_if_not_installed("lme4")
  skip_if_not_installed("sf")
  sids <- as.data.frame(sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE))
  cases <- list(
    list(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, "binomial"),
    list(TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD), lme4::grouseticks, "poisson"),
    list(SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74)) + (1 | NAME), sids, "poisson")
  )
  for (case in cases) {
    theirs <- lme4::glmer(case[[1]], case[[2]], case[[3]], nAGQ = 25)
    ours <- despite_survey(pb_fit(case[[1]], case[[2]], family = case[[3]], method = "ml"))
    expect_close(coef(ours), lme4::fixef(theirs), 1e-4, 1)
    expect_close(pb_variances(ours), unlist(lme4::VarCorr(theirs)), 1e-4, 1)
    expect_close(diag(vcov(ours)), diag(as.matrix(vcov(theirs))), 0.01)
    deviance <- update(
      theirs,
      formula = case[[1]],
      data = case[[2]],
      family = case[[3]],
      devFunOnly = TRUE
    )
    expect_lte(
      deviance(c(sqrt(pb_variances(ours)), coef(ours))),
      theirs@optinfo$val |> deviance() + 1e-7
    )
    despite_survey(expect_equal(mspe_interval(theirs)[-1], mspe_interval(ours)[-1]))
  }
  shares <- lme4::glmer(
    incidence / size ~ period + (1 | herd),
    lme4::cbpp,
    binomial,
    weights = size
  )
  expect_equal(
    coef(pb_fit(shares)),
    coef(pb_fit(lme4::glmer(cases[[1]][[1]], lme4::cbpp, binomial)))
  )
  probit <- lme4::glmer(cases[[1]][[1]], lme4::cbpp, binomial("probit"))
  expect_refusal(pb_fit(probit), "unsupported", "probit")
})

test_that("the likelihood, its maximum and the conditional laws are those of brute force", {
  for (seed in 1:8) {
    family <- names(count_formulas)[1 + seed %% 2]
    data <- made_counts(30, seed, c(1, 2, 9, 60), c(0.1, 0.5)[1 + (seed > 4)], sd = 0.3 * seed)
    data$g <- rep_len(seq_len(c(10, 30)[1 + seed %% 4 %/% 2]), 30)
    formula <- update(count_formulas[[family]], . ~ . + (1 | g))
    posteriors <- function(theta) {
      lapply(split(data, data$g), function(rows) {
        brute_posterior(rows$k, rows$n, theta[1] + theta[2] * rows$x, exp(theta[3]), family)
      })
    }
    log_lik <- function(theta) sum(log(sapply(posteriors(theta), `[[`, "likelihood")))
    fit <- pb_fit(formula, data, family = family)
    theta <- c(coef(fit), log(pb_variances(fit)))
    expect_close(as.numeric(logLik(fit)), log_lik(theta), 1e-6, 1)
    slopes <- apply(diag(1e-4, 3), 1, function(h) log_lik(theta + h) - log_lik(theta - h)) / 2e-4
    expect_close(slopes, c(0, 0, -min(1, 4 / exp(theta[3]))), 1e-4, 1)

    back <- if (family == "binomial") plogis else exp
    cox <- mspe_interval(fit, type = "cox")
    brute <- mapply(
      function(own, x) {
        rate <- back(theta[1] + theta[2] * x + own$effect)
        ends <- approx(cumsum(own$weight) - own$weight / 2, rate, c(0.025, 0.975), ties = min)$y
        c(sum(own$weight * rate), sqrt(sum(own$weight * rate^2) - sum(own$weight * rate)^2), ends)
      },
      posteriors(theta)[data$g],
      data$x
    )
    expect_close(c(cox$estimate, cox$se), c(t(brute[1:2, ])), 1e-4)
    expect_close(limits(cox), c(t(brute[3:4, ])), 0.01, cox$se)
  }
})

test_that("a finite population's limits are the quantiles of its unsampled count", {
  areas$N <- areas$n + c(0, 1, 2, 7, 25, 120, 900, 20000)
  areas$k[24] <- NA
  fit <- rates(areas, verb = pb_fit)
  cox <- mspe_interval(fit, type = "cox", pop_size = N)
  k <- replace(areas$k, 24, 0)
  n <- replace(areas$n, 24, 0)
  eta <- coef(fit)[1] + coef(fit)[2] * areas$x
  for (i in 1:24) {
    own <- brute_posterior(k[i], n[i], eta[i], pb_variances(fit), "binomial")
    p <- plogis(eta[i] + own$effect)
    rest <- areas$N[i] - n[i]
    up_to <- function(count) sum(own$weight * pbinom(count, rest, p))
    counts <- c(cox$lower[i], cox$upper[i]) * areas$N[i] - k[i]
    expect_close(counts, round(counts), 1e-7, 1)
    expect_between(
      c(0.025, 0.975),
      sapply(round(counts) - 1, up_to) - 5e-4,
      sapply(round(counts), up_to) + 5e-4
    )
    expect_close(cox$estimate[i], (k[i] + rest * sum(own$weight * p)) / areas$N[i], 1e-6, 1)
  }
  whole <- pb_interval(fit, pop_size = N, B = 50, seed = 1)[1, ]
  expect_equal(c(limits(whole), whole$se), c(whole$direct, whole$direct, 0))
})

test_that("the bootstrap's pivots are those of plain R refits, with unequal tails", {
  skip_on_cran()
  few <- made_counts(12, 2, rate = 0.08, n = c(10, 40, 150))
  fit <- rates(few, verb = pb_fit)
  eta <- function(fit) coef(fit)[1] + coef(fit)[2] * few$x
  # Each area's conditional distribution function, at its `logit`.
  scores <- function(fit, k, logit) {
    centre <- eta(fit)
    variance <- pb_variances(fit)
    sapply(1:12, function(i) {
      own <- brute_posterior(k[i], few$n[i], centre[i], variance, "binomial", 501)
      below <- cumsum(own$weight) - own$weight / 2
      approx(centre[i] + own$effect, below, logit[i], rule = 2, ties = "ordered")$y
    })
  }
  withr::local_seed(1)
  pivots <- replicate(by_effort(usual = 750, long = 1500), {
    logit <- eta(fit) + rnorm(12, sd = sqrt(pb_variances(fit)))
    few$k <- rbinom(12, few$n, plogis(logit))
    scores(rates(few, verb = pb_fit), few$k, logit)
  })
  result <- pb_interval(fit, B = 20000, seed = 1)
  level <- function(ends) scores(fit, few$k, qlogis(ends))
  tails <- c(mean(pivots < level(result$lower)), mean(pivots > level(result$upper)))
  expect_close(tails, c(0.025, 0.025), 0.005, 1)
  expect_gt(max(abs(level(result$lower) / (1 - level(result$upper)) - 1)), 0.1)
})

test_that("drawn and smooth laws agree, and tests invert the intervals", {
  new <- rbind(areas[1:4, ], transform(areas[1, ], id = "new"))
  boot <- rates(area = id, newdata = new, B = 40000, seed = 1, verb = pb_boot)
  smooth <- pb_interval(boot)
  expect_close(limits(pb_interval(boot, quantiles = "empirical")), limits(smooth), 0.06, smooth$se)
  expect_close(pb_test(boot, null = smooth$lower)$p.value, rep(0.05, 5), 1e-3)
  expect_true(all(half_width(pb_interval(boot, type = "shortest")) < half_width(smooth)))
  expect_true(all(half_width(pb_interval(boot, simultaneous = TRUE)) > 1.2 * half_width(smooth)))
  spread <- apply(sapply(1:30, function(seed) rates(B = 200, seed = seed)$upper), 1, sd)
  expect_between(mean(spread / rates(B = 200, seed = 1)$mc_se), 0.75, 1.25)
})

test_that("every form of the response gives the same model", {
  expected <- rates(area = id, B = 64, seed = 1)
  run <- function(formula, data, ...) {
    pb_interval(formula, data, family = "binomial", ..., B = 64, seed = 1)
  }
  expect_equal(run(k / n ~ x, areas, n_eff = n, area = id), expected)
  units <- areas[rep(1:24, areas$n), c("id", "x")]
  units$hit <- sequence(areas$n) <= rep(areas$k, areas$n)
  finite <- rates(area = id, pop_size = N, verb = mspe_interval)
  for (response in alist(hit, as.numeric(hit), factor(hit, labels = c("no", "yes")))) {
    fit <- pb_fit(
      eval(bquote(.(response) ~ x + (1 | id))),
      units,
      family = binomial(),
      method = "ml"
    )
    expect_equal(mspe_interval(fit, newdata = areas, pop_size = N), finite, tolerance = 1e-6)
  }
  census <- areas[rep(1:24, areas$N), c("id", "x")]
  expect_equal(
    mspe_interval(fit, newdata = census, by = id, pop_size = 1)[1:3],
    finite[1:3],
    tolerance = 1e-6
  )
})

test_that("units, the rows' order and threads change nothing", {
  rows <- withr::with_seed(1, sample(24))
  for (family in names(count_formulas)) {
    run <- function(data, ...) {
      pb_interval(
        count_formulas[[family]],
        data,
        family = family,
        area = id,
        B = 100,
        seed = 1,
        ...
      )
    }
    plain <- run(areas, threads = 1)
    expect_identical(run(areas, threads = 2), plain)
    expect_equal(run(areas[rows, ]), plain[rows, ], tolerance = 1e-6)
    expect_equal(run(transform(areas, x = 1e6 * x + 1e7)), plain, tolerance = 1e-6)
  }
  expect_close(limits(run(transform(areas, n = n * 1e5))) * 1e5, limits(plain), 1e-5)
  expect_equal(run(areas, newdata = areas[c("id", "x")]), plain)
})

test_that("zeros and counts in the millions just work", {
  areas$k[1:9] <- 0
  expect_silent(result <- rates(areas, seed = 1))
  expect_true(all(0 < result$lower & result$lower < result$estimate & result$upper < 1))
  for (size in c(1e7, 2e9)) {
    huge <- made_counts(n = c(size, size, 10))
    huge[c("k", "n")] <- lapply(huge[c("k", "n")], as.numeric)
    for (family in names(count_formulas)) {
      expect_silent(both <- pb_compare(count_formulas[[family]], huge, family = family, seed = 1))
      large <- split(half_width(both), both$type) |> lapply(`[`, huge$n == size)
      expect_close(large$equal_tailed, large$direct, 0.005)
    }
  }
  flat <- transform(areas, n = 100, k = 20)
  expect_gt(pb_variances(rates(flat, verb = pb_fit)), 1e-3)
  expect_message(fit <- rates(flat, method = "ml", verb = pb_fit), "adj_ml")
  expect_equal(unname(pb_variances(fit)), 0)
  expect_one_warning(rates(flat, method = "ml", seed = 1), "automatic floor")
})

test_that("counts that cannot be modelled are refused by their cause", {
  counts <- function(data, ...) {
    pb_fit(k ~ x + offset(log(n)), data, family = poisson, area = id, ...)
  }
  expect_refusal(rates(within(areas, k <- 0)), "unidentifiable", "all zeros")
  expect_refusal(rates(within(areas, k <- n)), "unidentifiable", "all successes")
  expect_refusal(rates(within(areas, k <- n * (x > 0))), "unidentifiable", "separated")
  expect_refusal(
    rates(transform(areas, x = n > 70, k = k * (n < 70))),
    "unidentifiable",
    "separated"
  )
  expect_refusal(rates(within(areas, k <- n * (n > 20))), "unidentifiable", "separated")
  expect_refusal(
    counts(transform(areas, x = region, k = k * (region != "west"))),
    "unidentifiable",
    "separated"
  )
  expect_refusal(rates(within(areas, k[3] <- 31), area = id), "data", "more successes.*\"003\"")
  expect_refusal(rates(within(areas, k[3] <- -1)), "data", "negative")
  expect_refusal(rates(within(areas, n[3] <- NA)), "data", "trials is missing")
  expect_refusal(rates(transform(areas, k = +(k > 2), n = 1)), "unidentifiable", "single trial")
  expect_refusal(rates(pop_size = 6), "data", "smaller than the sample")
  expect_refusal(counts(within(areas, k[3] <- -1)), "data", "negative")
  expect_refusal(counts(within(areas, n[3] <- 0)), "data", "exposure.*zero.*\"003\"")
  expect_refusal(pb_fit(y ~ x, areas, family = binomial), "data", "not 0 or 1")
  expect_one_warning(counts(within(areas, k[3] <- 0.5)), "whole number")
})

test_that("other families, links and options are refused by name", {
  fit <- function(formula = cbind(k, n - k) ~ x, family = binomial) {
    pb_fit(formula, areas, family = family)
  }
  expect_refusal(fit(family = Gamma), "unsupported", "Gamma")
  expect_refusal(fit(family = "quasibinomial"), "unsupported", "quasibinomial")
  expect_refusal(fit(family = binomial("cloglog")), "unsupported", "cloglog")
  expect_refusal(fit(family = gaussian("log")), "unsupported", "\"log\" link")
  expect_refusal(rates(D = v), "argument", "`D`.*binomial")
  expect_refusal(rates(transform = "log"), "argument", "`transform = ")
  expect_refusal(rates(method = "reml"), "unsupported", "reml")
  expect_refusal(rates(method = "ml", floor = 0), "unsupported", "floor")
  expect_refusal(rates(type = "level2"), "unsupported", "level2")
  expect_refusal(
    quietly(rates(calibrate = 1, B = 20, verb = mspe_interval)),
    "unsupported",
    "calibrate"
  )
})

test_that("the methods of a fit work on counts", {
  skip_if_not_installed("ggplot2")
  areas$k[2] <- NA
  for (formula in c(cbind(k, n - k) ~ x, cbind(k, n - k) ~ x + (1 | region))) {
    fit <- pb_fit(formula, areas, family = binomial)
    expect_output(print(summary(fit)), "Binomial model.*adjusted ML.*Shrinkage")
    expect_equal(augment(fit)$.resid, areas$k / areas$n - unname(fitted(fit)))
    expect_between(sd(augment(fit)$.std.resid, na.rm = TRUE), 0.7, 1.5)
    expect_s3_class(ggplot2::ggplot_build(ggplot2::autoplot(fit)), "ggplot_built")
    expect_close(tidy(pb_boot(fit, B = 200, seed = 1))$bagged, unname(fitted(fit)), 0.1)
  }
  drawn <- as.matrix(simulate(fit, 2000, seed = 1))[-2, ]
  expect_true(all(drawn == round(drawn) & drawn <= areas$n[-2]))
  sd <- sqrt(pb_variances(fit)) * qnorm(ppoints(200))
  means <- areas$n * rowMeans(plogis(outer(coef(fit)[1] + coef(fit)[2] * areas$x, sd, "+")))
  expect_close(unname(rowMeans(drawn)), means[-2], 0.06)
})

test_that("a design's rates get effective sample sizes", {
  skip_if_not_installed("survey")
  units <- areas[rep(1:24, areas$n), c("id", "x")]
  units$hit <- sequence(areas$n) <= rep(areas$k, areas$n)
  sizes <- function(data, ids) {
    design <- survey::svydesign(ids, weights = rep(5, nrow(data)), data = data)
    pb_fit(hit ~ x, design, family = binomial, area = id)$spec$response$trials
  }
  expect_close(sizes(units, ~1), areas$n, 0.002)
  # Three copies of each unit tell no more than one.
  units$cluster <- seq_len(nrow(units))
  expect_close(sizes(units[rep(units$cluster, 3), ], ~cluster), areas$n, 0.002)
  design <- survey::svydesign(~1, weights = ~weight, data = ca_schools)
  expect_refusal(pb_fit(api ~ 1, design, family = binomial, area = county), "data", "not 0 or 1")
})

test_that("pb_coverage() finds 95% for rates, with real counts", {
  skip_on_cran()
  for (family in names(count_formulas)) {
    data <- made_counts(15, n = c(5, 20, 50, 200), rate = 0.3)
    study <- pb_coverage(
      count_formulas[[family]],
      data,
      family = family,
      truth = c(A = 0.25),
      intervals = "equal_tailed",
      runs = 600,
      B = 200,
      seed = 1
    )
    expect_between(mean(study$coverage), 0.94, 0.97)
  }
})

test_that("a category with one event still gets intervals", {
  areas$k[areas$region == "west"] <- c(1, rep(0, 7))
  run <- function() pb_interval(cbind(k, n - k) ~ region, areas, family = binomial, seed = 1)
  expect_one_warning(run(), "3.. of 1000 replicates have separated counts")
  expect_between(quietly(run())$upper[areas$region == "west"], 0.005, 0.1)
})
