# Each of these spoils a column of a data frame in one way.
spoilers <- list(
  function(x) replace(x, sample(length(x), 1), NA),
  function(x) replace(x, runif(length(x)) < 0.7, NA),
  function(x) rep(x[1], length(x)),
  function(x) rep_len(x[1:2], length(x)),
  function(x) as.character(x),
  function(x) factor(x),
  function(x) as.list(x),
  function(x) seq_along(x),
  function(x) rep(c(TRUE, FALSE, NA), length.out = length(x)),
  function(x) as.Date("2020-01-01") + seq_along(x) %/% 2,
  function(x) replace(as.character(x), 1, sample(c("", "\xff", "%s{", "\u4e2d"), 1)),
  function(x) cbind(seq_along(x), 2)
)
numeric_spoilers <- list(
  function(x) x * 10^sample(c(-300, -150, -12, 12, 150, 300), 1),
  function(x) x * 10^runif(length(x), -12, 12),
  function(x) {
    replace(x, sample(length(x), 1), sample(c(0, Inf, -Inf, NaN, -1, 1e300, 1e-300, 1e15), 1))
  },
  function(x) replace(x, runif(length(x)) < 0.5, 0),
  function(x) 0 * x,
  function(x) round(x),
  function(x) x + 1e12
)

hostile_table <- function() {
  data <- made_panel(sample(c(2, 4, 9), 1), sample(c(2, 5), 1), sample(1000, 1))
  data$id <- seq_len(nrow(data))
  data$size <- 50
  data <- data[
    sample(nrow(data), if (runif(1) < 0.1) min(nrow(data), sample(4, 1)) else nrow(data)),
  ]
  for (name in sample(
    names(data),
    sample(0:3, 1),
    prob = ifelse(names(data) %in% c("y", "v", "x"), 3, 1)
  )) {
    choices <- if (is.numeric(data[[name]]) && runif(1) < 0.7) numeric_spoilers else spoilers
    data[[name]] <- sample(choices, 1)[[1]](data[[name]])
  }
  data
}

W <- line_neighbours(9)
models <- list(
  list(y > 5 ~ x + (1 | g) + (1 | h), family = "binomial"),
  list(round(abs(y)) ~ offset(log(v)) + (x | g) + ar1(0 + t | g), family = "poisson"),
  list(cbind(round(abs(y)), t) ~ x + bym2(1 | g, line_neighbours(9)), family = "binomial"),
  list(y ~ x + bym2(1 | g, cbind(1:8, 2:9)), D = "v"),
  list(y ~ x, D = "v"),
  list(y ~ x + h, D = "v", area = "id"),
  list(y ~ 1, D = "v", transform = "log"),
  list(y ~ x, D = quote(estimated(v, t, size))),
  list(y ~ x, D = "v", benchmark = ~g, pop_size = "size"),
  list(y ~ x, D = "v", transform = "log", benchmark = 5),
  list(round(abs(y)) ~ x + offset(log(v)), family = "poisson"),
  list(round(abs(y)) ~ x + (1 | g), family = "poisson", benchmark = ~1),
  list(cbind(round(abs(y)), t) ~ x, family = "binomial", pop_size = "size"),
  list(y > 5 ~ x + (1 | g), family = "binomial"),
  list(y ~ x, D = "v", method = "fh"),
  list(y ~ x, D = "v", method = "pr", beta = "ols"),
  list(y ~ x, D = "v", method = "ml", floor = 0),
  list(y ~ x + offset(t) + (1 | g)),
  list(y ~ x + (1 | g), weights = "v", method = "reml"),
  list(y ~ x + (x | g)),
  list(y ~ (1 | g) + (1 | h), D = "v", method = "reml", floor = 0),
  list(y ~ x + sar(1 | g, W), D = "v"),
  list(y ~ ar1(0 + t | g), D = "v", method = "ml"),
  list(y ~ (1 | g), residual = ~ ar1(0 + t | g)),
  list(y ~ x + (1 | g), transform = "log", by = "g"),
  list(y ~ x + (1 | g / h), transform = "log_shift", errors = "normal"),
  list(y ~ x + (1 | g), indicator = c("gap", "gini"), threshold = 5, by = "g", errors = "normal"),
  list(y ~ (1 | g), transform = "box_cox", indicator = "headcount", threshold = 5, by = "h"),
  list(y ~ 1, area = "g", design = "linearised"),
  list(y ~ 1, D = quote(estimated(N = size)), area = "g", transform = "log", design = "JK1"),
  list(y > 5 ~ 1, area = "g", family = "binomial", design = "linearised"),
  list(y ~ x + (1 | g), design = "linearised")
)

