# Stores objects of the installed version's format, with their results, for test-source-saved.R.
# Run once for each new format, from the package's root. A file that exists is never written again.

library(pbsae)

# A formula saves its environment, which should hold no more than the formula uses.
lean <- function(formula) `environment<-`(formula, globalenv())

plain_cases <- function() {
  schools <- ca_schools[ca_schools$county %in% unique(ca_schools$county)[1:12], ]
  fits <- list(
    area = pb_fit(api ~ ell, ca_counties, D = variance, area = county, transform = "log"),
    unit = pb_fit(api ~ ell + (1 | county), schools),
    general = pb_fit(api ~ ell + (meals | county), schools),
    matrices = pb_fit(pb_model(
      ca_counties$api,
      cbind(1, ca_counties$ell),
      R = ca_counties$variance
    ))
  )
  list(fits = fits, targets = list(unit = list(newdata = ca_counties, pop_size = "schools")))
}

structured_cases <- function() {
  set.seed(1)
  map <- expand.grid(east = 1:6, north = 1:5)
  W <- proportions(as.matrix(stats::dist(map)) == 1, 1)
  map <- data.frame(map, id = 1:30, v = exp(stats::rnorm(30, -1, 0.5)))
  map$y <- drop(solve(diag(30) - 0.6 * W, stats::rnorm(30))) + stats::rnorm(30, sd = sqrt(map$v))
  map$code <- bit64::as.integer64(map$id) + 6000
  map$wide <- c(1e6, map$v[-1])
  shapes <- sf::st_as_sf(map, coords = c("east", "north"), crs = 4326)

  panel <- expand.grid(t = c(1:4, 6:7), id = 1:12)
  panel$week <- as.Date("2020-01-06") + 7 * panel$t
  panel$y <- stats::rnorm(12)[panel$id] +
    c(replicate(12, stats::arima.sim(list(ar = 0.6), 6))) +
    stats::rnorm(72, sd = 0.5)
  V <- 0.25 * outer(panel$id, panel$id, "==") * 0.3^abs(outer(panel$t, panel$t, "-"))
  model <- pb_model(panel$y, rep(1, 72), Matrix::sparse.model.matrix(~ 0 + factor(id), panel))

  lean <- function(formula) `environment<-`(formula, list2env(list(W = W), parent = globalenv()))
  fits <- list(
    spatial = pb_fit(lean(y ~ east + sar(1 | id, W)), map, D = v),
    temporal = pb_fit(lean(y ~ ar1(0 + week | id)), panel, D = 0.25),
    serial = pb_fit(lean(y ~ (1 | id)), panel, residual = ar1(0 + t | id)),
    covariance = pb_fit(lean(y ~ (1 | id)), panel, D = V),
    sparse = pb_fit(model),
    map = pb_fit(lean(y ~ 1), shapes, D = v, area = code),
    wide = pb_fit(lean(y ~ east), map, D = wide)
  )
  forecast <- data.frame(id = 1:2, week = as.Date("2020-01-06") + 7 * 9)
  targets <- list(temporal = list(newdata = forecast), covariance = list(by = "id"))
  list(fits = fits, targets = targets, models = list(sparse = model))
}

survey_cases <- function() {
  design <- survey::svydesign(~1, strata = ~county, fpc = ~county_schools, data = ca_schools)
  counties <- ca_counties[c("county", "meals", "schools")]
  by_area <- function(D) {
    pb_fit(lean(api ~ meals), design, D = !!D, area = county, covariates = counties)
  }
  fits <- list(
    estimated = by_area(rlang::new_quosure(quote(estimated()), globalenv())),
    sized = by_area(rlang::new_quosure(quote(estimated(N = schools)), globalenv())),
    weighted = pb_fit(lean(api ~ meals + (1 | county)), design)
  )
  list(fits = fits, targets = list(weighted = list(newdata = counties, pop_size = "schools")))
}

