# One replicate beside a peer's, for speed.R.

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
