# Times whole calls beside their peers, as ratios within this run. Run by `make bench`.
# An argument keeps only the cases whose names match it. A case whose data or peer is missing is
# skipped: the data are read from PBSAE_REFERENCE_DIR, and sae is not among Debian's packages.

source("bench/cases.R")
wanted <- function(name, ...) {
  if (!grepl(c(commandArgs(TRUE), "")[1], name)) {
    return(FALSE)
  }
  ready <- all(vapply(list(...), function(need) !is.null(need) && !isFALSE(need), TRUE))
  if (!ready) {
    print_row(name, "skipped")
  }
  ready
}

milk <- reference_data("milk")
counties <- reference_data("counties")
on_milk <- function(B = 1000, threads = 1, ...) {
  pb_interval(yi ~ factor(MajorArea), milk, D = SD^2, B = B, seed = 1, threads = threads, ...)
}
on_counties <- function(B = 1000, threads = 1, D = (poverty_moe / 1.645)^2, ...) {
  pb_interval(
    poverty ~ no_diploma + over_65 + single_parent + no_vehicle + mobile_homes,
    counties,
    D = {{ D }},
    B = B,
    seed = 1,
    threads = threads,
    ...
  )
}
table_one <- function(threads) {
  design <- data.frame(D = rep(c(4, 0.6, 0.5, 0.4, 0.1), each = 3))
  intervals <- c("cox:pr", "mspe:fh", "mspe:pr", "equal_tailed:fh", "shortest:fh")
  pb_coverage(
    ~1,
    design,
    D = D,
    truth = c(A = 1),
    intervals = intervals,
    floor = 0.1,
    quantiles = "empirical",
    runs = 10000,
    seed = 1,
    threads = threads
  )
}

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
  units <- transform(made_units(1000, 100), psu = rep(1:10000, 10), weight = runif(1e5, 50, 150))
  design <- survey::svydesign(~psu, weights = ~weight, data = units)
  group_means <- data.frame(group = 1:1000, x = rnorm(1000))
  against(
    "a design of 100,000 rows, 1,000 areas",
    function() pb_interval(y ~ x, design, area = group, covariates = group_means, threads = 1),
    "`svyby()` alone",
    function() survey::svyby(~y, ~group, design, survey::svymean)
  )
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
  name <- "3,107 counties, binomial with `bym2()`, B = 1,000"
  long_calls[[name]] <- function(threads = 1) {
    pb_interval(shares, votes, family = binomial, seed = 1, threads = threads)
  }
  normals <- function() rnorm(3107 * 1000)
  against(name, long_calls[[name]], "`rnorm(m * B)`", normals)
  fit <- function() pb_fit(shares, votes, family = binomial)
  against("the same, `pb_fit()`", fit, "`rnorm(m * B)`", normals)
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

