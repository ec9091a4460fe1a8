# A design's direct estimates for many domains, as survey::svyby() gives them.

# The `estimate` and `variance` of each of `count` domains' means, for each column of `y`. With a
# `base` they are the ratios of the totals to its total. Rows with no `index` are outside all.
direct_estimates <- function(design, y, index, count, base = NULL) {
  y <- unname(as.matrix(y))
  y[is.na(index), ] <- 0
  base <- if (!is.null(base)) replace(base, is.na(index), 0)
  if (lonely_rule() == "fail" && has_lonely_psu(design, variance_rows(design, index))) {
    inform_pbsae(
      "design",
      "Some strata have a single PSU. Their variances are taken about the overall mean, as with \\
      {.code options(survey.lonely.psu = \"adjust\")}."
    )
    old <- options(survey.lonely.psu = "adjust")
    on.exit(options(old))
  }
  direct <- linearised_estimates(design, y, index, count, base)
  left <- direct$left %||% seq_len(count)
  if (length(left) > 0) {
    theirs <- svyby_estimates(design, y, match(index, left), length(left), base)
    places <- left + rep(count * (seq_len(ncol(y)) - 1), each = length(left))
    direct$estimate[places] <- theirs$estimate
    direct$variance[places] <- theirs$variance
  }
  list(estimate = c(direct$estimate), variance = no_nan(c(direct$variance)))
}

lonely_rule <- function() {
  getOption("survey.lonely.psu", "fail")
}

# A calibrated or PPS design's domains have residuals in all its rows.
variance_rows <- function(design, index) {
  !is.na(index) | !is.null(design$postStrata) | is_pps(design)
}

is_pps <- function(design) {
  !isFALSE(design[["pps"]] %||% FALSE)
}

# As direct_estimates(), by the survey package. It passes over all the rows for each domain.
svyby_estimates <- function(design, y, index, count, base = NULL) {
  y <- as.data.frame(y)
  design$variables <- cbind(y, index = replace(index, is.na(index), 0), base = base %||% 1)
  # This would take every domain with one PSU in a stratum for a lonely PSU, and count it twice.
  old <- options(survey.adjust.domain.lonely = FALSE)
  on.exit(options(old))
  if (getOption("survey.ultimate.cluster", FALSE) > 1) {
    # survey's C++ code takes any number of stages for one.
    old <- c(old, options(survey.use_rcpp = FALSE))
  }
  if (anyNA(index)) {
    design <- design[!is.na(index), ]
  }
  by_domain <- function(...) {
    survey::svyby(stats::reformulate(names(y)), ~index, design, ..., keep.names = FALSE)
  }
  # survey warns of each domain that one PSU or replicate empties, which is usual in small areas.
  direct <- blaming(
    suppressWarnings(
      if (is.null(base)) {
        by_domain(survey::svymean)
      } else {
        by_domain(survey::svyratio, denominator = ~base)
      }
    ),
    "data",
    "The survey package could not compute the direct estimates."
  )
  at <- match(seq_len(count), direct$index)
  columns <- function(after) unlist(direct[at, after + seq_along(y)], use.names = FALSE)
  list(estimate = columns(1), variance = columns(1 + ncol(y))^2)
}
