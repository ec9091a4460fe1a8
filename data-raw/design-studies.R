# One clustered sample under each way of stating its design, for studies.R. All should cover as the
# linearised one does.

# The PSUs are paired into strata, which half-samples need. `band` is for calibration.
paired_design <- function(design) {
  units <- design$variables
  psu <- match(units$cluster, unique(units$cluster))
  units$stratum <- (psu + 1) %/% 2
  units$band <- sample(6, nrow(units), replace = TRUE)
  units$half <- sample(2, nrow(units), replace = TRUE)
  units <- units[psu <= 2 * (max(psu) %/% 2), ]
  survey::svydesign(~cluster, strata = ~stratum, weights = ~weight, data = units)
}

even_margin <- function(design, name) {
  levels <- sort(unique(design$variables[[name]]))
  total <- sum(design$variables$weight)
  stats::setNames(data.frame(levels, total / length(levels)), c(name, "Freq"))
}

resampled <- function(design) survey::as.svrepdesign(design, "subbootstrap", replicates = 80)

design_kinds <- list(
  linearised = identity,
  jackknife = function(design) survey::as.svrepdesign(design, "JKn"),
  unstratified_jackknife = function(design) {
    plain <- survey::svydesign(~cluster, weights = ~weight, data = design$variables)
    survey::as.svrepdesign(plain, "JK1")
  },
  fay = function(design) survey::as.svrepdesign(design, "Fay", fay.rho = 0.5),
  bootstrap = resampled,
  rounded = function(design) {
    survey::svrepdesign(
      data = design$variables,
      weights = ~weight,
      repweights = round(stats::weights(resampled(design), "analysis"), 1),
      type = "bootstrap"
    )
  },
  poststratified = function(design) {
    survey::postStratify(resampled(design), ~band, even_margin(design, "band"))
  },
  raked = function(design) {
    margins <- lapply(c("band", "half"), even_margin, design = design)
    survey::rake(resampled(design), list(~band, ~half), margins)
  }
)

design_studies <- list(
  designs = function() {
    analyses <- lapply(design_kinds, function(restate) {
      function(d) {
        design <- restate(paired_design(attr(d, "design")))
        pb_interval(
          y ~ x,
          design,
          estimated(N = N),
          area = area,
          covariates = d[c("area", "x", "N")]
        )
      }
    })
    over(population = c("schools", "log_earnings"), function(population) {
      scores_of(cluster_samples(mean_populations[[population]]()), analyses, 50)
    })
  }
)