count_cases <- function() {
  counties <- ca_counties[c("county", "meals", "sampled", "schools")]
  counties$low <- as.vector(tapply(ca_schools$api < 600, ca_schools$county, sum)[counties$county])
  fits <- list(
    binomial = pb_fit(lean(cbind(low, sampled - low) ~ meals), counties, family = binomial),
    poisson = pb_fit(lean(low ~ meals + offset(log(sampled))), counties, family = poisson),
    log = pb_fit(lean(api ~ meals), ca_counties, D = variance, transform = "log")
  )
  targets <- list(
    binomial = list(pop_size = "schools", benchmark = 0.3),
    log = list(pop_size = "schools", benchmark = ~1)
  )
  list(fits = fits, targets = targets)
}

census_cases <- function() {
  schools <- ca_schools[ca_schools$county %in% unique(ca_schools$county)[1:8], ]
  formula <- `environment<-`(api ~ meals + (1 | county), globalenv())
  census <- list(newdata = schools[c("county", "meals")], by = "county")
  list(
    fits = list(box_cox = pb_fit(formula, schools, transform = "box_cox")),
    targets = list(box_cox = c(census, list(indicator = c("gap", "gini"), threshold = 600)))
  )
}

design_cases <- function() {
  set.seed(1)
  schools <- ca_schools[ca_schools$county %in% unique(ca_schools$county)[1:20], ]
  schools$low <- as.numeric(schools$api < 600)
  counties <- ca_counties[ca_counties$county %in% schools$county, c("county", "meals", "schools")]
  design <- survey::svydesign(~1, strata = ~county, weights = ~weight, data = schools)
  schools$county_schools[schools$county == "Butte"] <- sum(schools$county == "Butte")
  counted <- survey::svydesign(~1, strata = ~county, fpc = ~county_schools, data = schools)
  by_area <- function(formula, design, ...) {
    pb_fit(lean(formula), design, area = county, covariates = counties, ...)
  }
  narrow <- data.frame(x = stats::rnorm(12), n = 10, v = stats::rchisq(12, 9) / 9)
  narrow$y <- narrow$x + stats::rnorm(12, sd = 1.3)
  narrow$N <- seq(1000, 1200, length.out = 12)
  rates <- transform(narrow, p = stats::rbinom(12, 30, stats::plogis(x)) / 30)
  smoothed <- rlang::new_quosure(quote(estimated(v, n, N)), globalenv())
  fits <- list(
    replicates = by_area(api ~ meals, survey::as.svrepdesign(design, "bootstrap", replicates = 40)),
    counted = by_area(api ~ meals, counted),
    rates = by_area(low ~ meals, design, family = binomial),
    narrow = pb_fit(lean(y ~ x), narrow, D = !!smoothed),
    effective = pb_fit(lean(p ~ x), rates, family = binomial, n_eff = 3 * n),
    lmer = pb_fit(lme4::lmer(lean(api ~ meals + (1 | county)), schools)),
    glmer = pb_fit(lme4::glmer(lean(low ~ I(meals / 100) + (1 | county)), schools, binomial))
  )
  by_county <- list(by = "county")
  targets <- list(
    rates = list(pop_size = "schools"),
    effective = list(pop_size = "N"),
    lmer = by_county,
    glmer = by_county
  )
  list(fits = fits, targets = targets)
}

