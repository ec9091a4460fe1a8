# pb_validate() on repeated samples from real populations, for studies.R.

# A case draws a sample. It gives two `models`, the `arguments` of their targets, and the `truth`
# of the areas that can be scored, by name.
validation_run <- function(case) {
  found <- do.call(pb_validate, c(list(case$models), case$arguments))
  squared_error <- function(fit, column = "estimate") {
    arguments <- c(list(fit, type = "cox", method = fit$method), case$arguments)
    result <- do.call(mspe_interval, arguments)
    mean((result[[column]][match(names(case$truth), result$area)] - case$truth)^2)
  }
  errors <- c(vapply(case$models, squared_error, 0), squared_error(case$models[[1]], "direct"))
  data.frame(as.list(found), error = errors)
}

# `ratio` is the mean of rmse^2 over the true mean squared error, and `holds` the share of intervals
# that hold the latter. `first` is the share of samples in which a model is ranked first of the
# two, and `worse` the share in which it is called worse than the best.
validation_study <- function(draw, runs) {
  found <- do.call(
    rbind,
    lapply(runs + seq_len(runs), function(run) {
      set.seed(run)
      own <- suppressWarnings(suppressMessages(validation_run(draw())))
      is_first <- function(errors) 1:3 == order(errors[1:2], !is.na(own$p_worse[1:2]))[1]
      cbind(own, first = is_first(own$weighted_rmse), first_by_rmse = is_first(own$rmse))
    })
  )
  summary_of <- function(own) {
    mse <- mean(own$error)
    data.frame(
      model = own$model[1],
      runs,
      true_rmse = sqrt(mse),
      ratio = mean(own$rmse^2) / mse,
      ratio_se = stats::sd(own$rmse^2 - own$error) / sqrt(runs) / mse,
      holds = mean(own$rmse_lower^2 <= mse & mse <= own$rmse_upper^2),
      first = mean(own$first),
      first_by_rmse = mean(own$first_by_rmse),
      worse = sum(own$p_worse < 0.05, na.rm = TRUE) / runs
    )
  }
  do.call(rbind, lapply(split(found, factor(found$model, unique(found$model))), summary_of))
}

wide_validation <- function(population) {
  rows <- population$rows
  all <- population$all
  function() {
    d <- transform(rows, k = stats::rhyper(nrow(rows), K, N - K, n), K = NULL)
    d$k[sample(nrow(d), nrow(d) %/% 5)] <- NA
    fit <- function(terms) {
      formula <- stats::reformulate(terms, "cbind(k, n - k)", env = environment())
      pb_fit(formula, d, family = "binomial", area = "area")
    }
    list(
      models = list(two = fit(population$usual), many = fit(c(population$usual, shrunk_terms))),
      arguments = list(pop_size = "N"),
      truth = stats::setNames(rows$K / rows$N, rows$area)[!is.na(d$k) & d$n > 1]
    )
  }
}

# Two stages, each with its finite population correction.
two_stage_design <- function(units) {
  design <- cluster_design(units)
  drawn <- design$variables
  sizes <- table(paste(units$area, units$cluster))
  drawn$clusters <- length(sizes)
  drawn$size <- round(
    drawn$weight *
      stats::ave(drawn$weight, drawn$cluster, FUN = length) /
      (length(sizes) / max(drawn$cluster))
  )
  drawn$unit <- seq_len(nrow(drawn))
  survey::svydesign(~ cluster + unit, fpc = ~ clusters + size, data = drawn)
}

# Each takes a population's units, and gives a function that draws a case.
mean_validations <- list(
  table = function(units) {
    samples <- area_samples(units, moderate)
    function() {
      d <- samples()
      fit <- function(formula) pb_fit(formula, d, D = estimated(v, n, N), area = "area")
      list(
        models = list(x = fit(y ~ x), none = fit(y ~ 1)),
        truth = stats::setNames(d$truth, d$area)
      )
    }
  },
  small_table = function(units) {
    samples <- area_samples(units, small)
    function() {
      d <- samples()
      list(
        models = list(
          smoothed = pb_fit(y ~ x, d, D = estimated(v, n, N), area = "area"),
          plain = pb_fit(y ~ x, d, D = "v", area = "area")
        ),
        truth = stats::setNames(d$truth, d$area)
      )
    }
  },
  small_units = function(units) {
    areas <- area_table(units)
    function() {
      d <- units[draw_rows(units$area, small), ]
      list(
        models = list(x = pb_fit(y ~ x + (1 | area), d), none = pb_fit(y ~ (1 | area), d)),
        arguments = list(newdata = areas[c("area", "x", "N")], pop_size = "N"),
        truth = stats::setNames(areas$truth, areas$area)
      )
    }
  },
  clusters = function(units) design_validation(units, identity),
  replicates = function(units) {
    design_validation(units, function(design) {
      suppressWarnings(survey::as.svrepdesign(design, "mrbbootstrap", replicates = 80))
    })
  }
)

design_validation <- function(units, restate) {
  areas <- area_table(units)
  covariates <- areas[c("area", "x", "N")]
  function() {
    design <- restate(two_stage_design(units))
    clusters <- tapply(design$variables$cluster, design$variables$area, function(x) {
      length(unique(x))
    })
    list(
      models = list(
        areas = pb_fit(y ~ x, design, estimated(N = N), area = "area", covariates = covariates),
        units = pb_fit(y ~ x + (1 | area), design)
      ),
      arguments = list(newdata = covariates, by = "area", pop_size = "N"),
      truth = stats::setNames(areas$truth, areas$area)[which(clusters[areas$area] > 1)]
    )
  }
}

poverty_validation <- function(census) {
  units <- census$units
  covariates <- units[all.vars(census$formula[[3]])]
  function() {
    d <- simple_sample(units)
    fit <- function(formula) pb_fit(formula, d, transform = "log")
    list(
      models = list(x = fit(census$formula), none = fit(y ~ (1 | area))),
      arguments = list(
        newdata = covariates,
        by = "area",
        indicator = "headcount",
        threshold = census$line
      ),
      truth = c(tapply(units$y < census$line, units$area, mean))
    )
  }
}

validation_studies <- list(
  validation_rates = function(runs = 50) {
    over(population = names(wide_populations), function(population) {
      validation_study(wide_validation(wide_populations[[population]]()), runs)
    })
  },
  validation_means = function() {
    runs <- c(table = 200, small_table = 200, small_units = 200, clusters = 60)
    each <- function(population, sample, runs) {
      validation_study(mean_validations[[sample]](mean_populations[[population]]()), runs)
    }
    populations <- c("schools", "chemistry", "log_earnings")
    rbind(
      over(sample = names(runs), population = populations, function(population, sample) {
        each(population, sample, runs[[sample]])
      }),
      over(sample = "replicates", population = "schools", function(...) each(..., runs = 30))
    )
  },
  validation_poverty = function(runs = 30) {
    over(census = c("austria", "consumption"), function(census) {
      validation_study(poverty_validation(all_censuses[[census]]()), runs)
    })
  }
)
