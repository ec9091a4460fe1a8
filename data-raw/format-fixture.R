# Stores objects of the installed version's format, with their results, for test-format.R.
# Run once for each new format, from the package's root.

library(pbsae)
path <- sprintf("tests/testthat/fixtures/format-%d.rds", pbsae:::object_format)
stopifnot(!file.exists(path))

schools <- ca_schools[ca_schools$county %in% unique(ca_schools$county)[1:12], ]
fits <- list(
  area = pb_fit(api ~ ell, ca_counties, D = variance, area = county, transform = "log"),
  unit = pb_fit(api ~ ell + (1 | county), schools),
  general = pb_fit(api ~ ell + (meals | county), schools),
  matrices = pb_fit(pb_model(ca_counties$api, cbind(1, ca_counties$ell), R = ca_counties$variance))
)
targets <- list(unit = list(newdata = ca_counties, pop_size = "schools"))

cases <- Map(
  function(fit, name) {
    boot <- do.call(pb_boot, c(list(fit, B = 100, seed = 1), targets[[name]]))
    results <- list(
      analytic = mspe_interval(fit),
      bootstrap = pb_interval(boot, simultaneous = TRUE),
      tidied = tidy(boot)
    )
    list(fit = fit, boot = boot, results = results)
  },
  fits,
  names(fits)
)
saveRDS(cases, path, compress = "xz")
