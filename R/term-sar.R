# `sar(1 | area, W)`: a simultaneous autoregression. See model-spatial.R.

# An upper bound by power iteration on |W|, which is 1 at once if rows sum to 1.
spectral_radius <- function(weights) {
  size <- weights$width
  weights$values <- abs(weights$values)
  vector <- rep(1, size)
  bound <- Inf
  for (iteration in 1:200) {
    image <- times(weights, vector)
    ratios <- (image / vector)[image > 0]
    bound <- min(bound, max(ratios))
    if (min(ratios) > (1 - 1e-4) * bound) {
      break
    }
    vector <- pmax((image + bound * vector) / (2 * bound), 1e-200)
  }
  bound
}

register_term(
  "sar",
  usage = "sar(1 | area, W)",
  parse = parse_spatial,
  outside = neighbour_variables,
  bind = function(term, values, spec) {
    term <- bind_neighbours(term, spec$table)
    list(c(term, radius = spectral_radius(term$weights)))
  },
  extend = extend_spatial,
  check = check_map_size,
  parameters = c("sar_variance", "sar_rho"),
  structure = "sar",
  to_engine = function(term) term[c("weights", "radius")]
)
