# The simulations behind the vignettes. Run by `make studies`, which writes vignettes/results/.
# An argument keeps the studies whose names match it. One that lacks some of its data, which are in
# the reference folder, prints the rest of its table and leaves the stored one alone.

library(pbsae)
options(cli.progress_show_after = Inf)
source("data-raw/populations.R")
source("data-raw/samples.R")
for (file in list.files("data-raw", "-studies[.]R$", full.names = TRUE)) {
  source(file)
}

skipped <- new.env()
unless_lacking <- function(code) {
  tryCatch(code, no_reference = function(error) {
    skipped[[conditionMessage(error)]] <- TRUE
    NULL
  })
}

# Runs `rows` on each line of a grid, and stacks the results beside their settings.
over <- function(rows, ...) {
  grid <- expand.grid(..., stringsAsFactors = FALSE)
  lines <- lapply(split(grid, seq_len(nrow(grid))), function(line) {
    found <- unless_lacking(do.call(rows, as.list(line)))
    if (!is.null(found)) data.frame(line, found, row.names = NULL)
  })
  do.call(rbind, unname(lines))
}

on_paper_design <- function(A, ..., m = 15, B = 200, seed = 1) {
  design <- data.frame(group = rep(1:5, each = m / 5))
  design$D <- c(4, 0.6, 0.5, 0.4, 0.1)[design$group]
  study <- pb_coverage(~1, design, D = "D", truth = c(A = A), B = B, seed = seed, ...)
  study$group <- design$group[study$row]
  study
}

means_by <- function(study, ...) {
  interval <- paste(study$type, study$method, sep = ":")
  columns <- as.data.frame(study)[intersect(
    c("coverage", "length", "joint_coverage"),
    names(study)
  )]
  stats::aggregate(columns, c(as.list(study)[c(...)], list(interval = interval)), mean)
}

usual <- c("equal_tailed", "mspe:reml", "cox:reml")

real_fits <- function() {
  links <- reference("data/grapes_neighbours")
  W <- Matrix::sparseMatrix(links$from, links$to, x = links$weight)
  corn <- pb_fit(CornHec ~ CornPix + SoyBeansPix + (1 | County), reference("data/corn"))
  list(
    milk = list(pb_fit(yi ~ factor(MajorArea), reference("data/milk"), D = SD^2)),
    corn = list(corn, newdata = reference("data/corn_counties"), pop_size = "N"),
    sleepstudy = list(pb_fit(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)),
    Penicillin = list(pb_fit(diameter ~ (1 | plate) + (1 | sample), lme4::Penicillin)),
    grapes = list(pb_fit(
      grapehect ~ area + workdays - 1 + sar(1 | id, W),
      reference("data/grapes"),
      D = var
    ))
  )
}

on_real_fit <- function(arguments, share, ...) {
  truth <- pb_variances(arguments[[1]])
  scaled <- !grepl("residual|rho", names(truth))
  truth[scaled] <- share * truth[scaled]
  suppressMessages(do.call(pb_coverage, c(arguments, list(truth = truth, seed = 1, ...))))
}

studies <- list(
  paper = function() {
    intervals <- c("cox:pr", "mspe:fh", "mspe:pr", "equal_tailed:fh", "shortest:fh")
    ours <- over(table = 1:2, function(table) {
      study <- on_paper_design(
        table,
        true_D = table * D,
        intervals = intervals,
        floor = 0.1,
        quantiles = "empirical",
        runs = 10000,
        B = 1000
      )
      means_by(study, "group")
    })
    merge(reference("reference/paper_tables")[1:5], ours)
  },
  variance = function() {
    over(A = c(0.01, 0.05, 0.1, 0.25, 0.5, 1, 2, 4), function(A) {
      means_by(on_paper_design(A, intervals = usual, runs = 20000, B = 1000), "group")
    })
  },
  areas = function() {
    over(m = c(15, 30, 60, 100, 200), function(m) {
      # Areas share a survey, so the standard error comes from independent batches.
      batches <- over(seed = 1:20, function(seed) {
        study <- on_paper_design(1, m = m, intervals = usual, runs = 5000, seed = seed)
        means_by(study[study$group == 1, ])
      })
      means <- stats::aggregate(cbind(coverage, length) ~ interval, batches, mean)
      cbind(
        means,
        se = stats::aggregate(coverage ~ interval, batches, stats::sd)$coverage / sqrt(20)
      )
    })
  },
  wrong = function() {
    run <- function(effects, factor) {
      means_by(
        on_paper_design(1, effects = effects, true_D = factor * D, intervals = usual, runs = 20000),
        "group"
      )
    }
    rbind(
      over(run, effects = "normal", factor = c(1, 0.5, 2)),
      over(run, effects = c("t", "exponential"), factor = 1)
    )
  },
  models = function() {
    fits <- real_fits()
    over(share = c(1, 0.25), data = names(fits)[-1], function(data, share) {
      runs <- c(corn = 20000, sleepstudy = 5000, Penicillin = 5000, grapes = 1000)[[data]]
      cbind(
        runs,
        means_by(on_real_fit(fits[[data]], share, intervals = usual[1:2], runs = runs, B = 200))
      )
    })
  },
  joint = function() {
    design <- data.frame(y = 1:15, D = rep(c(4, 0.6, 0.5, 0.4, 0.1), each = 3))
    paper <- pb_fit(y ~ 1, design, D = D)
    paper$variances[] <- 1
    fits <- c(list(paper = list(paper)), real_fits()[c("milk", "corn")])
    over(data = names(fits), function(data) {
      run <- function(...) {
        on_real_fit(fits[[data]], 1, intervals = "equal_tailed", runs = 10000, ...)
      }
      region <- run(simultaneous = TRUE)
      m <- nrow(region)
      combined <- run(contrast = cbind(c(1, rep(0, m - 2), -1), proportions(seq_len(m))))$coverage
      data.frame(difference = combined[1], mean = combined[2], region = region$joint_coverage[1])
    })
  },
  calibration = function() {
    intervals <- c(
      "equal_tailed",
      "equal_tailed:reml",
      "cox:adj_reml",
      "mspe:reml",
      "synthetic:adj_reml"
    )
    over(calibrate = 0:2, A = c(0.25, 1), function(calibrate, A) {
      means_by(
        on_paper_design(A, intervals = intervals, calibrate = calibrate, runs = 5000),
        "group"
      )
    })
  }
)
studies <- c(survey_studies, design_studies, rate_studies, poverty_studies, studies)
studies <- c(studies, diagnosis_studies, joint_studies, term_studies)
studies <- c(studies, cluster_studies, check_studies, wide_studies, part_studies)
studies <- c(studies, validation_studies, rank_studies)

for (name in grep(c(commandArgs(TRUE), "")[1], names(studies), value = TRUE)) {
  message("Running ", name)
  rm(list = names(skipped), envir = skipped)
  result <- unless_lacking(studies[[name]]())
  if (length(skipped) > 0) {
    message("Not stored: ", toString(names(skipped)))
    print(result, digits = 3)
    next
  }
  numeric <- vapply(result, is.double, TRUE)
  result[numeric] <- signif(result[numeric], 5)
  utils::write.csv(result, file.path("vignettes/results", paste0(name, ".csv")), row.names = FALSE)
}
