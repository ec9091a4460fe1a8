areas <- made_areas(30)
boot <- pb_boot(y ~ x, areas, D = v, area = id, B = 400, seed = 1)
own_ranks <- function(x, ..., top = 3) quietly(pb_rank(x, ..., simultaneous = FALSE, top = top))
ranked <- function(result) lapply(result[c("rank", "rank_lower", "rank_upper", "p_top")], identity)
said <- function(result) {
  text <- gsub("\\s+", " ", paste(capture.output(print(result)), collapse = " "))
  regmatches(text, gregexpr("(\\w+: )?Of the .*? values\\)", text, perl = TRUE))[[1]]
}

test_that("a large Fay-Herriot model has the ranks of its normal posterior", {
  large <- made_areas(400)
  fit <- pb_fit(y ~ x, large, D = v)
  result <- own_ranks(fit, B = 4000, seed = 1, top = 0.2, level = 0.9)
  A <- pb_variances(fit)[["A"]]
  X <- cbind(1, large$x)
  gamma <- A / (A + large$v)
  covariance <- solve(crossprod(X / sqrt(A + large$v)))
  beta <- covariance %*% crossprod(X, large$y / (A + large$v))
  draw <- function() {
    line <- X %*% (beta + t(chol(covariance)) %*% rnorm(2))
    rank(rnorm(400, gamma * large$y + (1 - gamma) * line, sqrt(gamma * large$v)))
  }
  ranks <- withr::with_seed(1, replicate(8000, draw()))
  # Four standard errors of a share of 1/2, in 4,000 and 8,000 draws.
  expect_close(result$p_top, rowMeans(ranks > 320), 0.039, 1)
  expect_close(mean(rowMeans(ranks < result$rank_lower)), 0.0475, 0.005, 1)
  expect_close(mean(rowMeans(ranks > result$rank_upper)), 0.0475, 0.005, 1)
  expect_between(rowMeans(ranks >= result$rank_lower & ranks <= result$rank_upper), 0.875, 1)
})

test_that("sets hold the true rank, and p_top is calibrated, where the model is true", {
  surveys <- list(
    means = function(seed) {
      made <- made_estimates(60, seed)
      list(made$truth, own_ranks(y ~ x, made, D = true_v, B = 200, seed = seed, top = 12))
    },
    # Populations of 20 with few cases tie often.
    counts = function(seed) {
      made <- made_counts(60, seed, n = c(4, 10), rate = 0.1, sd = 0.8)
      cases <- made$k + withr::with_seed(-seed, rbinom(60, 20 - made$n, made$truth))
      arguments <- list(family = binomial, pop_size = 20, B = 200, seed = seed, top = 12)
      list(cases, do.call(own_ranks, c(list(cbind(k, n - k) ~ x, made), arguments)))
    }
  )
  for (survey in surveys) {
    pooled <- do.call(
      rbind,
      lapply(1:by_effort(usual = 60, long = 600), function(seed) {
        drawn <- survey(seed)
        truth <- withr::with_seed(seed, rank(drawn[[1]], ties.method = "random"))
        data.frame(drawn[[2]], truth)
      })
    )
    expect_between(mean(with(pooled, rank_lower <= truth & truth <= rank_upper)), 0.935, 1)
    thirds <- split(pooled, cut(pooled$p_top, 0:3 / 3, include.lowest = TRUE))
    for (third in thirds) {
      se <- sqrt(mean(third$p_top * (1 - third$p_top)) / nrow(third))
      expect_close(mean(third$truth > 48), mean(third$p_top), 4, se)
    }
  }
})

