map <- made_map()
W <- map$W
rows <- made_years(seed = 3)
areas <- transform(rows[1:17, ], y = qlogis((k + 0.5) / (n + 1)), v = rep_len(c(0.1, 0.3), 17))

test_that("a Fay-Herriot model with bym2() is the dense one, at the maximum of its likelihood", {
  areas$y[4] <- NA
  X <- cbind(1, areas$x)
  blup <- function(psi) dense_blup(areas$y, X, dense_bym2(map, psi[1], psi[2]), diag(areas$v))
  for (method in c("reml", "adj_reml")) {
    fit <- pb_fit(y ~ x + bym2(1 | area, W), areas, D = v, method = method)
    psi <- pb_variances(fit)
    expect_named(psi, c("bym2_variance", "bym2_phi"))
    expect_close(unname(predict(fit)), blup(psi)$mean, 1e-8, 1)
    expect_close(mspe_interval(fit, type = "cox")$se^2, diag(blup(psi)$g1), 1e-7)
    expect_close(as.numeric(logLik(fit)), blup(psi)$reml, 1e-9)
    factor <- function(psi) (method != "reml") * log(psi[1] * sqrt(psi[2] * (1 - psi[2])))
    criterion <- function(psi) -blup(psi)$reml - factor(psi)
    best <- nlminb(c(0.5, 0.5), criterion, lower = 1e-9, upper = c(10, 0.998001))
    expect_close(unname(psi), best$par, 1e-4, 1)
  }
})

test_that("simulated effects have the covariance of bym2()", {
  fit <- pb_fit(y ~ 1 + bym2(1 | area, W), areas, D = 1e-4)
  fit$variances[] <- c(1, 0.9)
  drawn <- t(as.matrix(simulate(fit, 20000, seed = 1)))
  expect_close(cov(drawn), dense_bym2(map, 1, 0.9), 0.06, 1)
})

test_that("counts with bym2() are a dense Laplace fit, on a graph with islands", {
  rows <- made_years(seed = 2)
  for (family in list(binomial(), poisson())) {
    formula <- if (family$family == "poisson") k ~ offset(log(n)) else cbind(k, n - k) ~ 1
    formula[[3]] <- call("+", formula[[3]], quote(x + bym2(1 | area, W)))
    fit <- despite_survey(pb_fit(formula, rows, family = family, method = "ml"))
    laplace <- function(all) {
      covariance <- dense_bym2(map, all[3], all[4])[rows$area, rows$area]
      dense_laplace(rows$k, rows$n, all[1] + all[2] * rows$x, covariance, family)
    }
    found <- unname(c(coef(fit), pb_variances(fit)))
    expect_between(found[4], 0.01, 0.99)
    expect_close(as.numeric(logLik(fit)), laplace(found)$log_lik, 1e-7, 1)
    slope <- function(at, j) {
      step <- 1e-4 * (1:4 == j)
      (laplace(at + step)$log_lik - laplace(at - step)$log_lik) / 2e-4
    }
    hessian <- optimHess(found, function(all) laplace(all)$log_lik)
    expect_close(solve(hessian, vapply(1:4, slope, 0, at = found)), numeric(4), 1e-5, 1)
    sds <- sqrt(predictions(fit, quietly(pb_boot(fit, B = 20))$targets)$g1)
    expect_close(sds, sqrt(diag(laplace(found)$variance)), 1e-5)
  }
})

test_that("every form of W gives one result", {
  skip_if_not_installed("spdep")
  squares <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 4, ymax = 4)), n = 4)
  shapes <- sf::st_sf(area = 1:17, geometry = c(squares, squares[1] + 10))
  # Newer versions warn of the island.
  neighbours <- suppressWarnings(spdep::poly2nb(shapes, row.names = 1:17))
  binary <- unname(spdep::nb2mat(neighbours, style = "B", zero.policy = TRUE))
  pairs <- rbind(as.data.frame(which(binary > 0, arr.ind = TRUE)), 17)
  once <- pairs[pairs[[1]] <= pairs[[2]], ]
  standardised <- binary / pmax(1, rowSums(binary))
  forms <- list(shapes, shapes[17:1, ], pairs, once, as.matrix(once), standardised)
  for (term in c(quote(sar(1 | area, W)), quote(bym2(1 | area, W)))) {
    fit <- function(W) predict(pb_fit(eval(bquote(y ~ x + .(term))), areas, D = v))
    for (W in c(forms, if (term[[1]] == "bym2") list(binary))) {
      expect_close(fit(W), fit(neighbours), 1e-6, 1)
    }
  }
})

test_that("a faulty graph is named", {
  fit <- function(W) pb_fit(y ~ bym2(1 | area, W), areas, D = v)
  expect_refusal(fit(replace(W, 2, 0)), "data", "\"1\" is a neighbour of \"2\", but not the other")
  expect_refusal(fit(replace(W, 2, 3)), "data", "has one weight for")
  expect_refusal(fit(-W), "data", "negative weight")
  expect_refusal(fit(diag(17)), "data", "every area an island")
  expect_refusal(fit(W[-3, -3]), "codes", "not among the names of `W`: \"3\"")
  expect_refusal(fit(map$pairs + 100), "codes", "not among the names")
  expect_message(fit(map$pairs[1:14, ]), "each is an island", class = "pbsae_message_codes")
  expect_one_warning(fit(rbind(map$pairs[1:15, ], c(1, 71))), "\"17\".*only `W` has: \"71\"")
  expect_silent(fit(map$pairs))
  expect_refusal(pb_coverage(fit(W), truth = c(bym2_phi = -0.1)), "argument", "bym2_phi")
  expect_gte(confint(fit(W), "bym2_phi")[1], 0)
  withr::local_options(pbsae.max_areas = 10)
  formula <- cbind(k, n - k) ~ bym2(1 | area, W)
  expect_refusal(pb_fit(formula, areas, family = binomial), "too_large", "17 areas")
})

test_that("Scotland's lip cancer is within Stan's posterior", {
  scotland <- reference("data/scotland")
  W <- reference("data/scotland_neighbours")
  fit <- pb_fit(y ~ I(x / 10) + offset(log(E)) + bym2(1 | id, W), scotland, family = poisson)
  psi <- pb_variances(fit)
  found <- unname(c(coef(fit)[2], sqrt(psi[1]), psi[2], predict(fit)[5] * scotland$E[5]))
  expect_close(found, c(0.365, 0.514, 0.88, 13.8), 1, c(0.134, 0.089, 0.14, 3.1))
})
