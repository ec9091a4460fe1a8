# The fixtures were written by data-raw/format-fixture.R, and must never be written again.

# Each case's stored results, computed again in a process that has loaded pbsae alone.
reopen <- function(path) {
  callr::r(args = list(normalizePath(path)), function(path) {
    library(pbsae)
    lapply(readRDS(path), function(case) {
      utils::capture.output(summary(case$fit), case$boot, case$model)
      results <- list(
        analytic = mspe_interval(
          if (is.null(case$model)) case$fit else pb_fit(case$model),
          seed = 1
        ),
        marginal = pb_interval(case$boot),
        bootstrap = pb_interval(case$boot, simultaneous = TRUE),
        tidied = tidy(case$boot),
        # These follow the sparse factor's ordering, so they notice if that changes.
        draws = as.matrix(case$boot)[1:5, ]
      )
      results[names(case$results)]
    })
  })
}

# The results that NEWS lists as corrected since format 2. Each is checked here, and then taken.
with_corrections <- function(expected, found, case) {
  boot <- upgrade(case$boot)
  # A standard error rises just where it belied its interval.
  least <- expected$bootstrap$se
  most <- pmax(least, half_width(pb_interval(boot)) / qnorm(0.975))
  for (result in intersect(c("marginal", "bootstrap"), names(expected))) {
    expect_between(found[[result]]$se, (1 - 1e-6) * least, (1 + 1e-6) * most)
    expected[[result]]$se <- found[[result]]$se
  }
  expected$tidied$mspe_corrected <- found$bootstrap$se^2
  # Simultaneous limits that are read off draws were too close.
  if (is_drawn(boot$fit$spec, boot$targets)) {
    expect_between(half_width(found$bootstrap) / half_width(expected$bootstrap), 1, 3)
    joint <- c("lower", "upper", "mc_se")
    expected$bootstrap[joint] <- found$bootstrap[joint]
  }
  # The fit's own rows are simulated anew, from evenly spread errors with longer tails. Their
  # areas' own slopes are drawn, which a large sample had stopped, so some errors rise.
  if (!is.null(boot$targets$groups) && !is.null(expected$analytic)) {
    expect_close(found$analytic$estimate, expected$analytic$estimate, 0.05, expected$analytic$se)
    ratios <- found$analytic$se / expected$analytic$se
    expect_gt(min(ratios), 0.75)
    expect_close(median(ratios), 1, 0.25)
    expected$analytic <- found$analytic
  }
  expected
}

# Format 3's counts with several terms were stored with a normal law on the link's scale. On these
# ordinary data the skewed law moves estimates by little, and limits by their Monte Carlo error.
with_skewed_laws <- function(expected, found, case) {
  if (case$boot$format != 3 || !endsWith(case$boot$fit$spec$kind, "_terms")) {
    return(expected)
  }
  for (result in c("analytic", "marginal", "bootstrap")) {
    old <- expected[[result]]
    new <- found[[result]]
    expect_close(new$estimate, old$estimate, 0.02, old$se)
    if (result == "analytic") {
      # A rate that is cut off on the right varies less.
      expect_between(new$se / old$se, 0.8, 1.02)
      expect_close(limits(new), limits(old), 1 / 3, rep(half_width(old), 2))
    } else {
      expect_close(new$se, old$se, 0.1)
      expect_close(limits(new), limits(old), 2, rep(old$mc_se, 2))
    }
    moved <- intersect(c("estimate", "se", "lower", "upper", "mc_se", "cv_factor"), names(old))
    expected[[result]][moved] <- new[moved]
  }
  expect_close(found$tidied$bagged, expected$tidied$bagged, 0.02, expected$marginal$se)
  expect_close(sqrt(found$tidied$mspe), sqrt(expected$tidied$mspe), 0.1)
  expected$tidied[c("bagged", "mspe")] <- found$tidied[c("bagged", "mspe")]
  expected$tidied$estimate <- found$marginal$estimate
  expected$tidied$mspe_corrected <- found$marginal$se^2
  # The replicates are the same ones.
  expect_gt(cor(c(found$draws), c(expected$draws)), 0.9)
  expected$draws[] <- found$draws
  expected
}

