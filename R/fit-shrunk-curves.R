# The curves that plot() draws for s() and many(), on the model's scale.

# many() shows this many covariates. Its curves are means over this many of the sampled points.
most_curves <- 6
background_points <- 60

# A row for each point of each curve: its `panel`, `x`, `estimate` and `se`. A category has a
# `label`, and `line` names the several curves of a smooth of two variables.
shrunk_curves <- function(fit) {
  of_terms <- function(terms) methods_of(fit$spec$shrunk[[terms[1]]])$curves(fit, terms)
  curves <- do.call(c, unname(lapply(written_places(fit$spec), of_terms)))
  if (length(curves) > 0) {
    combine_coefficients(fit, curves)
  }
}

# The loadings of the sum of some `terms` at `points` of their variables.
loadings_at <- function(spec, terms, points) {
  of_term <- function(at) {
    term <- spec$shrunk[[at]]
    term_loadings(spec, at, methods_of(term)$columns(term$basis, points))
  }
  Reduce(`+`, lapply(terms, of_term))
}

sampled_points <- function(term, spec) {
  lapply(term$points, take_rows, sort(unique(term$index[spec$observed])))
}

# The first variable runs over its range. A second is held at its quartiles, and others at their
# medians.
smooth_curve <- function(at, spec) {
  term <- spec$shrunk[[at]]
  smooth <- term$basis$smooth
  sampled <- sampled_points(term, spec)
  if (any(vapply(sampled, is.matrix, TRUE)) || is_category(sampled[[1]])) {
    return(NULL)
  }
  ranked <- function(x, shares) sort(x)[ceiling(shares * length(x))]
  ends <- range(as.numeric(sampled[[1]]))
  lines <- if (length(smooth$term) > 1) unique(ranked(sampled[[2]], 1:3 / 4))
  count <- 100 * max(1, length(lines))
  points <- lapply(sampled, ranked, rep(0.5, count))
  points[[1]] <- rep_len(seq(ends[1], ends[2], length.out = 100), count)
  if (smooth$by != "NA") {
    points[[smooth$by]] <- rep(smooth$by.level %||% 1, count)
  }
  rows <- data.frame(panel = shrunk_names(spec)[at], x = points[[1]], label = NA, line = NA)
  if (!is.null(lines)) {
    points[[2]] <- rep(lines, each = 100)
    rows$line <- paste(names(points)[2], "=", trimws(format(points[[2]], digits = 2)))
  }
  list(rows = rows, loadings = loadings_at(spec, at, points))
}

# For the `terms` of one many(), the covariates that count most. Each is measured by the mean square
# change in the regression when its values are dealt to other points.
many_curves <- function(fit, terms) {
  spec <- fit$spec
  sampled <- sampled_points(spec$shrunk[[terms[1]]], spec)
  total <- NROW(sampled[[1]])
  rows <- unique(round(seq(1, total, length.out = background_points)))
  background <- lapply(sampled, take_rows, rows)
  names <- names(spec$shrunk[[terms[1]]]$basis$scales)
  names <- names[!vapply(sampled[names], is.matrix, TRUE)]
  if (length(names) == 0) {
    return(NULL)
  }
  # One copy of the background for each covariate, after one that is left alone.
  points <- lapply(background, take_rows, rep(seq_along(rows), length(names) + 1))
  for (at in seq_along(names)) {
    own <- background[[names[at]]]
    dealt <- sort(own)[order(sin(seq_along(own)^2))][rank(own, ties.method = "first")]
    points[[names[at]]][at * length(rows) + seq_along(rows)] <- dealt
  }
  lines <- matrix(loadings_at(spec, terms, points) %*% all_coefficients(fit), length(rows))
  changes <- colMeans((lines[, -1, drop = FALSE] - lines[, 1])^2)
  chosen <- utils::head(names[order(-changes)], most_curves)
  lapply(chosen, function(name) partial_curve(spec, terms, name, sampled[[name]], background))
}

# Partial dependence: the mean over the `background` with one covariate set to each of its `values`.
# It is centred over the sample.
partial_curve <- function(spec, terms, name, values, background) {
  grid <- sort(values)[ceiling(stats::ppoints(40, 0.5) * length(values))]
  is_named <- is_category(values) || is.logical(values)
  grid <- if (is_named || length(unique(grid)) == 1) sort(values) else grid
  shown <- unique(grid)
  shares <- tabulate(match(grid, shown))
  kept <- sort(utils::head(order(-shares), if (is_named) 12 else 40))
  shown <- shown[kept]
  count <- NROW(background[[1]])
  points <- lapply(background, take_rows, rep(seq_len(count), length(shown)))
  points[[name]] <- rep(shown, each = count)
  means <- rowsum(loadings_at(spec, terms, points), rep(seq_along(shown), each = count)) / count
  rows <- data.frame(
    panel = paste("many():", name),
    x = if (is_named) seq_along(shown) else as.numeric(shown),
    label = if (is_named) as.character(shown) else NA,
    line = NA
  )
  list(rows = rows, loadings = sweep(means, 2, colSums(means * shares[kept]) / sum(shares[kept])))
}
