verbs <- mget(
  c(
    "pb_fit",
    "pb_boot",
    "pb_interval",
    "mspe_interval",
    "pb_compare",
    "pb_coverage",
    "pb_test",
    "pb_rank"
  ),
  asNamespace("pbsae")
)
arguments_of <- function(verb) setdiff(names(formals(verb)), c("...", "x"))

test_that("verbs agree on the defaults of the arguments that they share", {
  defaults <- function(name, among = names(verbs)) {
    sharing <- Filter(function(verb) name %in% names(formals(verb)), verbs[among])
    unique(lapply(sharing, function(verb) formals(verb)[name]))
  }
  differ_on_purpose <- c("method", "type", "formula", "simultaneous")
  for (name in setdiff(unlist(lapply(verbs, arguments_of)), differ_on_purpose)) {
    expect(length(defaults(name)) == 1, paste("The verbs disagree on", name))
  }
  expect_length(defaults("simultaneous", setdiff(names(verbs), "pb_rank")), 1)
  expect_length(defaults("method", c("pb_fit", "pb_boot", "pb_interval")), 1)
  expect_length(defaults("method", c("pb_compare", "pb_coverage")), 1)
})

test_that("the defaults in a signature are the ones used", {
  areas <- made_areas()
  changed <- pb_interval
  formals(changed)[c("method", "beta", "B", "level")] <- list("ml", "ols", 50, 0.8)
  expect_identical(
    quietly(changed(y ~ x, areas, D = v, seed = 1)),
    quietly(pb_interval(
      y ~ x,
      areas,
      v,
      method = "ml",
      beta = "ols",
      B = 50,
      level = 0.8,
      seed = 1
    ))
  )
})

data <- transform(made_panel(), id = seq_along(y), y = exp(y / 10), v = v / 100, size = 20)
units <- alist(formula = y ~ x + (1 | g), D = NULL)
poor <- c(units, alist(by = g, indicator = "headcount", threshold = 1.6, newdata = data))
rates <- alist(formula = y / 4 ~ x, D = NULL, transform = "arcsine", n_eff = 200)
# Another value for each argument, after those that it needs in order to act.
others <- list(
  formula = alist(y ~ 1),
  data = alist(data[-1, ]),
  D = alist(2 * v),
  area = alist(id),
  method = list("ml"),
  beta = list("ols"),
  floor = list(5),
  weights = c(units, quote(v)),
  residual = c(units, quote(ar1(0 + t | g))),
  family = alist(formula = round(9 * y) ~ x + (1 | g), D = NULL, poisson),
  benchmark = alist(~g),
  total = alist(by = g, pop_size = t, TRUE),
  target = list("fixed"),
  indicator = c(poor, "gap"),
  threshold = c(poor, 1.8),
  pop_weights = c(poor, quote(t)),
  errors = c(poor, "normal"),
  transform = list("log"),
  n_eff = c(rates, 400),
  covariates = alist(
    area = id,
    formula = y ~ z,
    covariates = list(id = data$id, z = data$x),
    list(id = data$id, z = data$t)
  ),
  na.action = alist(data = within(data, x[1] <- NA), na.action = na.omit, na.fail),
  newdata = alist(data[1:3, ]),
  by = alist(g),
  pop_size = alist(by = g, t),
  contrast = list("pairwise"),
  type = list(),
  level = list(0.5),
  B = list(48),
  quantiles = list("empirical"),
  simultaneous = list(TRUE),
  calibrate = list(1),
  mc_tolerance = list(B = "auto", B_max = 400, mc_tolerance = 1e-6, 0.5),
  B_max = list(B = "auto", B_max = 400, mc_tolerance = 1e-6, 100),
  seed = list(2),
  intervals = list("cox"),
  truth = list(c(A = 1)),
  runs = list(3),
  true_D = alist(2 * v),
  effects = list("t"),
  conditional = list(TRUE),
  null = list(1),
  alternative = list("less"),
  adjust = list("holm"),
  top = list(3),
  decreasing = list(TRUE)
)

needed_by <- function(verb, name) {
  is_of_replicates <- verb == "mspe_interval" && name %in% c("B", "seed", "mc_tolerance", "B_max")
  c(head(others[[name]], -1), if (is_of_replicates) list(calibrate = 2))
}