# The errors of direct estimates were an attribute, and are now a last column.
in_old_columns <- function(found, expected) {
  if (!is.null(attr(expected, "direct_se"))) {
    expect_equal(found$direct_se, with_direct_column(expected)$direct_se, tolerance = 1e-6)
  }
  for (name in setdiff(c("cv_factor", "direct_se", "doubt"), names(expected))) {
    found[[name]] <- NULL
  }
  found
}

for (path in list.files(test_path("fixtures"), "^format-", full.names = TRUE)) {
  test_that(paste(basename(path), "opens in a new R process and gives its stored results"), {
    for (package in c("callr", "sf", "bit64")) {
      skip_if_not_installed(package)
    }
    stored <- readRDS(path)
    reopened <- reopen(path)
    for (name in names(stored)) {
      expected <- stored[[name]]$results
      for (result in intersect(c("analytic", "marginal", "bootstrap"), names(expected))) {
        reopened[[name]][[result]] <- in_old_columns(reopened[[name]][[result]], expected[[result]])
        attr(expected[[result]], "direct_se") <- NULL
      }
      # Format 1 reported the bootstrap's standard error without its correction.
      for (result in intersect(c("marginal", "bootstrap"), names(expected))) {
        expected[[result]]$se <- sqrt(expected$tidied$mspe_corrected)
      }
      # Maps were once saved without the class that plot() finds them by.
      maps <- vapply(reopened[[name]], inherits, TRUE, "pb_map")
      reopened[[name]][maps] <- lapply(reopened[[name]][maps], without_map_class)
      expected[maps] <- lapply(expected[maps], without_map_class)
      if (stored[[name]]$boot$format < 3) {
        expected <- with_corrections(expected, reopened[[name]], stored[[name]])
      }
      expected <- with_skewed_laws(expected, reopened[[name]], stored[[name]])
      expect_equal(reopened[[name]], expected, tolerance = 1e-6, label = name)
    }
  })
}

test_that("every function that takes a saved object uses its migration", {
  skip_if_not_installed("ggplot2")
  case <- readRDS(test_path("fixtures", "format-1-structured.rds"))$temporal
  # Without its migration, this object's clock would take the dates for plain numbers.
  expect_null(case$fit$spec$random[[1]]$clock$unit)
  new <- data.frame(id = 1:2, week = as.Date("2020-01-06") + 7 * 9)
  expected <- case$results$marginal$estimate
  for (object in case[c("fit", "boot")]) {
    for (verb in c(pb_interval, mspe_interval, pb_compare, pb_test, pb_rank)) {
      expect_equal(quietly(verb(object, newdata = new))$estimate[1:2], expected, tolerance = 1e-6)
    }
    expect_identical(pb_boot(object)$format, object_format)
    expect_identical(pb_fit(object)$format, object_format)
    expect_output(print(object), "steps of 1 week")
    expect_s3_class(ggplot2::autoplot(object), "ggplot")
  }
  expect_equal(unname(predict(case$fit, new)), expected, tolerance = 1e-6)
  expect_equal(augment(case$fit, new)$.fitted, expected, tolerance = 1e-6)
  expect_identical(summary(case$fit)$fit$format, object_format)
})

test_that("an old pb_boot says that it cannot keep its `by`", {
  boot <- readRDS(test_path("fixtures", "format-1.rds"))$unit$boot
  expect_one_warning(pb_interval(boot, by = 1), "`pop_size`.*give it again")
})

test_that("an object of a later format is refused", {
  fit <- pb_fit(y ~ x, made_areas(), D = v)
  fit$format <- object_format + 1L
  expect_refusal(pb_interval(fit), "format", "update pbsae")
})