test_that("the options change only what they name", {
  joint <- pb_rank(boot)
  own <- own_ranks(boot)
  expect_named(own, c(names(joint), "p_top"))
  expect_named(own_ranks(boot, top = NULL), names(joint))
  both <- pb_rank(boot, top = 3)
  expect_identical(ranked(both), c(ranked(cbind(joint, p_top = 0))[1:3], own["p_top"]))
  expect_true(all(joint$rank_lower <= own$rank_lower & own$rank_upper <= joint$rank_upper))
  reversed <- own_ranks(boot, decreasing = TRUE)
  expect_identical(reversed$p_top, own$p_top)
  expect_identical(reversed$rank_lower, 31L - own$rank_upper)
  expect_gt(cor(own$p_top, own$estimate), 0.5)
  expect_identical(own_ranks(boot, top = 0.1), own)
  expect_identical(own_ranks(boot, contrast = "pairwise"), own)
  expect_identical(own_ranks(boot, threads = 2), own_ranks(boot, threads = 1))
  counts <- vapply(c(0.001, 0.12, 1, 30), function(top) sum(own_ranks(boot, top = top)$p_top), 0)
  expect_equal(counts, c(1, 4, 1, 30))
  rescaled <- own_ranks(I(1e6 * y) ~ x, areas, D = 1e12 * v, area = id, B = 400, seed = 1)
  expect_equal(ranked(rescaled), ranked(own))
})

test_that("the lowest areas are what the highest leave", {
  highest <- own_ranks(y ~ x, areas, D = v, B = 4000, seed = 1, top = 25)
  lowest <- own_ranks(I(-y) ~ x, areas[30:1, ], D = v, B = 4000, seed = 2, top = 5)
  expect_close(1 - highest$p_top, rev(lowest$p_top), 0.045, 1)
})

test_that("exact areas that tie share the places that are left", {
  tied <- within(areas, {
    y[1:5] <- c(30, 25, 25, 25, 25)
    v[1:5] <- 0
  })
  result <- own_ranks(y ~ x, tied, D = v, B = 100, seed = 1, top = 2, decreasing = TRUE)
  expect_equal(result$p_top, c(1, rep(1 / 4, 4), rep(0, 25)))
  expect_equal(result$rank_lower[1:5], c(1, 2, 2, 2, 2))
  expect_equal(result$rank_upper[1:5], c(1, 5, 5, 5, 5))
})

test_that("every kind of model ranks draws that its own quantiles describe", {
  fits <- fits_of_each_kind()
  for (kind in names(fits)) {
    plain <- quietly(pb_boot(fits[[kind]], B = 400, seed = 1))
    # Serially correlated units have no finite population.
    totals <- if (kind != "serial") {
      list(quietly(pb_boot(plain, by = region, pop_size = size, total = TRUE)))
    }
    for (kept in c(list(plain), totals)) {
      result <- own_ranks(kept, top = 1)
      expect_equal(sum(result$p_top), 1)
      limits <- quantile(kept, c(0.1, 0.9))
      values <- t(joint_draws(kept, seq_len(nrow(result)), "value")) * total_scales(kept$targets)
      expect_between(mean(values >= limits[, 1] & values <= limits[, 2]), 0.74, 0.86)
      highest <- apply(signif(values, 10), 2, function(draw) proportions(draw == max(draw)))
      expect_equal(result$p_top, unname(rowMeans(highest)))
    }
  }
})

test_that("totals and contrasts are ranked as such", {
  sized <- transform(areas, size = rev(2^(1:30)))
  totals <- own_ranks(y ~ x, sized, D = v, pop_size = size, total = TRUE, B = 100, seed = 1)
  expect_close(totals$p_top, rep(1:0, c(3, 27)), 0.02, 1)
  # To take the same mean off every area changes no rank.
  gaps <- own_ranks(boot, contrast = overall ~ id, pop_size = size)
  expect_close(gaps$p_top, own_ranks(boot)$p_top, 0.06, 1)
})

test_that("indicators, categories and responses are ranked on their own", {
  made <- made_census()
  on_map <- function(...) {
    quietly(on_census(made, ..., simultaneous = FALSE, top = 0.25, verb = pb_rank))
  }
  both <- on_map(indicator = c("mean", "headcount"))
  expect_equal(c(rowsum(both$p_top, both$indicator)), c(3, 3))
  expect_equal(ranked(both[13:24, ]), ranked(on_map(indicator = "headcount")))
  expect_match(said(both), "^(mean|headcount): Of the 3 areas .* top 3 of 12")

  skip_if_not_installed("survey")
  labour <- made_statuses()
  several <- own_ranks(
    c(income, status) ~ x,
    labour$design,
    area = area,
    covariates = labour$areas,
    B = 100,
    seed = 1
  )
  expect_equal(c(rowsum(several$p_top, paste(several$response, several$category))), rep(3, 4))
  expect_between(c(several$rank_lower, several$rank_upper), 1, 16)
  expect_length(said(several), 4)
})

