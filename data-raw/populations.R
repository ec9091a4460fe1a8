# Real populations whose area values are known. No model is true of any. samples.R draws from them.

# A table of the reference folder. Without the folder, over() skips what needs it.
reference <- function(name) {
  paths <- file.path(Sys.getenv("PBSAE_REFERENCE_DIR"), paste0(name, c(".csv", ".csv.gz")))
  if (!any(file.exists(paths))) {
    stop(errorCondition(paste(name, "is in the reference folder"), class = "no_reference"))
  }
  utils::read.csv(paths[file.exists(paths)], encoding = "UTF-8")
}

# A row for each unit: `area`, `y`, a covariate `x`, and perhaps a `cluster`.
population <- function(area, y, x, cluster = NA, least = 8) {
  units <- stats::na.omit(data.frame(
    area = factor(area),
    y = y + 0,
    x,
    cluster = paste(area, cluster)
  ))
  droplevels(units[table(units$area)[units$area] >= least, ])
}

schools <- function() {
  utils::data("api", package = "survey", envir = environment())
  apipop
}
earnings <- function() reference("data/earnings")

mean_populations <- list(
  schools = function() with(schools(), population(cname, api00, meals, dnum)),
  schools_weak = function() with(schools(), population(cname, api00, ell, dnum)),
  chemistry = function() with(mlmRev::Chem97, population(lea, score, gcsecnt, school)),
  log_earnings = function() with(earnings(), population(state, log(earnings), educ, puma)),
  earnings = function() with(earnings(), population(state, earnings, educ, puma))
)

rate_populations <- list(
  low_score = function() with(schools(), population(cname, api00 < 600, meals, dnum)),
  top_grade = function() with(mlmRev::Chem97, population(lea, score == 10, gcsecnt, school)),
  low_pay = function() {
    with(earnings(), population(state, earnings < 0.6 * median(earnings), educ, puma))
  },
  top_pay = function() {
    with(earnings(), population(state, earnings > quantile(earnings, 0.97), educ, puma))
  }
)

# Censuses, for poverty indicators. `y` is the income, and `line` the poverty line.
census <- function(units, area, y, formula, line = 0.6 * stats::median(y)) {
  units <- cbind(units, area = factor(area), y = y)
  list(
    units = droplevels(units[table(units$area)[units$area] >= 16 & y > 0, ]),
    formula = formula,
    line = line
  )
}

censuses <- list(
  earnings = function() {
    units <- earnings()
    census(units, units$state, units$earnings, y ~ educ + exper + I(exper^2) + (1 | area))
  },
  austria = function() {
    units <- reference("data/austria_census")
    formula <- y ~ gender +
      eqsize +
      cash +
      self_empl +
      unempl_ben +
      age_ben +
      surv_ben +
      rent +
      fam_allow +
      cap_inv +
      (1 | area)
    census(units, units$district, units$eqIncome, formula)
  }
)

# These have a `cluster`, so they suit `draw = cluster_design` too.
clustered_censuses <- list(
  consumption = function() {
    units <- transform(reference("data/pakistan"), cluster = psu)
    formula <- y ~ urban +
      log(size) +
      children +
      age +
      literate +
      rooms +
      electricity +
      gas +
      internet +
      computer +
      (1 | area)
    census(units, units$stratum, units$consumption_pc, formula)
  },
  houses = function() {
    units <- transform(reference("data/houses"), cluster = block)
    census(
      units,
      units$zipcode,
      units$price,
      y ~ log(sqft_living) + log(sqft_lot) + grade + view + condition + (1 | area)
    )
  },
  pupils = function() {
    units <- transform(mlmRev::Chem97, cluster = school)
    census(units, units$lea, units$gcsescore, y ~ score + gender + age + (1 | area), 5.5)
  }
)

# Areas of about 1,000 units, where the model's own error is most of the error, as in a real census.
large_censuses <- list(
  income = function() {
    units <- transform(reference("data/chile"), floor = factor(floor))
    formula <- y ~ log(size) + age + female + school + I(school^2) + rooms + floor + (1 | area)
    census(units, paste(units$region, units$rural), units$income_pc, formula)
  },
  diamonds = function() {
    gems <- as.data.frame(ggplot2::diamonds)
    census(
      gems[c("carat", "cut", "depth")],
      paste(gems$color, gems$clarity),
      gems$price,
      y ~ log(carat) + cut + depth + (1 | area)
    )
  }
)

# Errors that look normal, and areas whose Ginis differ all the same.
workers_census <- function() {
  utils::data("CPSSW8", package = "AER", envir = environment())
  formula <- y ~ education + gender + age + I(age^2) + (1 | area)
  census(CPSSW8, paste(CPSSW8$region, CPSSW8$age %/% 3), CPSSW8$earnings, formula)
}

# No constant was tuned on these.
school_census <- function(response, ...) {
  units <- stats::na.omit(schools()[c(response, "meals", "ell", "stype", "cname", "dnum")])
  units$cluster <- units$dnum
  census(units, units$cname, units[[response]], y ~ meals + ell + stype + (1 | area), ...)
}
held_out_censuses <- list(
  scores = function() school_census("api00", 550),
  enrolment = function() school_census("enroll")
)

# US counties' Democratic share of the two-party vote: `rows`, by year and then `area`, and their
# neighbours `W`.
elections <- function(states = NULL, years = 2016) {
  votes <- reference("data/votes")
  if (!is.null(states)) {
    votes <- votes[votes$state %in% states, ]
  }
  rows <- do.call(
    rbind,
    lapply(years, function(year) {
      K <- votes[[paste0("dem", year)]]
      N <- K + votes[[paste0("rep", year)]]
      data.frame(
        area = votes$fips,
        year,
        x = c(scale(votes$no_degree)),
        z = c(scale(votes$white)),
        K,
        N,
        truth = K / N
      )
    })
  )
  pairs <- stats::na.omit(sapply(reference("data/votes_neighbours"), match, votes$fips))
  W <- Matrix::sparseMatrix(
    c(pairs),
    c(pairs[, 2:1]),
    x = 1,
    dims = rep(nrow(votes), 2),
    dimnames = list(votes$fips, votes$fips)
  )
  list(rows = rows, W = W)
}
regions <- list(
  lakes = c("Wisconsin", "Minnesota"),
  georgia = "Georgia",
  ohio = c("Ohio", "West Virginia")
)
