# The population and the sampling design behind the example data.

school_population <- function() {
  api <- new.env()
  utils::data("api", package = "survey", envir = api)
  schools <- api$apipop
  data.frame(
    school = schools$cds,
    county = schools$cname,
    type = factor(schools$stype, c("E", "M", "H"), c("elementary", "middle", "high")),
    api = schools$api00,
    meals = schools$meals,
    ell = schools$ell
  )
}

# One school in ten from each county, and at least five, but never all.
sample_size <- function(schools) {
  pmin(schools - 1, pmax(5, round(schools / 10)))
}

draw_schools <- function(population, counties = unique(population$county)) {
  strata <- split(seq_len(nrow(population)), population$county)[counties]
  rows <- lapply(strata, function(rows) rows[sample.int(length(rows), sample_size(length(rows)))])
  population[sort(unlist(rows)), ]
}

# A few schools say little of a county's variance, so it is smoothed against the county's size.
summarise_counties <- function(sample, population) {
  county <- sort(unique(population$county), method = "radix")
  by_county <- function(data, values, summary) {
    as.vector(tapply(values, factor(data$county, county), summary))
  }
  schools <- by_county(population, population$api, length)
  sampled <- tabulate(match(sample$county, county), length(county))
  own <- by_county(sample, sample$api, stats::var)
  df <- pmax(sampled - 1, 0)
  trend <- stats::glm(pmax(own, 1) ~ log(schools), stats::Gamma("log"), weights = df)
  within <- stats::predict(trend, data.frame(schools), type = "response")
  data.frame(
    county = county,
    api = by_county(sample, sample$api, mean),
    variance = ifelse(sampled > 0, within * (1 / sampled - 1 / schools), NA),
    sampled = sampled,
    schools = schools,
    meals = by_county(population, population$meals, mean),
    ell = by_county(population, population$ell, mean),
    true_api = by_county(population, population$api, mean)
  )
}