print_header("case", "B", "pbsae, per replicate", "peer", "its time", "times faster")
per_replicate <- function(name, B, ours, peer_name, peer_count, peer) {
  time <- seconds(function() ours(B, 1), function() peer(peer_count)) / c(B, peer_count)
  print_row(
    name,
    figure(B),
    duration(time[1]),
    peer_name,
    duration(time[2]),
    figure(time[2] / time[1])
  )
  long <- max(B, ceiling(1.5 / time[1]))
  long_calls[[paste0(name, ", B = ", figure(signif(long, 2)))]] <<- function(threads) {
    ours(signif(long, 2), threads)
  }
}
against_bootmer <- function(name, formula, data, package, B, peer_count, by = NULL) {
  if (wanted(name, installed("lme4"), installed(package))) {
    data <- getExportedValue(package, data)
    rows <- if (is.null(by)) seq_len(nrow(data)) else which(!duplicated(data[[by]]))
    targets <- data[utils::head(rows, 200), ]
    fit <- lme4::lmer(formula, data)
    ours <- function(B, threads) {
      pb_interval(formula, data, newdata = targets, B = B, seed = 1, threads = threads)
    }
    # The peer only refits: it is spared the predictions.
    per_replicate(name, B, ours, "`bootMer()`", peer_count, function(count) {
      lme4::bootMer(fit, lme4::fixef, count)
    })
  }
}
if (wanted("SIDS", installed("lme4"), installed("sf"))) {
  sids <- as.data.frame(sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE))
  deaths <- SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74)) + (1 | NAME)
  fit <- lme4::glmer(deaths, sids, poisson)
  ours <- function(B, threads) {
    pb_interval(deaths, sids, family = poisson, B = B, seed = 1, threads = threads)
  }
  per_replicate("SIDS", 10000, ours, "`bootMer()`", 20, function(count) {
    lme4::bootMer(fit, lme4::fixef, count)
  })
}
cells <- reference_data("poll")
if (wanted("poll", cells, installed("lme4"))) {
  cells$n <- tabulate(sample(rep(seq_len(nrow(cells)), cells$N), 5000), nrow(cells))
  cells$k <- stats::rhyper(nrow(cells), cells$yes, cells$N - cells$yes, cells$n)
  opinion <- cbind(k, n - k) ~
    male + repvote + (1 | state) + (1 | region) + (1 | eth) + (1 | age) + (1 | educ)
  ours <- function(B, threads) {
    pb_interval(
      opinion,
      cells,
      family = binomial,
      by = state,
      pop_size = N,
      B = B,
      threads = threads
    )
  }
  per_replicate("a poll of 5,000, five terms", 1000, ours, "one `glmer()` fit", 1, function(count) {
    lme4::glmer(opinion, cells[cells$n > 0, ], binomial)
  })
}
austria <- lapply(
  c(survey = "austria_survey", census = "austria_census"),
  reference_data,
  encoding = "UTF-8"
)
if (wanted("austria", austria$survey, installed("emdi") || installed("sae"))) {
  covariates <- names(austria$survey)[2:15]
  fixed <- reformulate(covariates, "eqIncome")
  ours <- function(B, threads) {
    pb_interval(
      update(fixed, ~ . + (1 | district)),
      austria$survey,
      newdata = austria$census,
      by = district,
      transform = "box_cox",
      indicator = c(sorted, "quintile_share", "q25", "q75"),
      threshold = 10885.33,
      B = B,
      seed = 1,
      threads = threads
    )
  }
  # Both peers simulate 50 censuses in each replicate. sae has one indicator, and a given lambda.
  peers <- list(
    "`emdi::ebp()`" = function(count) {
      emdi::ebp(
        fixed,
        austria$census,
        "district",
        austria$survey,
        "district",
        threshold = 10885.33,
        MSE = TRUE,
        B = count
      )
    },
    "`sae::pbmseebBHF()`" = function(count) {
      code <- function(rows) match(rows$district, unique(austria$census$district))
      survey <- cbind(austria$survey, code = code(austria$survey))
      census <- cbind(code(austria$census), model.matrix(fixed, austria$census)[, -1])
      utils::capture.output(sae::pbmseebBHF(
        fixed,
        code,
        unique(census[, 1]),
        census,
        B = count,
        MC = 50,
        data = survey,
        lambda = 0.6,
        indicator = function(y) mean(y < 10885.33)
      ))
    }
  )
  peer <- if (installed("emdi")) 1 else 2
  per_replicate("austria", 1000, ours, names(peers)[peer], 10, peers[[peer]])
}
corn <- reference_data("corn")
if (wanted("corn", corn, installed("sae"))) {
  means <- reference_data("corn_counties")
  corn_formula <- CornHec ~ CornPix + SoyBeansPix + (1 | County)
  ours <- function(B, threads) {
    pb_interval(
      corn_formula,
      corn,
      newdata = means,
      pop_size = N,
      B = B,
      seed = 1,
      threads = threads
    )
  }
  per_replicate("corn", 10000, ours, "`sae::pbmseBHF()`", 100, function(count) {
    utils::capture.output(sae::pbmseBHF(
      CornHec ~ CornPix + SoyBeansPix,
      County,
      meanxpop = means[c(1, 4, 5)],
      popnsize = means[c(1, 3)],
      B = count,
      data = corn
    ))
  })
}
against_bootmer(
  "Hsb82",
  mAch ~ ses + minrty + sx + sector + (1 | school),
  "Hsb82",
  "mlmRev",
  10000,
  100,
  "school"
)
against_bootmer("sleepstudy", Reaction ~ Days + (Days | Subject), "sleepstudy", "lme4", 10000, 200)
against_bootmer(
  "Penicillin",
  diameter ~ (1 | plate) + (1 | sample),
  "Penicillin",
  "lme4",
  10000,
  200
)
against_bootmer(
  "Chem97",
  score ~ gcsecnt + (1 | school) + (1 | lea),
  "Chem97",
  "mlmRev",
  1000,
  10,
  "school"
)
against_bootmer(
  "InstEval",
  y ~ service + (1 | s) + (1 | d) + (1 | dept),
  "InstEval",
  "lme4",
  200,
  3,
  "d"
)
grapes <- reference_data("grapes")
if (wanted("grapes", grapes, installed("sae"))) {
  W <- matrix(0, 274, 274)
  links <- reference_data("grapes_neighbours")
  W[cbind(links$from, links$to)] <- links$weight
  grapes_formula <- grapehect ~ area + workdays - 1 + sar(1 | id, W)
  ours <- function(B, threads) {
    pb_interval(grapes_formula, grapes, D = var, B = B, seed = 1, threads = threads)
  }
  per_replicate("grapes", 1000, ours, "`sae::pbmseSFH()`", 20, function(count) {
    utils::capture.output(sae::pbmseSFH(
      grapehect ~ area + workdays - 1,
      var,
      W,
      B = count,
      data = grapes
    ))
  })
}

print_header("case", "one thread", "two threads", "speed-up")
if (wanted("threads, Fay-Herriot", counties)) {
  long_calls[["counties, B = 1,000"]] <- function(threads) on_counties(1000, threads)
  long_calls[["counties, B = 50,000"]] <- function(threads) on_counties(50000, threads)
  long_calls[["Table 1"]] <- table_one
}
for (name in if (wanted("threads")) names(long_calls)) {
  time <- seconds(function() long_calls[[name]](1), function() long_calls[[name]](2))
  print_row(name, duration(time[1]), duration(time[2]), figure(time[1] / time[2]))
}

print_header("`mc_se` of 0.1% of the half-width, on milk", "B", "time")
for (quantiles in if (wanted("precision", milk)) c("smooth", "empirical")) {
  run <- function() on_milk("auto", quantiles = quantiles, B_max = 1e7)
  print_row(quantiles, figure(attr(run(), "B")), duration(seconds(run)))
}
