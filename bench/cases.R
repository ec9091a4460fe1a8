# The data and the timer that the benchmarks share.

library(pbsae)

reference_data <- function(name, ...) {
  paths <- file.path(Sys.getenv("PBSAE_REFERENCE_DIR"), "data", paste0(name, c(".csv", ".csv.gz")))
  if (any(file.exists(paths))) utils::read.csv(paths[file.exists(paths)][1], ...)
}

installed <- function(package) {
  requireNamespace(package, quietly = TRUE)
}

# The least time of each of `runs`, taken in turns: other work on the machine only ever adds time.
seconds <- function(..., budget = 3) {
  runs <- list(...)
  once <- function(run) {
    start <- Sys.time()
    suppressWarnings(suppressMessages(run()))
    as.numeric(Sys.time() - start, units = "secs")
  }
  first <- vapply(runs, once, 0)
  if (sum(first) > 10 * budget) {
    return(first)
  }
  times <- replicate(min(25, max(3, budget %/% sum(first))), vapply(runs, once, 0))
  stats::setNames(apply(matrix(times, length(runs)), 1, min), names(runs))
}

print_row <- function(...) {
  cat("|", paste(c(...), collapse = " | "), "|\n")
}

print_header <- function(...) {
  cat("\n")
  print_row(...)
  print_row(rep("---", ...length()))
}

figure <- function(x) {
  format(signif(x, 3), big.mark = ",", scientific = FALSE, trim = TRUE)
}

duration <- function(x) {
  unit <- findInterval(x, c(1e-3, 1)) + 1
  paste(figure(x * c(1e6, 1e3, 1)[unit]), c("\u00b5s", "ms", "s")[unit])
}

made_areas <- function(count, covariates = 5) {
  set.seed(1)
  x <- matrix(stats::rnorm(count * covariates), count)
  variance <- exp(stats::rnorm(count))
  colnames(x) <- paste0("X", seq_len(covariates))
  data.frame(y = x[, 1] + stats::rnorm(count, sd = sqrt(1 + variance)), variance, x)
}

made_units <- function(groups, size) {
  set.seed(1)
  group <- sample.int(groups, groups * size, replace = TRUE)
  x <- stats::rnorm(groups * size)
  data.frame(group, x, y = x + stats::rnorm(groups)[group] + 3 * stats::rnorm(groups * size))
}

# A stratified, clustered survey with 40 rows in each area, and some `responses`. `run` fits the
# first so many of them.
made_survey <- function(areas, responses = 20) {
  set.seed(1)
  area <- rep(seq_len(areas), each = 40)
  psu <- (seq_along(area) - 1) %/% 5 + 1
  rows <- data.frame(area, psu, stratum = (area - 1) %/% 20, weight = 50 * exp(stats::runif(area)))
  covariates <- data.frame(area = seq_len(areas), x = stats::rnorm(areas))
  for (name in paste0("y", seq_len(responses))) {
    effects <- (covariates$x + stats::rnorm(areas))[area] + stats::rnorm(max(psu))[psu]
    rows[[name]] <- effects + 3 * stats::rnorm(area)
  }
  # survey's check of the strata takes more memory than any call here.
  design <- survey::svydesign(
    ~psu,
    strata = ~stratum,
    weights = ~weight,
    data = rows,
    check.strata = FALSE
  )
  run <- function(count) {
    response <- if (count == 1) "y1" else sprintf("c(%s)", toString(paste0("y", seq_len(count))))
    formula <- stats::reformulate("x", str2lang(response))
    pb_interval(
      formula,
      design,
      area = area,
      covariates = covariates,
      B = 200,
      seed = 1,
      threads = 1
    )
  }
  list(design = design, run = run)
}

# Areas on a square lattice, each a neighbour of the four beside it.
made_lattice <- function(count) {
  side <- round(sqrt(count))
  line <- Matrix::bandSparse(side, k = c(-1, 1))
  neighbours <- line %x% Matrix::Diagonal(side) + Matrix::Diagonal(side) %x% line
  weights <- Matrix::Diagonal(x = 1 / Matrix::rowSums(neighbours)) %*% neighbours
  areas <- made_areas(side^2, 1)
  effects <- Matrix::solve(Matrix::Diagonal(side^2) - 0.6 * weights, stats::rnorm(side^2))
  areas$y <- as.vector(effects) + stats::rnorm(side^2, sd = sqrt(areas$variance))
  areas$id <- seq_len(side^2)
  list(areas = areas, weights = weights)
}

# A census of 15 covariates, with a survey of ten units for each of its areas. Any
# `area_covariates` go in many(). With a `pop_size`, each row is a cell of that many units.
made_census <- function(rows, areas, area_covariates = 0, pop_size = NULL) {
  set.seed(1)
  census <- data.frame(area = sample.int(areas, rows, replace = TRUE))
  for (name in paste0("x", 1:15)) {
    census[[name]] <- stats::rnorm(rows)
  }
  survey <- census[seq_len(10 * areas), ]
  noise <- stats::rnorm(areas, sd = 0.2)[survey$area] + stats::rnorm(10 * areas, sd = 0.5)
  survey$y <- exp(9 + 0.1 * rowSums(survey[-1]) + noise)
  terms <- c(names(census)[-1], "(1 | area)")
  covariates <- NULL
  if (area_covariates > 0) {
    z <- matrix(stats::rnorm(areas * area_covariates), areas)
    covariates <- data.frame(area = seq_len(areas), z = z)
    terms <- c(terms, 'many(starts_with("z"))')
  }
  formula <- stats::reformulate(terms, "y")
  function(indicator, threads = 1, B = 200) {
    pb_interval(
      formula,
      survey,
      newdata = census,
      by = "area",
      pop_size = !!pop_size,
      covariates = covariates,
      transform = "box_cox",
      indicator = indicator,
      threshold = 5000,
      B = B,
      seed = 1,
      threads = threads
    )
  }
}

additive <- c("mean", "headcount", "gap")
sorted <- c(additive, "gini", "q10", "median", "q90")