population_cases <- function() {
  set.seed(1)
  units <- data.frame(area = rep(1:9, each = 30), x = stats::rnorm(270), w = 2:4)
  units$region <- (units$area - 1) %/% 3
  units$y <- exp(3 + 0.3 * units$x + stats::rnorm(9, sd = 0.3)[units$area] + stats::rnorm(270) / 2)
  sampled <- rep(1:30, 9) <= 8
  survey <- units[sampled, ]
  cells <- expand.grid(age = 1:3, area = 1:8, people = 4000)
  cells$k <- stats::rpois(24, 4 * cells$age * exp(stats::rnorm(8, sd = 0.4))[cells$area])
  nested <- lean(y ~ x + (1 | area))
  fits <- list(
    linked = pb_fit(nested, transform(units, y = ifelse(sampled, y, NA)), transform = "log"),
    weighted = pb_fit(nested, survey::svydesign(~1, weights = ~w, data = survey)),
    two_level = pb_fit(lean(y ~ x + (1 | region / area)), survey, transform = "log_shift"),
    zero = pb_fit(nested, within(survey, y[1] <- 0), transform = "log"),
    benchmarked = pb_fit(nested, survey, transform = "log"),
    cells = pb_fit(lean(k ~ age + offset(log(people)) + (1 | area)), cells, family = poisson)
  )
  poverty <- list(by = "area", indicator = "headcount", threshold = 14)
  census <- c(poverty, list(newdata = units[c("area", "region", "x", "w")]))
  own <- list(top = function(y, weights) stats::weighted.mean(y > 30, weights))
  targets <- list(
    linked = poverty,
    weighted = c(census, list(pop_weights = "w")),
    two_level = replace(census, "indicator", list(c("headcount", own))),
    zero = census,
    benchmarked = c(census, list(benchmark = 0.3)),
    cells = list(by = "area", pop_size = "people", contrast = "pairwise")
  )
  list(fits = fits, targets = targets)
}

term_cases <- function() {
  set.seed(1)
  rows <- expand.grid(area = 1:12, year = 1:3, n = 30, N = 200)
  rows$k <- stats::rbinom(36, 30, stats::plogis(sin(rows$area / 2) + stats::rnorm(36, sd = 0.3)))
  W <- cbind(c(1:5, 7:10, 12), c(2:6, 8:11, 12))
  lean <- function(formula) `environment<-`(formula, list2env(list(W = W), parent = globalenv()))
  years <- lean(cbind(k, n - k) ~ bym2(1 | area, W) + ar1(0 + year | area))
  fits <- list(
    years = pb_fit(years, rows, family = binomial),
    crossed = pb_fit(lean(k ~ (1 | area) + (1 | year)), rows, family = poisson),
    linear = pb_fit(lean(k ~ bym2(1 | area, W)), rows[1:12, ], D = 6)
  )
  list(fits = fits, targets = list(years = list(by = "area", pop_size = "N")))
}

cluster_cases <- function() {
  set.seed(1)
  units <- data.frame(area = rep(1:8, each = 60), psu = rep(1:48, each = 10), x = stats::rnorm(480))
  effects <- stats::rnorm(8, sd = 0.3)[units$area] + stats::rnorm(48, sd = 0.3)[units$psu]
  units$y <- exp(3 + 0.3 * units$x + effects + stats::rt(480, 5) / 3)
  units$region <- units$area %% 2
  survey <- transform(units, w = 3 + psu %% 4)[units$psu %% 2 == 0 & 1:10 <= 5, ]
  design <- survey::svydesign(~psu, weights = ~w, data = survey)
  nested <- lean(y ~ x + (1 | area))
  fits <- list(
    means = pb_fit(nested, design),
    shares = pb_fit(lean(y < 18 ~ x + (1 | area)), design, family = binomial),
    poverty = pb_fit(nested, design, transform = "log")
  )
  census <- list(newdata = units[c("area", "region", "x")], by = "area")
  published <- survey::svyby(~y, ~region, design, survey::svymean)
  targets <- list(
    means = c(census, list(pop_size = 1, benchmark = published)),
    shares = c(census, list(pop_size = 1, total = TRUE, contrast = overall ~ area)),
    poverty = c(census, list(indicator = c("headcount", "gini"), threshold = 18))
  )
  list(fits = fits, targets = targets)
}

