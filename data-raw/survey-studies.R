# The studies that start from a survey, for studies.R.

# The bootstrap with a fit's smoothed variances taken as known, to show what drawing them adds.
as_known <- function(fit, formula, data, ...) {
  pb_interval(formula, data, D = !!augment(fit)$.smoothed_variance, ...)
}

scores_of <- function(samples, analyses, runs) {
  scores <- t(sapply(analyses, function(analysis) study(samples, analysis, runs)))
  data.frame(analysis = names(analyses), scores)
}

# Areas whose true variances differ about their trend, estimated on `df` degrees of freedom.
chi_square_areas <- function(m, df, A) {
  n <- rep_len(df + 1, m)
  function() {
    areas <- data.frame(area = seq_len(m), n, x = stats::rnorm(m))
    variance <- stats::median(n) / n * exp(stats::rnorm(m, -0.125, 0.5))
    areas$truth <- areas$x + stats::rnorm(m, sd = sqrt(A))
    areas$y <- areas$truth + stats::rnorm(m, sd = sqrt(variance))
    areas$v <- variance * stats::rchisq(m, n - 1) / (n - 1)
    areas
  }
}

# Thirty areas of 400 units. A unit's chance of selection rises with its own error.
informative_samples <- function(strength) {
  area <- rep(1:30, each = 400)
  function() {
    units <- data.frame(area, x = stats::rnorm(12000), error = stats::rnorm(12000))
    units$y <- units$x + stats::rnorm(30, sd = 0.5)[area] + units$error
    chance <- stats::plogis(strength * units$error) + 0.1
    units$weight <- stats::ave(chance, area, FUN = sum) /
      (chance * rep_len(c(10, 20, 40), 30)[area])
    areas <- stats::aggregate(cbind(x, truth = y) ~ area, units, mean)
    structure(areas, units = units[stats::runif(12000) * units$weight < 1, ])
  }
}

survey_studies <- list(
  real = function() {
    analyses <- list(
      sae = function(d) mspe_interval(y ~ x, d, D = v),
      raw = function(d) pb_interval(y ~ x, d, D = v),
      true = function(d) pb_interval(y ~ x, d, D = true_v),
      estimated = function(d) pb_interval(y ~ x, d, D = estimated(v, n)),
      with_N = function(d) pb_interval(y ~ x, d, D = estimated(v, n, N)),
      mspe_with_N = function(d) mspe_interval(y ~ x, d, D = estimated(v, n, N))
    )
    over(
      population = names(mean_populations),
      samples = c("small", "moderate"),
      function(population, samples) {
        scores_of(area_samples(mean_populations[[population]](), get(samples)), analyses, 200)
      }
    )
  },
  clusters = function() {
    from_design <- function(d, ...) {
      pb_interval(y ~ x, attr(d, "design"), area = area, covariates = d[c("area", "x", "N")], ...)
    }
    analyses <- list(
      sae = function(d) {
        direct <- survey::svyby(~y, ~area, attr(d, "design"), survey::svymean)
        mspe_interval(y ~ x, direct, covariates = d[c("area", "x")])
      },
      estimated = from_design,
      with_N = function(d) from_design(d, D = estimated(N = N))
    )
    over(population = c("schools", "chemistry", "log_earnings"), function(population) {
      scores_of(cluster_samples(mean_populations[[population]]()), analyses, 200)
    })
  },
  published = function(runs = 60) {
    populations <- c(mean_populations, rate_populations)
    over(population = c("schools", "chemistry", "low_score", "top_grade"), function(population) {
      family <- if (population %in% names(rate_populations)) "binomial" else "gaussian"
      analysis <- function(figures) {
        function(d) {
          d$region <- seq_len(nrow(d)) %% 3
          design <- attr(d, "design")
          design$variables$region <- d$region[match(design$variables$area, d$area)]
          pb_interval(
            y ~ x,
            design,
            D = !!if (family == "gaussian") quote(estimated(N = N)),
            family = family,
            area = area,
            covariates = d[c("area", "region", "x", "N")],
            pop_size = !!if (family == "binomial" || !is.null(figures(design))) "N",
            benchmark = figures(design),
            B = 400
          )
        }
      }
      analyses <- list(
        none = analysis(function(design) NULL),
        svyby = analysis(function(design) survey::svyby(~y, ~region, design, survey::svymean))
      )
      scores_of(cluster_samples(populations[[population]]()), analyses, runs)
    })
  },
  chi_square = function() {
    degrees <- list("2" = 2, "5" = 5, "20" = 20, "2 to 20" = c(2, 4, 7, 12, 20))
    analyses <- list(
      raw = function(d) pb_interval(y ~ x, d, D = v, B = 200),
      as_known = function(d) as_known(pb_fit(y ~ x, d, estimated(v, n)), y ~ x, d, B = 200),
      estimated = function(d) pb_interval(y ~ x, d, D = estimated(v, n), B = 200)
    )
    over(df = names(degrees), A = c(0.5, 2), m = c(15, 50), function(df, A, m) {
      scores_of(chi_square_areas(m, degrees[[df]], A), analyses, 30000 / m)
    })
  },
  informative = function() {
    on_units <- function(d, data) {
      pb_interval(y ~ x + (1 | area), data, newdata = d[c("area", "x")], pop_size = 400, B = 200)
    }
    analyses <- list(
      unweighted = function(d) on_units(d, attr(d, "units")),
      weighted = function(d) {
        on_units(d, survey::svydesign(~1, weights = ~weight, data = attr(d, "units")))
      }
    )
    over(strength = c(0, 0.5, 1), function(strength) {
      scores_of(informative_samples(strength), analyses, 300)
    })
  }
)
