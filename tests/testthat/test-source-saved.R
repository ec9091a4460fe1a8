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

# NEWS lists some results as corrected. Each function below checks some of them, against the stored
# ones or a formula, and gives the columns that it has `checked`. All others must be as stored.
checked <- function(results, columns) {
  c(outer(results, columns, paste))
}
summaries <- c("estimate", "se", "lower", "upper", "mc_se", "cv_factor")
from_replicates <- c(
  checked(c("marginal", "bootstrap"), summaries),
  checked("tidied", c("estimate", "bagged", "mspe", "mspe_corrected")),
  checked("draws", "values")
)

unchecked <- function(results, checked) {
  for (name in names(results)) {
    own <- if (is.matrix(results[[name]])) "values" else names(results[[name]])
    for (column in own[checked(name, own) %in% checked]) {
      if (column == "values") results[[name]][] <- NA else results[[name]][[column]][] <- NA
    }
  }
  results
}

check_since_format_2 <- function(expected, found, case) {
  boot <- upgrade(case$boot)
  if (case$boot$format >= 3 || !is.null(boot$targets$census$kept$evidence)) {
    return(NULL)
  }
  # A standard error rises just where it belied its interval.
  least <- expected$bootstrap$se
  most <- pmax(least, half_width(pb_interval(boot)) / qnorm(0.975))
  for (result in intersect(c("marginal", "bootstrap"), names(expected))) {
    expect_between(found[[result]]$se, (1 - 1e-6) * least, (1 + 1e-6) * most)
  }
  expect_between(sqrt(found$tidied$mspe_corrected), (1 - 1e-6) * least, (1 + 1e-6) * most)
  done <- c(checked(c("marginal", "bootstrap"), "se"), checked("tidied", "mspe_corrected"))
  # Simultaneous limits that are read off draws were too close.
  if (is_drawn(boot$fit$spec, boot$targets)) {
    expect_between(half_width(found$bootstrap) / half_width(expected$bootstrap), 1, 3)
    done <- c(done, checked("bootstrap", c("lower", "upper", "mc_se")))
  }
  done
}

# A transformed fit's own rows are simulated anew, with the corrected law of the areas' own spreads
# and slopes. Since format 2, the errors are also evenly spread and have longer tails.
check_simulated_rows <- function(expected, found, case) {
  spec <- upgrade(case$fit)$spec
  if (!is_of_census(spec, list()) || is.null(expected$analytic)) {
    return(NULL)
  }
  old <- expected$analytic
  new <- found$analytic
  expect_close(new$estimate, old$estimate, 1 / 3, old$se)
  expect_gt(min(new$se / old$se), 0.75)
  expect_close(median(new$se / old$se), 1, 0.25)
  expect_close(half_width(new), qnorm(0.975) * new$se, 1e-6)
  checked("analytic", summaries)
}

# The survey's check of a census follows today's equations, from the residuals that were saved.
check_misses <- function(expected, found, case) {
  boot <- upgrade(case$boot)
  if (is.null(boot$targets$census$kept$evidence)) {
    return(NULL)
  }
  old <- expected$bootstrap
  if (is.null(boot$targets$rows$sums)) {
    plain <- plain_check(boot)
    errors <- model_draws(boot) + plain$mean - plain$estimate
    se <- sqrt(rowMeans(errors^2) + plain$variance)
    for (new in found[c("marginal", "bootstrap", "tidied")]) {
      expect_close(new$estimate, plain$estimate, 1e-3, se)
    }
    # Three standard errors of a mean, and of a root mean square, of 100 draws.
    expect_close(found$tidied$bagged, plain$estimate + rowMeans(errors), 0.3, se)
    for (new in list(found$marginal$se, found$bootstrap$se, sqrt(found$tidied$mspe))) {
      expect_close(new, se, 0.21)
    }
  } else {
    expect_equal(mean(found$marginal$estimate), mean(old$estimate))
    expect_close(found$marginal$estimate, old$estimate, 0.5, old$se)
  }
  expect_equal(found$tidied$mspe_corrected, found$marginal$se^2)
  expect_between(half_width(found$marginal) / found$marginal$se, 1.5, 2.5)
  expect_between(half_width(found$bootstrap) / half_width(found$marginal), 1, 3)
  # The replicates are the same ones.
  expect_gt(cor(c(found$draws), c(expected$draws)), 0.7)
  from_replicates
}

