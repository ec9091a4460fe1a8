# One small fit of each kind of model, with the columns `region` and `size` for larger groups.
fits_of_each_kind <- function() {
  areas <- made_estimates(24)
  areas <- transform(areas, region = rep(1:3, 8), size = N, g = 1:24, z = sin(1:24))
  areas$y[24] <- NA
  panel <- made_panel()
  panel <- transform(panel, region = g %% 3, size = 10 + t, z = cos(g * t))
  counts <- transform(made_counts(), size = N, z = sin(1:24), g = rep(1:8, each = 3))
  counts$region <- counts$g %% 3
  W <- line_neighbours(24)
  V <- sqrt(outer(areas$true_v, areas$true_v)) * 0.4^abs(outer(1:24, 1:24, "-"))
  Z <- 1 * outer(panel$g, 1:10, "==")
  quietly(list(
    known = pb_fit(y ~ x + z, areas, D = true_v, area = g),
    estimated = pb_fit(y ~ x + z, areas, D = estimated(v, n, N), area = g),
    log = pb_fit(y ~ x + z, areas, D = v, area = g, transform = "log"),
    arcsine = pb_fit(k / n ~ x + z, counts, n_eff = n, transform = "arcsine"),
    covariance = pb_fit(y ~ x + z, areas, D = V, area = g),
    spatial = pb_fit(y ~ x + z + sar(1 | g, W), areas, D = true_v),
    temporal = pb_fit(y ~ x + z + ar1(0 + t | g), panel, D = v),
    binomial = pb_fit(cbind(k, n - k) ~ x + z, counts, family = binomial),
    cells = pb_fit(cbind(k, n - k) ~ x + z + (1 | g), counts, family = binomial),
    terms = pb_fit(
      cbind(k, n - k) ~ x + z + bym2(1 | g, W) + (1 | region),
      counts,
      family = binomial
    ),
    poisson = pb_fit(k ~ x + z + offset(log(n)), counts, family = poisson),
    nested = pb_fit(y ~ x + z + (1 | g), panel),
    slopes = pb_fit(y ~ x + z + (x | g), panel),
    serial = pb_fit(y ~ x + z + (1 | g), panel, residual = ar1(0 + t | g)),
    matrices = pb_fit(pb_model(panel$y, cbind(1, panel$x), Z), panel)
  ))
}
