# Whole calls beside a yardstick, for speed.R. Long ones go in `long_calls`, to try two threads.

print_header("case", "pbsae", "against", "its time", "ratio")
against <- function(name, ours, peer_name, peer) {
  time <- seconds(ours, peer)
  print_row(name, duration(time[1]), peer_name, duration(time[2]), figure(time[1] / time[2]))
}
if (wanted("counties, B = 1,000", counties)) {
  against("counties, B = 1,000", on_counties, "`rnorm(m * B)`", function() rnorm(3142 * 1000))
  against(
    "counties, simultaneous",
    function() on_counties(simultaneous = TRUE),
    "the plain call",
    on_counties
  )
}
if (wanted("counties, estimated", counties)) {
  # The survey samples about one person in forty.
  counties$n <- ceiling(counties$population / 40)
  against(
    "counties, `estimated()`",
    function() on_counties(D = estimated((poverty_moe / 1.645)^2, n)),
    "the plain call",
    on_counties
  )
  against(
    "counties, `estimated()` with `N`",
    function() on_counties(D = estimated((poverty_moe / 1.645)^2, n, population)),
    "the plain call",
    on_counties
  )
}
if (wanted("design", installed("survey"))) {
  made <- made_survey(2000)
  time <- seconds(
    function() made$run(1),
    function() made$run(20),
    function() survey::svyby(~y1, ~area, made$design, survey::svymean),
    budget = 10
  )
  cases <- c("a design of 80,000 rows in 2,000 areas, B = 200", "the same, 20 responses")
  for (at in 1:2) {
    ratio <- figure(time[at] / time[3])
    print_row(cases[at], duration(time[at]), "one `svyby()`", duration(time[3]), ratio)
  }
  rm(made)
}
if (wanted("milk, B = 10,000", milk)) {
  against("milk, B = 10,000", function() on_milk(10000), "`rnorm(m * B)`", function() {
    rnorm(43 * 10000)
  })
  against("milk, `calibrate = 1`", function() on_milk(calibrate = 1), "the plain call", on_milk)
}
if (wanted("milk, analytic peer", milk, installed("sae"))) {
  milk$variance <- milk$SD^2
  peer <- function() sae::mseFH(yi ~ factor(MajorArea), variance, data = milk)
  analytic <- function() mspe_interval(yi ~ factor(MajorArea), milk, D = SD^2)
  against("milk, B = 1,000", on_milk, "one `sae::mseFH()`", peer)
  against("milk, `mspe_interval()`", analytic, "one `sae::mseFH()`", peer)
}
if (wanted("Table 1")) {
  against("Table 1, two threads", function() table_one(2), "its 150 million normals", function() {
    for (i in 1:150) {
      rnorm(1e6)
    }
  })
}
if (wanted("2 million rows", installed("lme4"))) {
  units <- made_units(1000, 2000)
  group_means <- data.frame(group = 1:1000, x = 0, size = 1e5)
  against(
    "2 million rows, 1,000 area means",
    function() {
      pb_interval(
        y ~ x + (1 | group),
        units,
        newdata = group_means,
        pop_size = size,
        seed = 1,
        threads = 1
      )
    },
    "one `lmer()` fit",
    function() lme4::lmer(y ~ x + (1 | group), units)
  )
  rm(units)
}
if (wanted("InstEval, one fit", installed("lme4"))) {
  ratings <- y ~ service + (1 | s) + (1 | d) + (1 | dept)
  against(
    "InstEval, `pb_fit()`",
    function() pb_fit(ratings, lme4::InstEval),
    "`lmer()`",
    function() {
      lme4::lmer(ratings, lme4::InstEval)
    }
  )
}
if (wanted("InstEval, REML", installed("lme4"))) {
  crossed <- y ~ service + (1 | s) + (1 | d)
  formulas <- list(
    "InstEval, `method = \"reml\"`" = update(crossed, . ~ . + (1 | dept)),
    "the same without `dept`" = crossed
  )
  for (name in names(formulas)) {
    against(
      name,
      function() pb_fit(formulas[[name]], lme4::InstEval, method = "reml"),
      "`lmer()`",
      function() lme4::lmer(formulas[[name]], lme4::InstEval)
    )
  }
}
long_calls <- list()
if (wanted("lattice")) {
  map <- made_lattice(55^2)
  name <- "`sar()` on a 55 \u00d7 55 lattice, B = 1,000"
  long_calls[[name]] <- function(threads = 1) {
    pb_interval(
      y ~ X1 + sar(1 | id, map$weights),
      map$areas,
      D = variance,
      seed = 1,
      threads = threads
    )
  }
  against(name, long_calls[[name]], "`rnorm(m * B)`", function() rnorm(55^2 * 1000))
}
votes <- reference_data("votes")
if (wanted("bym2 counties", votes)) {
  votes$k <- stats::rbinom(nrow(votes), 20, votes$dem2016 / (votes$dem2016 + votes$rep2016))
  pairs <- reference_data("votes_neighbours")
  shares <- cbind(k, 20 - k) ~ no_degree + white + bym2(1 | fips, pairs)
  name <- "3,107 counties, binomial with `bym2()`, B = 200"
  long_calls[[name]] <- function(threads = 1) {
    pb_interval(shares, votes, family = binomial, B = 200, seed = 1, threads = threads)
  }
  normals <- function() rnorm(3107 * 1000)
  against(name, long_calls[[name]], "`rnorm(m * 1000)`", normals)
  finite <- function() {
    pb_interval(
      shares,
      votes,
      family = binomial,
      pop_size = dem2016 + rep2016,
      B = 200,
      seed = 1,
      threads = 1
    )
  }
  against("the same with `pop_size`", finite, "`rnorm(m * 1000)`", normals)
  fit <- function() pb_fit(shares, votes, family = binomial)
  against("the same, `pb_fit()`", fit, "`rnorm(m * 1000)`", normals)
}
scotland <- reference_data("scotland")
if (wanted("bym2 Scotland", scotland, installed("lme4"))) {
  borders <- reference_data("scotland_neighbours")
  cancers <- y ~ I(x / 10) + offset(log(E)) + bym2(1 | id, borders)
  against(
    "Scotland (56 areas), Poisson with `bym2()`, B = 1,000",
    function() pb_interval(cancers, scotland, family = poisson, seed = 1, threads = 1),
    "one `glmer()` fit with `(1 \\| id)`",
    function() lme4::glmer(y ~ I(x / 10) + offset(log(E)) + (1 | id), scotland, poisson)
  )
}
if (wanted("census of 4 million rows")) {
  on_census <- made_census(4e6, 2000)
  calls <- list(
    "census of 4 million rows: mean, headcount, gap" = function(threads = 1) {
      on_census(additive, threads)
    },
    "the same with Gini and quantiles" = function(threads = 1) on_census(sorted, threads)
  )
  for (name in names(calls)) {
    against(name, calls[[name]], "`rnorm(rows * B)`", function() {
      for (b in 1:200) {
        rnorm(4e6)
      }
    })
  }
  long_calls <- c(long_calls, calls)
}