for (verb in names(verbs)) {
  test_that(paste("every argument changes the result of", verb), {
    usual <- alist(formula = y ~ x, data = data, D = v, B = 40, seed = 1, runs = 2, null = 0.4)
    passes_on <- verb %in% c("pb_test", "pb_rank")
    taken <- c(arguments_of(verbs[[verb]]), if (passes_on) arguments_of(pb_boot))
    others$type <- list(if (verb == "pb_interval") "level2" else "cox")
    others$simultaneous <- list(verb != "pb_rank")
    run <- function(arguments) {
      # The origin holds the call, so it would differ even if the numbers did not.
      result <- without_origin(quietly(do.call(verb, arguments[names(arguments) %in% taken])))
      if (verb == "pb_fit") result[names(result) != "call"] else result
    }
    # Threads never change a result. Ranks are of pairs, and too coarse to show the replicates.
    coarse <- c("contrast", "B", "seed", "quantiles", "mc_tolerance", "B_max")
    for (name in setdiff(taken, c("threads", if (verb == "pb_rank") coarse))) {
      needs <- needed_by(verb, name)
      arguments <- replace(usual, names(needs), needs)
      plain <- run(arguments)
      arguments[name] <- tail(others[[name]], 1)
      if (name == "na.action") {
        expect_refusal(run(arguments), "data", "`x` is missing")
      } else {
        expect(!identical(run(arguments), plain), paste0(verb, "() ignores `", name, "`."))
      }
    }
  })
}

test_that("an argument that tunes nothing draws a warning", {
  fit <- pb_fit(y ~ x, made_areas(), D = v)
  unused <- function(code, name) expect_one_warning(code, paste0(name, ".* no effect"))
  unused(mspe_interval(fit, B = 50), "`B`")
  unused(mspe_interval(fit, type = "direct", calibrate = 1), "`calibrate`")
  unused(pb_interval(fit, mc_tolerance = 0.1), "`mc_tolerance`")
  unused(pb_interval(fit, simultaneous = TRUE, quantiles = "empirical"), "`quantiles`")
  unused(pb_interval(fit, simultaneous = TRUE, type = "shortest"), "shortest")
  unused(pb_compare(fit, intervals = "cox:reml", method = "ml"), "`method`")
  unused(pb_test(fit, adjust = "maxT", quantiles = "empirical"), "`quantiles`")
  unused(tidy(fit, conf.level = 0.9), "`conf.level`")
})

test_that("no method swallows an argument", {
  skip_if_not_installed("ggplot2")
  areas <- made_areas()
  boot <- pb_boot(y ~ x, areas, D = v, B = 40, seed = 1)
  fits <- pb_fit(c(a = y, b = -y) ~ x, areas, D = list(a = v, b = v))
  objects <- list(
    pb_responses = fits,
    pb_fits = fits,
    pb_boots = pb_boot(fits, B = 40, seed = 1),
    pb_fit = boot$fit,
    pb_boot = boot,
    pb_parts = pb_fit(
      cut(y, 3) ~ (1 | group),
      transform(areas, group = 1:2),
      family = "multinomial"
    ),
    pb_model = pb_model(areas$y, areas$x, R = areas$v),
    pb_intervals = pb_interval(boot),
    pb_coverage = pb_coverage(boot, runs = 2),
    pb_ranks = pb_rank(boot),
    pb_tests = pb_test(boot),
    pb_validation = pb_validate(boot$fit),
    summary.pb_fit = summary(boot$fit),
    summary.pb_intervals = summary(pb_interval(boot))
  )
  methods <- getNamespaceInfo("pbsae", "S3methods")
  # These pass their arguments on, to the methods of sf or of tibbles.
  passes_on <- grepl("^pb_map|^pb_diagnosis|^sf$", unlist(methods[, 2])) |
    unlist(methods[, 1]) %in% c("[", "merge", "drop_na", "all.equal", "compare_proxy", "tbl_sum") |
    paste(methods[, 1], methods[, 2]) %in%
      c(
        paste(c("as.data.frame", "as_tibble"), "pb_intervals"),
        paste("print", c("pb_intervals", "pb_tests", "pb_ranks", "pb_validation"))
      )
  # A pb_boot cannot be changed, nor several responses compared, whatever the arguments.
  never_runs <- paste(methods[, 1], methods[, 2]) %in%
    c(
      "update pb_boot",
      "terms pb_boot",
      "update pb_boots",
      "terms pb_responses",
      "anova pb_responses",
      paste(c("anova", "logLik", "predict", "simulate"), "pb_parts")
    )
  for (at in which(!passes_on & !never_runs)) {
    method <- get(paste(methods[at, 1], methods[at, 2], sep = "."), asNamespace("pbsae"))
    expect_refusal(method(objects[[methods[[at, 2]]]], unknown = 1), "argument", "unknown")
  }
  expect_refusal(pb_test(boot, formula = y ~ x), "argument", "not both")
  expect_refusal(pb_interval(boot, B_max = 10), "argument", "already drawn")
})
