# The studies of many covariates, for studies.R.

# Real areas with a known rate. `usual` is two covariates that an analyst would think of first, and
# `all` is every one on offer. `effort` multiplies the sample sizes.
wide_population <- function(table, area, N, rate, usual, all, effort) {
  n <- pmin(effort * sample_sizes(N, moderate), N %/% 4)
  all <- all[vapply(table[all], stats::sd, 0) > 0]
  list(rows = data.frame(area, N, K = round(rate * N), n, table[all]), usual = usual, all = all)
}

wide_counties <- function(states, what) {
  facts <- reference("data/county_facts")
  d <- merge(facts, reference("data/votes")[c("fips", "state", "dem2016", "rep2016")])
  d <- d[d$state %in% states, ]
  rate <- if (what == "vote") d$dem2016 / (d$dem2016 + d$rep2016) else d[[what]] / 100
  usual <- c("bachelors", "white")
  wide_population(d, d$fips, d$population, rate, usual, names(facts)[2:41], 1 + (what != "vote"))
}

# A rate in 2010, with covariates from the census of 2000.
wide_municipalities <- function(state, what) {
  d <- reference("data/brazil")
  d <- d[d$state == state, ]
  rate <- d[[paste0(what, "_2010")]] / 100
  effort <- if (what == "jobless") 5 else 2
  wide_population(d, d$code, d$people_2010, rate, c(what, "rural"), names(d)[3:49], effort)
}

wide_populations <- list(
  california = function() wide_counties("California", "vote"),
  texas = function() wide_counties("Texas", "vote"),
  georgia = function() wide_counties("Georgia", "poverty"),
  lakes = function() wide_counties(c("Wisconsin", "Minnesota"), "uninsured"),
  pernambuco = function() wide_municipalities("Pernambuco", "poor"),
  catarina = function() wide_municipalities("Santa Catarina", "poor"),
  goias = function() wide_municipalities("Goias", "jobless"),
  para = function() wide_municipalities("Para", "very_poor")
)

# A simple random sample in four areas of five.
wide_study <- function(population, intervals, runs) {
  rows <- population$rows
  truth <- rows$K / rows$N
  rowMeans(sapply(runs + seq_len(runs), function(run) {
    set.seed(run)
    d <- transform(rows, k = stats::rhyper(nrow(rows), K, N - K, n), K = NULL)
    d$k[sample(nrow(d), nrow(d) %/% 5)] <- NA
    result <- suppressWarnings(suppressMessages(intervals(d, population$usual, population$all)))
    holds <- result$lower <= truth + 1e-9 & truth <= result$upper + 1e-9
    c(
      score(result, truth),
      rmse = sqrt(mean((result$estimate - truth)^2)),
      smallest = mean(holds[rank(d$N) <= nrow(d) / 5]),
      highest = mean(holds[rank(-result$estimate) <= nrow(d) / 10]),
      unsampled = mean(holds[is.na(d$k)])
    )
  }))
}

wide_rates <- function(d, terms) {
  formula <- stats::reformulate(terms, "cbind(k, n - k)", env = parent.frame())
  pb_interval(formula, d, family = "binomial", area = "area", pop_size = "N")
}

# Forward by AIC, in a regression of the empirical logits.
searched_terms <- function(d, usual, all) {
  d$logit <- stats::qlogis((d$k + 0.5) / (d$n + 1))
  start <- stats::lm(stats::reformulate(usual, "logit"), d[!is.na(d$k), ])
  found <- stats::step(start, stats::reformulate(all), direction = "forward", trace = 0)
  labels(stats::terms(found))
}

shrunk_terms <- c("many(all_of(all))", "sized(1 | area, N)")

wide_analyses <- list(
  two = function(d, usual, all) wide_rates(d, usual),
  searched = function(d, usual, all) wide_rates(d, searched_terms(d, usual, all)),
  many = function(d, usual, all) wide_rates(d, c(usual, shrunk_terms)),
  arcsine = function(d, usual, all) {
    formula <- stats::reformulate(c(usual, shrunk_terms), "k / n", env = environment())
    pb_interval(formula, d, n_eff = "n", transform = "arcsine")
  }
)

# A poverty map whose model also has each area's means of the covariates in the census.
with_area_means <- function(formula, survey, census, line) {
  x <- stats::model.matrix(lme4::nobars(formula[-2]), census)[, -1]
  means <- rowsum(x, census$area) / c(table(census$area))
  colnames(means) <- paste0("mean_", seq_len(ncol(x)))
  pb_interval(
    stats::update(formula, . ~ . + many(starts_with("mean_"))),
    survey,
    covariates = data.frame(area = rownames(means), means),
    newdata = census,
    by = "area",
    transform = "box_cox",
    indicator = indicators,
    threshold = line,
    B = 400
  )
}

# 100 areas, of which 20 are unsampled, with one covariate and 50 more whose coefficients have this
# `sd`. Gives the scores with those in many(), and without them.
wide_model <- function(family, sd) {
  z <- matrix(stats::rnorm(5000), 100, dimnames = list(NULL, paste0("z", 1:50)))
  d <- data.frame(x = stats::rnorm(100), z, n = c(5, 10, 20, 40, 80))
  truth <- -1 + 0.5 * d$x + drop(z %*% stats::rnorm(50, sd = sd)) + stats::rnorm(100, sd = 0.5)
  d$y <- stats::rnorm(100, truth, sqrt(4 / d$n))
  arguments <- list(d, D = 4 / d$n)
  if (family == "binomial") {
    truth <- stats::plogis(truth)
    d$y <- stats::rbinom(100, d$n, truth) / d$n
    arguments <- list(d, n_eff = d$n, family = family)
  }
  arguments[[1]]$y[1:20] <- NA
  of <- function(formula) score(do.call(pb_interval, c(formula, arguments, B = 500)), truth)
  suppressWarnings(suppressMessages(c(of(y ~ x + many(z1:z50)), without = of(y ~ x)[["score"]])))
}

wide_studies <- list(
  wide_model = function(runs = 100) {
    over(sd = c(0, 0.1), family = c("gaussian", "binomial"), function(family, sd) {
      set.seed(1)
      t(rowMeans(replicate(runs, wide_model(family, sd))))
    })
  },
  wide = function(runs = 20) {
    each <- function(analysis, population) {
      t(wide_study(wide_populations[[population]](), wide_analyses[[analysis]], runs))
    }
    over(each, analysis = names(wide_analyses), population = names(wide_populations))
  },
  wide_poverty = function(runs = 20) {
    analyses <- list(without = poverty_map("area", "empirical"), many = with_area_means)
    names <- c(names(censuses), names(clustered_censuses), names(large_censuses))
    over(analysis = names(analyses), census = names, function(analysis, census) {
      by_indicator(indicator_study(all_censuses[[census]](), analyses[[analysis]], runs))
    })
  }
)
