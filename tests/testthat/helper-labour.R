# A clustered survey of `people` with its `design`, and its `areas`, of which the last is unsampled.
made_labour <- function(m = 16, seed = 1) {
  withr::with_seed(seed, {
    areas <- data.frame(area = sprintf("a%02d", 1:m), x = rnorm(m), z = rnorm(m), N = 1500)
    areas <- transform(areas, labour = 900, region = rep_len(c("north", "south"), m))
    at <- rep(1:(m - 1), each = 30)
    count <- length(at)
    effect <- function(sd) rnorm(m, sd = sd)[at]
    people <- data.frame(
      areas[at, c("area", "region")],
      psu = (1:count + 4) %/% 5,
      row.names = NULL
    )
    people <- transform(people, w = runif(count, 30, 70), sex = c("f", "m"), age = rnorm(count))
    people$income <- exp(7 + 0.2 * areas$x[at] + effect(0.3) + rnorm(count, sd = 0.5))
    people$rent <- people$income * plogis(effect(0.4) + rnorm(count, -1, 0.5))
    people$poor <- people$income < 900
    people$active <- runif(count) < 0.6
    people$unemployed <- people$active & runif(count) < plogis(effect(0.6) - 1.5)
    design <- survey::svydesign(~psu, weights = ~w, data = people)
    list(areas = areas, people = people, design = design)
  })
}

# One response's rows of a long table, with only the columns and their values.
rows_for <- function(result, response) {
  lapply(result[result$response == response, names(result) != "response"], identity)
}

expect_own_rows <- function(result, own) {
  expect_identical(unique(result$response), names(own))
  for (name in names(own)) {
    expect_identical(rows_for(result, name), lapply(own[[name]], identity))
  }
}
