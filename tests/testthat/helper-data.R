# Other people's data and results, which stay out of the package.
reference <- function(name, ...) {
  folder <- Sys.getenv("PBSAE_REFERENCE_DIR")
  testthat::skip_if(!nzchar(folder), "PBSAE_REFERENCE_DIR is not set")
  utils::read.csv(file.path(folder, paste0(name, ".csv")), ...)
}

reference_variances <- function(case, method = "reml") {
  table <- reference("reference/variances_sae")
  table$value[table$case == case & table$method == method]
}

reference_neighbours <- function(name) {
  links <- reference(paste0("data/", name, "_neighbours"))
  areas <- sort(unique(links$from))
  W <- matrix(0, length(areas), length(areas), dimnames = list(areas, areas))
  W[cbind(match(links$from, areas), match(links$to, areas))] <- links$weight
  W
}

milk_formula <- yi ~ factor(MajorArea)
corn_formula <- CornHec ~ CornPix + SoyBeansPix + (1 | County)
paper_design <- data.frame(group = rep(1:5, each = 3), D = rep(c(4, 0.6, 0.5, 0.4, 0.1), each = 3))

made_areas <- function(m = 20, seed = 1) {
  withr::with_seed(seed, {
    areas <- data.frame(
      id = sprintf("%05d", 1000 + seq_len(m)),
      x = rnorm(m),
      v = exp(rnorm(m, -0.5, 0.7))
    )
    areas$region <- rep_len(c("north", "south", "east"), m)
    areas$size <- sample(50:500, m, replace = TRUE)
    areas$y <- 10 + areas$x + rnorm(m, sd = sqrt(1.5 + areas$v))
    areas
  })
}

# Unbalanced, with gaps in time, and with effects of every kind that the tests fit.
made_panel <- function(groups = 10, times = 6, seed = 1) {
  withr::with_seed(seed, {
    panel <- expand.grid(t = seq_len(times), g = seq_len(groups))
    panel <- panel[runif(nrow(panel)) < 0.85 | panel$t == 1, ]
    n <- nrow(panel)
    panel$h <- sample(letters[1:6], n, replace = TRUE)
    panel$x <- rnorm(n)
    panel$v <- exp(rnorm(n, -1, 0.5))
    effect <- function(by) rnorm(100)[as.integer(factor(by))]
    drift <- stats::ave(rnorm(n, sd = 0.6), panel$g, FUN = function(u) {
      stats::filter(u, 0.5, "recursive")
    })
    panel$y <- 5 +
      panel$x +
      1.5 * effect(panel$g) +
      effect(panel$g) * panel$x +
      effect(panel$h) +
      drift +
      rnorm(n, sd = sqrt(panel$v))
    rownames(panel) <- NULL
    panel
  })
}

# Areas along a line, but for the last, which is an island.
line_neighbours <- function(m) {
  W <- 1 * (abs(outer(1:m, 1:m, "-")) == 1)
  W[m, ] <- W[, m] <- 0
  dimnames(W) <- list(1:m, 1:m)
  W / pmax(1, rowSums(W))
}

quietly <- function(code) {
  withCallingHandlers(
    code,
    pbsae_message = function(condition) invokeRestart("muffleMessage"),
    pbsae_warning = function(condition) invokeRestart("muffleWarning")
  )
}

# For a model that is wrong for its data on purpose.
despite_survey <- function(code) {
  suppressWarnings(code, classes = "pbsae_warning_survey")
}

# Each value, not the mean over values, is within a relative `tolerance`, or that times `scale`.
expect_close <- function(actual, expected, tolerance, scale = abs(expected)) {
  count <- max(1, length(expected))
  error <- if (length(actual) == count) max(abs(actual - expected) / scale) else NA
  testthat::expect(
    isTRUE(error <= tolerance),
    sprintf(
      "%s has %d of %d values, and an error of %g against %g.",
      deparse1(substitute(actual)),
      length(actual),
      count,
      error,
      tolerance
    )
  )
}

expect_between <- function(actual, low, high) {
  testthat::expect(
    isTRUE(length(actual) > 0 && all(actual >= low & actual <= high)),
    paste("Not all within bounds:", toString(format(actual, digits = 4)))
  )
}

# An error's text. conditionMessage() would lay it out, which takes longer than most calls.
error_text <- function(error) {
  lines <- c(error$message, error$body, if (!is.null(error$parent)) conditionMessage(error$parent))
  gsub("\\s+", " ", paste(lines, collapse = " "), useBytes = TRUE)
}

expect_refusal <- function(code, kind, pattern) {
  error <- rlang::catch_cnd(code, "error")
  is_refusal <- rlang::inherits_all(error, c(paste0("pbsae_error_", kind), "pbsae_error"))
  found <- if (is.null(error)) "no error" else paste0(class(error)[1], ": ", error_text(error))
  testthat::expect(
    is_refusal && grepl(pattern, error_text(error)),
    sprintf("Expected a refusal of kind %s that matches '%s', and got %s", kind, pattern, found)
  )
}

limits <- function(result) {
  c(result$lower, result$upper)
}

half_width <- function(result) {
  (result$upper - result$lower) / 2
}

# The variance parameters of each replicate, in rows.
replicate_values <- function(boot) {
  matrix(boot$records$parameters, boot$B, byrow = TRUE)
}

# The text of all that pbsae warns of while `code` runs, one element for each warning.
warnings_of <- function(code) {
  text <- character()
  note <- function(warning) {
    text <<- c(text, gsub("\\s+", " ", conditionMessage(warning)))
    invokeRestart("muffleWarning")
  }
  suppressMessages(withCallingHandlers(code, pbsae_warning = note))
  text
}

expect_one_warning <- function(code, pattern) {
  text <- warnings_of(code)
  testthat::expect_length(text, 1)
  testthat::expect_match(c(text, "")[1], pattern)
}

# Areas whose variances `v` estimate `true_v` from `n` units each.
made_estimates <- function(m = 40, seed = 1, n = c(2, 3, 5, 10, 21), A = 1) {
  withr::with_seed(seed, {
    areas <- data.frame(id = sprintf("%03d", seq_len(m)), x = rnorm(m), n = rep_len(n, m))
    areas$N <- round(areas$n * 10^runif(m, 0.5, 2))
    areas$true_v <- mean(n) / 2 / areas$n * exp(rnorm(m, sd = 0.5))
    areas$truth <- 10 + areas$x + rnorm(m, sd = sqrt(A))
    areas$y <- areas$truth + rnorm(m, sd = sqrt(areas$true_v))
    areas$v <- areas$true_v * rchisq(m, areas$n - 1) / (areas$n - 1)
    areas
  })
}

# The coverage, and the mean of the length plus 40 times any miss.
interval_scores <- function(result, truth) {
  miss <- pmax(result$lower - truth, truth - result$upper, 0)
  c(coverage = mean(miss == 0), score = mean(result$upper - result$lower + 40 * miss))
}