# The design is made first, since survey has its own errors, and is then given the spoiled table.
hostile_design <- function(data, kind) {
  rows <- seq_len(max(2, nrow(data)))
  design <- survey::svydesign(~psu, weights = ~w, data = data.frame(psu = rows %/% 2, w = rows))
  design <- if (kind == "JK1") survey::as.svrepdesign(design, kind) else design
  design$variables <- data[pmin(rows, nrow(data)), ]
  design
}

# Each verb returns numbers that must be finite, and in order if there are two sets.
pair <- function(result) list(result$lower, result$upper)
verbs <- list(
  function(call, data) pair(call(pb_interval, B = 40)),
  function(call, data) {
    pair(call(
      pb_interval,
      B = 40,
      type = "shortest",
      quantiles = "empirical",
      newdata = hostile_table()
    ))
  },
  function(call, data) {
    pair(call(pb_interval, B = 40, simultaneous = TRUE, by = "g", pop_size = "size"))
  },
  function(call, data) pair(call(pb_interval, B = 16, type = "level2", calibrate = 1)),
  function(call, data) pair(call(mspe_interval)),
  function(call, data) {
    pair(call(pb_compare, B = 16, intervals = c("cox", "synthetic", "shortest")))
  },
  function(call, data) {
    list(0, call(pb_coverage, runs = 3, B = 16, intervals = c("equal_tailed", "mspe"))$length)
  },
  function(call, data) list(0, tidy(call(pb_boot, B = 16))$mspe_corrected),
  function(call, data) list(call(pb_test, B = 16, null = 1, adjust = "maxT")$p.value, 1),
  function(call, data) as.list(call(pb_rank, B = 16)[c("rank_lower", "rank_upper")]),
  function(call, data) list(0, summary(call(pb_fit))$coefficients[, 2])
)

test_that("a prediction so far out that its law overflows is refused", {
  counts <- data.frame(t = c(1, 1, 2), g = c(2, 1, 1), k = c(5, 3, 4), v = c(0.26, 0.6, 0.23))
  counts$x <- c(-8.5, 0.2, 5.7) / 1e151
  formula <- k ~ offset(log(v)) + (x | g) + ar1(0 + t | g)
  new <- data.frame(t = 1, g = 1, x = 1, v = 0.5)
  expect_refusal(
    quietly(pb_interval(formula, counts, family = poisson, newdata = new, B = 40)),
    "numerical",
    "too large"
  )
  expect_refusal(
    quietly(mspe_interval(formula, counts, family = poisson, newdata = new)),
    "numerical",
    "too large"
  )
})

test_that("a rate whose variance overflows is refused, and is not given as exact", {
  withr::local_seed(1)
  counts <- data.frame(x = rnorm(30), g = 1:30)
  counts$k <- rpois(30, exp(2 + counts$x + rnorm(30) / 3))
  at <- function(x) {
    new <- data.frame(x = x, g = 1)
    quietly(mspe_interval(k ~ x + (1 | g), counts, family = poisson, newdata = new))
  }
  expect_gt(at(100)$se, at(100)$estimate)
  expect_refusal(at(500), "numerical", "too large")
})

test_that("every verb meets hostile data with ordered, finite limits or a classed error", {
  skip_if_not_installed("survey")
  answered <- 0
  cases <- by_effort(cran = 150, usual = 350, long = 5000)
  for (case in seq_len(cases)) {
    outcome <- withr::with_seed(case, {
      data <- hostile_table()
      model <- sample(models, 1)[[1]]
      if (!is.null(model$design)) {
        data <- hostile_design(data, model$design)
        model$design <- NULL
      }
      call <- function(verb, ...) {
        quietly(do.call(verb, c(model[1], list(data), modifyList(model[-1], list(...)))))
      }
      tryCatch(sample(verbs, 1)[[1]](call, data), error = identity, warning = identity)
    })
    if (inherits(outcome, "condition")) {
      refused <- inherits(outcome, "pbsae_error") && !inherits(outcome, "pbsae_error_internal")
      expect(refused, paste("Case", case, "gave:", error_text(outcome)))
    } else {
      answered <- answered + 1
      expect(
        all(is.finite(unlist(outcome))) && all(outcome[[1]] <= outcome[[2]]),
        paste("Case", case, "gave bad limits.")
      )
    }
  }
  expect_between(answered / cases, 0.25, 0.9)
})
