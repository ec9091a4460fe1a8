# Runs the calls in the tables of vignette("which-call"), on made-up data with the names they use.

tabled_calls <- function() {
  path <- test_path("../../vignettes/which-call.Rmd")
  skip_if_not(file.exists(path), "the vignettes' sources are not at hand")
  lines <- readLines(path)
  lines <- lines[seq_len(match("## Evidence for a release", lines))]
  cell <- "(?<=\\| `)(pb_\\w+|mspe_interval|summary)\\([^`]+"
  regmatches(lines, regexpr(cell, lines, perl = TRUE))
}

guide_data <- function() {
  withr::local_seed(1)
  areas <- data.frame(area = sprintf("a%02d", 1:30), region = c("north", "south"), x = rnorm(30))
  areas$N <- round(seq(200, 900, length.out = 30))
  at <- rep(1:30, areas$N)
  census <- data.frame(area = areas$area[at], x = areas$x[at] + rnorm(length(at)))
  census$age <- sample(letters[1:4], length(at), replace = TRUE)
  census$members <- 1 + rpois(length(at), 2)
  taken <- sequence(areas$N) <= 30
  units <- cbind(census, weight = areas$N[at] / 30)[taken, ]
  level <- 0.2 * units$x + rnorm(30, sd = 0.2)[at[taken]]
  units$y <- 10 * exp(level + rnorm(900, sd = 0.3))
  units$poor <- units$y < 8
  units$status <- cut(level + rlogis(900), c(-Inf, -1, 0.5, Inf), c("none", "out", "in"))
  units$active <- units$status != "none"
  units$unemployed <- units$status == "out"
  units$amount <- units$y * units$active
  of_areas <- function(values, f) as.vector(tapply(values, units$area, f))
  direct <- cbind(areas, y = of_areas(units$y, mean), k = of_areas(units$poor, sum), n = 30)
  direct$se <- of_areas(units$y, sd) / sqrt(30)
  direct <- transform(direct, variance = se^2, rate = k / n, deff = 1.5, deaths = k, births = N)
  panel <- merge(direct, data.frame(year = 2021:2024))
  panel$y <- panel$y + rnorm(120)
  list(
    areas = areas,
    units = units,
    census = census,
    direct = direct,
    panel = panel,
    cells = aggregate(people ~ area + age, cbind(census, people = 1), sum),
    design = survey::svydesign(~1, strata = ~area, weights = ~weight, data = units),
    W = data.frame(from = areas$area[-30], to = areas$area[-1]),
    line = 8
  )
}

test_that("every call in the guide's tables runs, and gives each area a finite interval", {
  skip_on_cran()
  skip_if_not_installed("survey")
  calls <- tabled_calls()
  expect_gt(length(calls), 25)
  data <- list2env(guide_data())
  data$fit <- pb_fit(y ~ x, data$direct, D = variance, area = area)
  data$boot <- pb_boot(data$fit, seed = 1)
  withr::local_seed(1)
  for (text in calls) {
    expect_no_warning(result <- suppressMessages(eval(str2lang(text), data)))
    if (startsWith(text, "pb_interval")) {
      expect_true(all(is.finite(result$lower) & result$lower <= result$upper), label = text)
      if (!grepl("by = region", text)) {
        expect_setequal(result$area, data$areas$area)
      }
    }
  }
})
