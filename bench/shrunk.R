# Models with `many()`, for speed.R.

print_header("case", "pbsae", "against", "its time", "ratio")
facts <- reference_data("county_facts")
if (wanted("many, counties", facts, votes)) {
  wide <- merge(facts, votes[c("fips", "state", "dem2016", "rep2016")])
  columns <- names(facts)[2:41]
  # Sizes that all differ are the hard case for `sized()`.
  set.seed(1)
  wide$n <- round(10 + sqrt(wide$population) / 10 * exp(stats::rnorm(nrow(wide), sd = 0.5)))
  shares <- with(wide, dem2016 / (dem2016 + rep2016))
  wide$y <- stats::rbinom(nrow(wide), wide$n, shares) / wide$n
  on_wide <- function(formula) {
    function() pb_interval(formula, wide, n_eff = n, transform = "arcsine", seed = 1, threads = 1)
  }
  normals <- function() rnorm(nrow(wide) * 1000)
  plain <- y ~ bachelors + white + many(all_of(columns))
  with_size <- update(plain, . ~ . + sized(1 | fips, population))
  against("3,102 counties, `many()` of 40, B = 1,000", on_wide(plain), "`rnorm(m * B)`", normals)
  against("the same with `sized()`", on_wide(with_size), "`rnorm(m * B)`", normals)

  counts <- update(with_size, cbind(round(y * n), n - round(y * n)) ~ .)
  on_counts <- function(rows, B) {
    function() pb_interval(counts, rows, family = binomial, B = B, seed = 1, threads = 1)
  }
  against("the same as counts, B = 200", on_counts(wide, 200), "`rnorm(m * 1000)`", normals)

  # The peer is given pbsae's own columns, and only fits.
  texas <- transform(wide[wide$state == "Texas", ], area = factor(fips))
  blocks <- lapply(pb_fit(counts, texas, family = binomial)$spec$shrunk, function(term) {
    term$block[term$index, ]
  })
  texas[c("linear", "curved")] <- blocks
  penalties <- lapply(texas[c("linear", "curved")], function(block) list(diag(ncol(block))))
  # It needs more rows than coefficients, so it gets each area's successes and failures apart.
  both <- texas[rep(seq_len(nrow(texas)), 2), ]
  both$hit <- rep(1:0, each = nrow(texas))
  both$n <- round(both$n * abs(1 - both$hit - both$y))
  on_gam <- function() {
    formula <- hit ~ bachelors + white + linear + curved + s(area, bs = "re")
    mgcv::gam(formula, binomial, both, weights = n, paraPen = penalties, method = "REML")
  }
  against("Texas, counts, B = 1,000", on_counts(texas, 1000), "one `mgcv::gam()` fit", on_gam)

  three <- function() {
    formulas <- list(two = ~ bachelors + white, many = plain[-2], sized = with_size[-2])
    lapply(formulas, function(right) pb_fit(update(counts, right), texas, family = binomial))
  }
  models <- suppressMessages(three())
  on_splits <- function() pb_validate(models, seed = 1, threads = 1)
  against("Texas, `pb_validate()` of three count models", on_splits, "their three fits", three)
  on_ranks <- function() {
    pb_rank(
      plain,
      wide,
      n_eff = n,
      transform = "arcsine",
      simultaneous = FALSE,
      top = 0.1,
      threads = 1
    )
  }
  against("3,102 counties, each one's ranks and `p_top`", on_ranks, "the intervals", on_wide(plain))
}
if (wanted("many, census")) {
  on_plain <- made_census(4e6, 2000)
  on_many <- made_census(4e6, 2000, area_covariates = 40)
  against(
    "census of 4 million rows, `many()` of 40",
    function() on_many(additive),
    "the same without",
    function() on_plain(additive)
  )
  rm(on_plain, on_many)
}