# Format 3's counts with several terms were stored with a normal law on the link's scale. On these
# ordinary data the skewed law moves estimates by little.
check_skewed_laws <- function(expected, found, case) {
  if (case$boot$format != 3 || !endsWith(case$boot$fit$spec$kind, "_terms")) {
    return(NULL)
  }
  old <- expected$analytic
  new <- found$analytic
  expect_close(new$estimate, old$estimate, 0.02, old$se)
  # A rate that is cut off on the right varies less.
  expect_between(new$se / old$se, 0.8, 1.02)
  expect_close(limits(new), limits(old), 1 / 3, rep(half_width(old), 2))
  for (result in c("marginal", "bootstrap", "tidied")) {
    expect_close(found[[result]]$estimate, expected[[result]]$estimate, 0.02, expected$marginal$se)
  }
  expect_close(found$tidied$bagged, expected$tidied$bagged, 0.02, expected$marginal$se)
  c(
    checked("analytic", summaries),
    checked(c("marginal", "bootstrap", "tidied"), "estimate"),
    checked("tidied", "bagged")
  )
}

# Their limits were read off one draw of the true effects in each replicate. Those are now
# integrated out, so the stored results are an independent estimate, with their own Monte Carlo
# error.
check_smooth_counts <- function(expected, found, case) {
  boot <- upgrade(case$boot)
  if (!endsWith(boot$fit$spec$kind, "_terms")) {
    return(NULL)
  }
  for (result in c("marginal", "bootstrap")) {
    old <- expected[[result]]
    new <- found[[result]]
    expect_close(limits(new), limits(old), 4, rep(sqrt(old$mc_se^2 + new$mc_se^2), 2))
    expect_close(new$se, old$se, 4 / sqrt(2 * boot$B))
  }
  expect_lt(mean(found$marginal$mc_se), mean(expected$marginal$mc_se) / 2)
  expect_equal(found$tidied$mspe_corrected, found$marginal$se^2)
  # The replicates are the same ones.
  again <- new_boot(boot$fit, boot$targets, list(seed = boot$seed))
  expect_equal(grow_boot(new_engine(1), again, boot$B)$records, boot$records, tolerance = 1e-6)
  c(
    checked(c("marginal", "bootstrap"), setdiff(summaries, "estimate")),
    checked("tidied", c("mspe", "mspe_corrected")),
    checked("draws", "values")
  )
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
      found <- reopened[[name]]
      checks <- c(
        check_since_format_2,
        check_simulated_rows,
        check_misses,
        check_skewed_laws,
        check_smooth_counts
      )
      done <- unlist(lapply(checks, function(check) check(expected, found, stored[[name]])))
      expect_equal(
        unchecked(found, done),
        unchecked(expected, done),
        tolerance = 1e-6,
        label = name
      )
    }
  })
}

test_that("several saved responses give their stored results, and a report", {
  saved <- readRDS(test_path("fixtures", "responses-format-4.rds"))
  expect_equal(quietly(pb_interval(saved$boots)), saved$result, tolerance = 1e-6)
  expect_equal(quietly(pb_interval(saved$fits, B = 100, seed = 1)), saved$result, tolerance = 1e-6)
  expect_equal(summary(saved$result)$gain, saved$gain)
  expect_match(summary(saved$result)$call, "towns")
  expect_output(print(saved$validation), "better than the direct estimator")
  skip_without_pandoc()
  text <- report_text(saved$result, checks = saved$checks, validation = saved$validation)
  expect_match(text, "It is not recorded whether any validated fit")
  expect_match(text, "Checks of the model that are doubtful")
})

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
