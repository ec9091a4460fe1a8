# A model's response. It knows nothing of the design.

response_fields <- list(
  family = function(x, count) is_one_of(x, names(families)),
  transform = function(x, count) is_one_of(x, transform_names),
  # An estimated transform: see kind-unit-transform.R.
  scale = is_optional(is.list),
  # `y` is the `values` on the model's scale. For counts they are rates, and it is the count. A
  # planned survey has neither, and no `name`.
  name = is_optional(is.character),
  values = is_per_row,
  y = is_per_row,
  offset = is_numbers,
  # Or exposures. They are effective if they came as `n_eff`.
  trials = is_per_row,
  is_effective = is_optional(is.logical)
)

subset_response <- function(response, rows) {
  subset_fields(response, c("values", "y", "offset", "trials"), rows)
}

# What `count` new rows need of it. Their offsets come from the `values` of their variables. A rate
# is for one trial or unit of exposure, so their only `trials` are those of their `sample`.
extend_response <- function(spec, values, count, sample = NULL) {
  list(offset = recipe_offset(spec$recipe, values, count), trials = sampled_trials(spec, sample))
}

sampled_trials <- function(spec, sample = TRUE) {
  spec$response$trials[spec$observed][sample]
}

# Simulated `y`, as the user wrote the response.
as_responses <- function(response, y) {
  if (response$family == "gaussian") {
    return(back_transform(response, y + response$offset))
  }
  if (response$is_effective) y / response$trials else y
}

# From the model's scale to the data's, with no bound.
back_transform <- function(response, z) {
  scale <- response$scale
  if (is.null(scale)) {
    return(transforms[[response$transform]]$back(z))
  }
  exp(if (scale$power == 0) z else log(pmax(1 + scale$power * z, 0)) / scale$power) - scale$shift
}