stage_cases <- function() {
  set.seed(1)
  units <- data.frame(area = rep(1:8, each = 24), psu = rep(1:32, each = 6), age = 1:3)
  units <- transform(units, x = stats::rnorm(192), w = 3 + psu %% 4, years = 1:2)
  units$y <- units$x + stats::rnorm(8)[units$area] + stats::rnorm(32)[units$psu] + stats::rnorm(192)
  units$k <- stats::rpois(192, units$years * exp(units$y / 4))
  design <- survey::svydesign(~psu, weights = ~w, data = units)
  nested <- lean(y ~ x + (1 | area))
  crossed <- lean(y ~ x + (1 | area) + (1 | age))
  fits <- list(
    replicates = pb_fit(nested, survey::as.svrepdesign(design, "JK1")),
    crossed = pb_fit(crossed, design),
    unclustered = pb_fit(crossed, survey::svydesign(~1, weights = ~w, data = units)),
    written = pb_fit(lean(y ~ x + (1 | area / psu)), design),
    poisson = pb_fit(lean(k ~ x + (1 | area)), design, family = poisson),
    slopes = pb_fit(lean(k ~ offset(log(years)) + (x | area)), units, family = poisson)
  )
  cells <- list(newdata = expand.grid(area = 1:9, age = 1:3, x = 0), by = "area", pop_size = 100)
  list(fits = fits, targets = lapply(fits, function(fit) cells))
}

source_cases <- function() {
  set.seed(1)
  rows <- data.frame(id = 1:16, group = rep(1:4, 4), x = stats::rnorm(16), v = c(0.5, 1), n = 40)
  rows$y <- rows$x + stats::rnorm(4)[rows$group] + stats::rnorm(16, sd = 1.3)
  rows$p <- stats::plogis(rows$y / 3)
  halves <- lapply(1:2, function(half) diag(as.numeric(rows$id %% 2 == half - 1)))
  model <- pb_model(rows$y, cbind(1, rows$x), outer(rows$group, 1:4, "==") + 0, R = halves)
  design <- survey::svydesign(~1, weights = ~weight, data = ca_schools[1:80, ])
  square <- sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 4, ymax = 4))
  W <- sf::st_sf(id = 1:16, geometry = sf::st_make_grid(sf::st_as_sfc(square), n = 4))
  on_map <- `environment<-`(y ~ bym2(1 | id, W), list2env(list(W = W), parent = globalenv()))
  fits <- list(
    components = pb_fit(model),
    metafor = pb_fit(metafor::rma(y, v, mods = lean(~x), data = rows)),
    svyby = pb_fit(lean(api ~ 1), survey::svyby(~api, ~county, design, survey::svymean)),
    polygons = pb_fit(on_map, rows, D = v),
    logit = pb_fit(lean(p ~ x), rows, D = v / 200, transform = "logit"),
    arcsine = pb_fit(lean(p ~ x), rows, n_eff = n, transform = "arcsine"),
    moments = pb_fit(lean(y ~ 1), rows, D = v, method = "fh", beta = "ols", floor = 0.1),
    observation = pb_fit(lean(y ~ x + diag(x | group)), rows, weights = 1 / v),
    fixed = pb_fit(lean(y ~ x), rows, D = v),
    changes = pb_fit(lean(y ~ x), transform(rows, year = (id + 3) %/% 4), D = v, area = id)
  )
  targets <- list(
    moments = list(quantiles = "empirical"),
    observation = list(target = "observation"),
    fixed = list(target = "fixed", newdata = data.frame(x = 0:1)),
    changes = list(by = c("group", "year"), contrast = sequential ~ year)
  )
  list(fits = fits, targets = targets, models = list(components = model))
}

