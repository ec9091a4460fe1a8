# Replicate weights hide the PSUs. But the rows of one PSU rise and fall together over the
# replicates, even after those were calibrated or rounded, and rows of different ones do not.

# Rows whose factors are correlated above this share a PSU. Successive differences correlate
# neighbours by 0.5. If the count of PSUs differs much between the other two, it is in doubt.
same_psu <- c(used = 0.7, low = 0.6, high = 0.8)
# In a larger area, this many evenly spaced rows are compared with all the others.
most_probes <- 400

# As linearised_sizes().
replicate_sizes <- function(design, units, count) {
  factors <- replicate_factors(design, units)
  absences <- attr(factors, "absences")
  shares <- rowSums(factors^2)
  is_certain <- shares <= 0.1 * stats::weighted.mean(shares, abs(units$weights)) + 1e-12
  of_area <- function(rows) {
    # The mean's own replicates are biased in a small domain, which some of them all but empty.
    variance <- sum(crossprod(factors[rows, , drop = FALSE], units$errors[rows])^2)
    rows <- rows[!is_certain[rows]]
    weights <- units$weights[rows] * units$base[rows]
    found <- count_psus(factors[rows, , drop = FALSE], weights, absences[rows])
    c(variance = variance, found)
  }
  areas <- vapply(
    split(seq_along(shares), factor(units$index, seq_len(count))),
    of_area,
    numeric(8)
  )
  areas <- as.data.frame(t(areas))
  several <- areas$n > 1
  list(
    n = areas$n,
    df = areas$df,
    most_df = max(1, survey::degf(design)),
    variance = areas$variance * areas$correction,
    together = areas$together,
    is_certain = is_certain,
    counted_share = shares,
    is_nested = all(areas$net < 0.05, na.rm = TRUE),
    is_unclear = mean(areas$doubt[areas$n > 0]) > log(1.25) || mean(areas$kinship[several]) > 0.2
  )
}

# Each row's factors about their mean, scaled so that a total's variance is the sum of its squares.
# Rows that the same replicates leave out have one number among the `absences`.
replicate_factors <- function(design, units) {
  factors <- as.matrix(stats::weights(design, type = "analysis"))[units$rows, , drop = FALSE]
  absences <- drop((factors == 0) %*% seq_len(ncol(factors))^3)
  scales <- design$scale * rep_len(design$rscales, ncol(factors))
  factors <- factors[, scales > 0, drop = FALSE] / units$weights
  factors <- (factors - rowMeans(factors)) / mean(factors)
  factors[which(as.logical(design$selfrep)[units$rows]), ] <- 0
  structure(factors * rep(sqrt(scales[scales > 0]), each = nrow(factors)), absences = absences)
}

# One area's PSUs, from its rows' factors. Those of the PSUs have the products K, and the area's
# variance is a quadratic form in CKC, where C centres. That gives its bias and, by Satterthwaite's
# rule, its degrees of freedom.
count_psus <- function(factors, weights, absences) {
  count <- nrow(factors)
  if (count == 0) {
    return(c(n = 0, df = 0, correction = 1, together = 0, net = NA, doubt = 0, kinship = NA))
  }
  directions <- factors / sqrt(rowSums(factors^2))
  probes <- unique(round(seq(1, count, length.out = min(count, most_probes))))
  # Calibration can make two PSUs' factors alike, but it leaves a zero as it is.
  likeness <- function(rows) {
    products <- tcrossprod(directions[probes, , drop = FALSE], directions[rows, , drop = FALSE])
    ifelse(outer(absences[probes], absences[rows], `==`), products, pmin(products, 0.5))
  }
  found <- 0
  for (rows in split(seq_len(count), (seq_len(count) - 1) %/% 5000)) {
    alike <- likeness(rows)
    fellows <- lapply(same_psu, function(least) rowSums(alike > least))
    found <- found +
      do.call(cbind, c(fellows, list((alike > same_psu[["used"]]) %*% weights[rows])))
  }
  n <- count * colMeans(1 / found[, names(same_psu), drop = FALSE])
  alike <- likeness(probes)
  is_first <- max.col(alike > same_psu[["used"]], "first") == seq_along(probes)
  psus <- factors[probes[is_first], , drop = FALSE]
  form <- tcrossprod(sweep(psus, 2, colMeans(psus)))
  trace <- sum(diag(form))
  has_df <- sum(is_first) > 1 && round(n[["used"]]) > 1
  c(
    n = round(n[["used"]]),
    df = if (has_df) round(trace^2 / sum(form^2)) else 0,
    correction = if (has_df) sum(psus^2) / trace else 1,
    together = count * mean(weights[probes] * found[, 4]),
    # The PSUs of whole strata cancel.
    net = if (length(probes) == count) sum(colSums(psus)^2) / sum(psus^2) else NA,
    doubt = log(n[["high"]] / n[["low"]]),
    kinship = (sum(alike[is_first, is_first]) / sum(is_first) - 1) / (sum(is_first) - 1)
  )
}

gives_sample_sizes <- function(D) {
  !is.null(D) && (!is_estimated(D) || "n" %in% names(estimated_arguments(D)))
}

warn_of_unclear_units <- function(hint) {
  warn_pbsae(
    "data",
    "The replicate weights do not show clearly which units share a PSU. If an area has fewer \\
    PSUs than it seems to, its interval is too short.",
    i = hint
  )
}

size_hints <- list(
  gaussian = "Give each area's number of PSUs as {.code D = estimated(n = )}, from a column of \\
    {.arg covariates}.",
  binomial = "Give a table of the areas' rates in place of the design, with their effective \\
    sample sizes as {.arg n_eff}."
)