test_that("the printout speaks only of rows that are the result's own", {
  result <- own_ranks(boot)
  expected <- sprintf("%.1f", sum(sort(result$p_top)[28:30]))
  expect_match(said(result), paste("3 areas selected .* expect", expected, ".* top 3 of 30"))
  expect_identical(said(result[30:1, ]), said(result))
  some <- result[result$rank > 20, ]
  expect_match(said(some), sprintf("10 areas in this .* %.1f .* top 3 of 30", sum(some$p_top)))
  changed <- result
  changed$p_top <- 1 - changed$p_top
  silent <- list(
    pb_rank(boot),
    changed,
    result[0, ],
    result[c(1, 1), ],
    result["rank"],
    rbind(result, result),
    rbind(result[result$rank <= 20, ], own_ranks(boot, top = 8)[result$rank > 20, ]),
    merge(result, data.frame(id = areas$id[1], copy = 1:30))
  )
  expect_equal(lengths(lapply(silent, said)), rep(0, 8))
  # A column with a part's name is not a part.
  named <- own_ranks(y ~ x, transform(areas, indicator = 1:2), v, by = c(id, indicator), seed = 1)
  expect_match(said(named), "^Of the 3 areas .* top 3 of 30")
})

test_that("bad requests are refused, and too few replicates rule no rank out", {
  for (top in list(0, -1, 2.5, NA, "10%", c(1, 2), TRUE, Inf)) {
    expect_refusal(pb_rank(boot, top = top), "argument", "`top` must be a share")
  }
  expect_refusal(pb_rank(c(y, -y) ~ x, areas, v, top = 0), "argument", "`top` must be a share")
  expect_refusal(pb_rank(boot, top = 31), "argument", "at most the 30")
  expect_refusal(pb_rank(boot, simultaneous = NA), "argument", "TRUE or FALSE")
  expect_refusal(own_ranks(boot, by = 1), "contrast", "at least two")
  expect_one_warning(
    few <- pb_rank(boot$fit, B = 38, seed = 1, simultaneous = FALSE),
    "39 at least"
  )
  expect_true(all(few$rank_lower == 1 & few$rank_upper == 30))
})

test_that("own sets need no pairs", {
  many <- pb_boot(y ~ x, made_areas(2000), D = v, B = 100, seed = 1)
  withr::local_options(pbsae.max_memory = 2e7)
  expect_refusal(pb_rank(many), "too_large", "simultaneous = FALSE")
  expect_equal(sum(own_ranks(many, top = 0.1)$p_top), 200)
})

test_that("p_top colours the chart, and is mapped", {
  for (package in c("ggplot2", "patchwork", "sf")) {
    skip_if_not_installed(package)
  }
  result <- own_ranks(boot)
  sets <- layer_of(result, "Linerange")
  expect_equal(sets$xmax, result$rank_upper[order(result$p_top)])
  expect_identical(sets$colour == "#CCCCCC", sort(result$p_top) == 0)
  shapes <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)[1:30, 0]
  shapes <- cbind(shapes, areas)
  own <- own_ranks(y ~ x, shapes, D = v, area = id, B = 400, seed = 1)
  expect_identical(said(own), said(result))
  joined <- merge(shapes["id"], result)
  maps <- lapply(list(own, joined), ggplot2::autoplot)
  for (map in c(maps, list(ggplot2::autoplot(result, map = shapes["id"])))) {
    expect_equal(map[[2]]$data$value, result$p_top)
  }
  expect_match(maps[[1]][[2]]$labels$subtitle, "the 3\\shighest")
})
