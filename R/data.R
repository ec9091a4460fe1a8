#' A sample of California schools, with the counties' true means
#'
#' Real data for which the true means are known. `ca_schools` is a sample from the 6,194 California
#' schools with 100 students or more, stratified by county. It takes one school in ten and at least
#' five from each county, but never all of a county's schools. Four small counties, chosen at
#' random, are left unsampled. `ca_counties` summarises the same survey by county.
#'
#' @format `ca_schools` is a data frame with a row for each sampled school:
#' \describe{
#'   \item{school, county}{The school's code and its county's name (character).}
#'   \item{type}{Elementary, middle or high school (factor).}
#'   \item{api}{The Academic Performance Index in 2000 (integer).}
#'   \item{meals, ell}{The percentages of students who are eligible for subsidised meals, and who
#'     are learning English (integer).}
#'   \item{county_schools}{The number of schools in the county (integer).}
#'   \item{weight}{The sampling weight (numeric).}
#' }
#' @source The Academic Performance Index of the California Department of Education, as compiled by
#'   Thomas Lumley in the data set `apipop` of the survey package.
#' @examples
#' intervals <- pb_interval(api ~ meals, ca_counties, D = variance, area = county, seed = 1)
#' mean(intervals$lower < ca_counties$true_api & ca_counties$true_api < intervals$upper)
"ca_schools"

#' @rdname ca_schools
#' @format `ca_counties` is a data frame with a row for each of 57 counties:
#' \describe{
#'   \item{county}{Its name (character).}
#'   \item{api}{The direct estimate: the sampled schools' mean (numeric; `NA` if unsampled).}
#'   \item{variance}{Its sampling variance, with the finite-population correction (numeric). The
#'     within-county variances are smoothed by a regression on the county's size.}
#'   \item{sampled, schools}{The numbers of schools in the sample and in the county (integer).}
#'   \item{meals, ell}{The means over all its schools (numeric).}
#'   \item{true_api}{The mean of `api` over all its schools (numeric).}
#' }
"ca_counties"
