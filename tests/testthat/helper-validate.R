validate <- function(...) {
  quietly(pb_validate(..., seed = 1))
}

# A function for pb_validate() that goes the share `h` of the way from `prior` to each direct
# estimate. Its error is known: Stein's formula is exact for it.
shrinker <- function(directs, h = 0.4, prior = 0) {
  function(data) {
    direct <- directs(data)
    data.frame(area = names(direct), estimate = c(prior + h * (direct - prior)))
  }
}

stein_error <- function(direct, variance, h = 0.4, prior = 0) {
  mean(((1 - h) * (direct - prior))^2 - (1 - 2 * h) * variance)
}

weighted_means <- function(design, response = "z") {
  weights <- c(unlist(stats::weights(design, type = "sampling")))
  sums <- rowsum(cbind(weights * design$variables[[response]], weights), design$variables$area)
  sums[, 1] / sums[, 2]
}

# The data that a function is given in each split.
seen_data <- function(fit, ...) {
  seen <- list()
  spy <- function(data) {
    seen[[length(seen) + 1]] <<- data
    data.frame(area = unique(rows_of(data)$area), estimate = 0)
  }
  validate(list(fit = fit, spy = spy), ...)
  seen
}

error_columns <- function(validation, model) {
  unlist(validation[validation$model == model, c("rmse", "rmse_lower", "rmse_upper", "claimed")])
}