if (wanted("pb_diagnose")) {
  units <- transform(made_units(50, 40), y = y > stats::median(y))
  binary <- function() pb_fit(y ~ x + (1 | group), units, family = binomial)
  checks <- function() pb_diagnose(binary(), seed = 1)
  against("`pb_diagnose()` on 2,000 binary rows, B = 499", checks, "one `pb_fit()`", binary)
}
if (wanted("shapes", installed("sf"))) {
  nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  mapped <- transform(nc[rep(1:100, 40), "NAME"], y = rnorm(4000) + rnorm(100))
  by_county <- function(rows) {
    force(rows)
    function() pb_interval(y ~ (1 | NAME), rows, by = NAME, seed = 1, threads = 1)
  }
  plain <- by_county(sf::st_drop_geometry(mapped))
  against("`by` on 4,000 rows with shapes", by_county(mapped), "the same without", plain)
}
if (wanted("survey's checks", milk, counties)) {
  # The checks of a call's own result, made again, against that call.
  of_call <- function(name, call, ...) {
    boot <- suppressMessages(pb_boot(..., B = 2))
    levels <- suppressMessages(call())
    request <- pbsae:::new_request()
    checks <- function() {
      suppressMessages(pbsae:::survey_doubts(boot$fit, boot$targets, request, levels))
    }
    against(paste("the survey's checks:", name), checks, "the whole call", call)
  }
  of_call("milk", on_milk, yi ~ factor(MajorArea), milk, D = SD^2)
  analytic <- function() mspe_interval(yi ~ factor(MajorArea), milk, D = SD^2)
  of_call("milk, `mspe_interval()`", analytic, yi ~ factor(MajorArea), milk, D = SD^2)
  formula <- poverty ~ no_diploma + over_65 + single_parent + no_vehicle + mobile_homes
  of_call("counties", on_counties, formula, counties, D = (poverty_moe / 1.645)^2)
}
