# Linear models with `many()`, for speed.R.

print_header("case", "pbsae", "against", "its time", "ratio")
facts <- reference_data("county_facts")
if (wanted("many, counties", facts, votes)) {
  wide <- merge(facts, votes[c("fips", "dem2016", "rep2016")])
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