shrunk_cases <- function() {
  set.seed(1)
  towns <- data.frame(area = 1:24, z = matrix(stats::rnorm(96), 24), kind = c("a", "b"), n = 40)
  towns$N <- 100 * towns$area
  towns$k <- stats::rbinom(24, 40, stats::plogis(towns$z.1 / 2 + stats::rnorm(24, sd = 0.3)))
  homes <- data.frame(area = rep(1:24, each = 12), age = sample(20:40, 288, TRUE))
  homes$y <- exp(sin(homes$age / 5) + towns$k[homes$area] / 20 + stats::rnorm(288, sd = 0.5))
  rates <- lean(cbind(k, n - k) ~ many(z.1:kind) + sized(1 | area, N))
  incomes <- lean(y ~ s(age, k = 5) + many(z.1:z.4) + sized(1 | area, N))
  fits <- list(
    linear = pb_fit(lean(k ~ s(z.1, k = 5) + many(z.2:kind)), towns, D = 8),
    rates = pb_fit(rates, towns, family = binomial),
    poverty = pb_fit(incomes, homes[1:12 <= 5, ], covariates = towns, transform = "log")
  )
  census <- list(newdata = homes[1:2], by = "area", indicator = "headcount", threshold = 2)
  list(fits = fits, targets = list(rates = list(pop_size = "N"), poverty = census))
}

part_cases <- function() {
  set.seed(1)
  people <- data.frame(area = rep(1:12, each = 15))
  people$status <- sample(c("a", "b", "c"), 180, TRUE, 1:3)
  people$amount <- (people$status != "c") * stats::rexp(180, 1 / sqrt(people$area))
  fits <- list(
    categories = pb_fit(lean(status ~ (1 | area)), people, family = "multinomial"),
    amounts = pb_fit(lean(amount ~ (1 | area)), people, family = "two_part")
  )
  areas <- list(newdata = data.frame(area = 1:4, N = 200), pop_size = "N")
  list(fits = fits, targets = lapply(fits, function(fit) areas))
}

# Lists of models, and results with what they remember.
store_responses <- function() {
  path <- sprintf("tests/testthat/fixtures/responses-format-%d.rds", pbsae:::object_format)
  if (file.exists(path)) {
    return(invisible())
  }
  set.seed(1)
  towns <- data.frame(town = 1:20, x = stats::rnorm(20), n = 40)
  towns$k <- stats::rbinom(20, 40, stats::plogis(towns$x + stats::rnorm(20, sd = 0.5)))
  towns$j <- stats::rbinom(20, 40, stats::plogis(stats::rnorm(20, -1)))
  fits <- pb_fit(lean(c(poor = cbind(k, n - k), idle = cbind(j, n - j)) ~ x), towns, area = "town")
  boots <- pb_boot(fits, B = 100, seed = 1)
  result <- pb_interval(boots)
  saved <- list(
    fits = fits,
    boots = boots,
    result = result,
    gain = summary(result)$gain,
    checks = pb_diagnose(fits, B = 19, seed = 1),
    validation = pb_validate(list(x = fits), seed = 1)
  )
  saveRDS(saved, path, compress = "xz")
}

store <- function(suffix, make_cases) {
  path <- sprintf("tests/testthat/fixtures/format-%d%s.rds", pbsae:::object_format, suffix)
  if (file.exists(path)) {
    return(invisible())
  }
  made <- make_cases()
  with_results <- function(fit, name) {
    arguments <- c(list(fit, B = 100, seed = 1), made$targets[[name]])
    boot <- do.call(pb_boot, arguments, envir = globalenv())
    results <- list(
      analytic = mspe_interval(fit, seed = 1),
      marginal = pb_interval(boot),
      bootstrap = pb_interval(boot, simultaneous = TRUE),
      tidied = tidy(boot),
      draws = as.matrix(boot)[1:5, ]
    )
    list(fit = fit, boot = boot, model = made$models[[name]], results = results)
  }
  saveRDS(Map(with_results, made$fits, names(made$fits)), path, compress = "xz")
}

store("", plain_cases)
store("-structured", structured_cases)
store("-survey", survey_cases)
store("-counts", count_cases)
store("-census", census_cases)
store("-designs", design_cases)
store("-populations", population_cases)
store("-terms", term_cases)
store("-clusters", cluster_cases)
store("-stages", stage_cases)
store("-sources", source_cases)
store("-shrunk", shrunk_cases)
store("-parts", part_cases)
store_responses()
