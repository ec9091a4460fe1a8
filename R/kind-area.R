# Rows are areas, with known sampling variances `D`.

area_methods <- function() {
  list(
    name = "area",
    doubts = c(
      warn_of_shared_effects,
      warn_of_raw_scale,
      warn_of_exact_rows,
      warn_of_linked_variances
    ),
    world = function(world, spec) {
      on_data_scale(on_model_world(world, spec), spec, world$true_variances)
    },
    residuals = area_residuals,
    compare = compare_transformed
  )
}

# A mean has a direct estimate if all its areas do.
area_cells <- function(spec, base, by, size, areas, is_summed) {
  if (is_summed) {
    return(row_targets(spec, base))
  }
  mean_targets(spec, base, by, size, function(means) {
    is_short <- means$group %in% means$group[is.na(base$sample) & means$share > 0]
    weighted_direct(spec, base, means, !is.na(base$sample) & !is_short)
  })
}

# With known variances, the mean squared error is of second order.
area_residuals <- function(fit, groups = NULL) {
  rows <- linear_residuals(fit)
  fit$spec <- on_model_scale(fit$spec)
  engine <- new_engine(1)
  boot <- list(fit = fit, targets = make_targets(fit$spec))
  rows$mspe <- interval_tables(engine, boot, "mspe", interval_options())[[1]]$se^2
  rows
}

compare_transformed <- function(engine, fit, layout) {
  areas <- compare_means(engine, fit, layout)
  if (fit$spec$response$transform != "none") {
    transform <- transforms[[fit$spec$response$transform]]
    published <- predictions(fit, layout$targets)$estimate
    areas$direct_mean <- transform$back(areas$direct)
    areas$mean_gap <- areas$direct_mean - published
    areas$slope <- 1 / transform$slope(published)
  }
  areas
}

squared_slopes <- function(spec) {
  transforms[[spec$response$transform]]$slope(spec$response$values)^2
}

# What each row's variance is multiplied by, from the data's scale to the model's.
delta_factors <- function(spec) {
  if (uses_delta_method(spec)) squared_slopes(spec) else 1
}

uses_delta_method <- function(spec) {
  spec$response$transform != "none" && is.null(spec$sampling$on_model_scale)
}

# `true_D` is given on the data's scale.
on_model_world <- function(world, spec) {
  if (spec$response$transform != "none" && !is.null(world$true_variances)) {
    world$true_variances <- world$true_variances * squared_slopes(spec)[spec$observed]
    places <- lapply(spec$places, `[`, spec$observed)
    problem <- "has no value on the model's scale"
    refuse_rows(!is.finite(world$true_variances), places, "`true_D`", problem)
  }
  world
}

# The model's variances come from D by the delta method, anew in each survey.
on_data_scale <- function(world, spec, actual) {
  if (uses_delta_method(spec)) {
    stated <- (spec$sampling$variances / squared_slopes(spec))[spec$observed]
    offset <- spec$response$offset[spec$observed]
    world$data_scale <- list(offset = offset, stated = stated, actual = actual %||% stated)
  }
  world
}

# The rows whose sampling variance is zero, but for the rounding of their estimates.
exact_rows <- function(spec) {
  size <- abs(spec$response$y[spec$observed] %||% 0)
  sd <- sqrt(spec$sampling$variances[spec$observed])
  spec$observed[which(sd <= 1e-13 * size)]
}

warn_of_exact_rows <- function(spec) {
  exact <- exact_rows(spec)
  if (length(exact) > 0 && is.null(spec$sampling$is_declared_known)) {
    warn_pbsae(
      "data",
      "The sampling variance is 0 in {name_rows(spec$places, sort(exact))}, so the direct \\
      estimate is taken as exact, and its interval is a point.",
      i = "That is right for a full count. If the variances come from small samples, use \\
      {estimated_call(spec$sampling)}."
    )
  }
}

# A response such as log(y), with a D that suits y but not its log.
warn_of_raw_scale <- function(spec) {
  code <- if (!is.null(spec$formula)) rlang::f_lhs(spec$formula)
  input <- if (is.call(code)) intersect(all.vars(code), names(spec$table$columns))
  values <- if (length(input) == 1) spec$table$columns[[input]]
  if (!is.numeric(values) || length(spec$observed) < 5 || spec$response$transform != "none") {
    return(invisible())
  }
  moved <- stats::setNames(list(values * (1 + 1e-6)), input)
  moved <- tryCatch(eval(code, moved, rlang::f_env(spec$formula)), condition = function(...) NA)
  slope <- (moved - spec$response$y) / (1e-6 * values)
  is_plausible <- function(variances) {
    typical <- stats::median(variances[spec$observed], na.rm = TRUE)
    share <- typical / stats::var(spec$response$y[spec$observed])
    isTRUE(share > 0.01 && share < 5)
  }
  if (!is_plausible(spec$sampling$variances) && is_plausible(spec$sampling$variances * slope^2)) {
    warn_pbsae(
      "data",
      "{spec$sampling$what} looks like the variance of {.var {input}}, not of \\
      {.var {spec$response$name}}.",
      i = "Give the variance of the response as it is written. Or model {.var {input}} itself, \\
      with {.arg transform} for a log, logit or arcsine."
    )
  }
}

# The delta method is taken at each noisy estimate. Unless D moves with the estimate, as a raw
# variance does, the weights then follow the sampling errors, and bias the fit.
warn_of_linked_variances <- function(spec) {
  rows <- spec$observed[spec$sampling$variances[spec$observed] > 0]
  # The leading columns of each shrunk block stand for it, with a quarter of the rows among them.
  leading <- function(term) {
    count <- min(ncol(term$block), length(rows) %/% (4 * length(spec$shrunk)))
    term$block[term$index[rows], seq_len(count), drop = FALSE]
  }
  x <- do.call(cbind, c(list(spec$x[rows, , drop = FALSE]), lapply(spec$shrunk, leading)))
  df <- length(rows) - ncol(x) - 1
  d <- spec$sampling$variances[rows]
  if (!uses_delta_method(spec) || df < 5 || !all(is.finite(d))) {
    return(invisible())
  }
  y <- (spec$response$y - spec$response$offset)[rows]
  residuals <- qr.resid(qr(x), cbind(y, log(d)))
  sums <- crossprod(residuals)
  slope <- sums[1, 2] / sums[1, 1]
  is_linked <- slope^2 * sums[1, 1] > 9 * (sums[2, 2] - slope * sums[1, 2]) / df
  # To first order the bias is slope * d * shrinkage, beside a standard error of sqrt(g1).
  A <- max(sums[1, 1] / df - mean(d), 0.1 * stats::median(d))
  bias <- abs(slope) * stats::median(d^2 / (A + d)) / stats::median(sqrt(A * d / (A + d)))
  if (isTRUE(is_linked && bias > 0.4)) {
    warn_pbsae(
      "data",
      "On the {spec$response$transform} scale, {spec$sampling$what} \\
      {if (slope < 0) 'falls' else 'rises'} as the estimates rise, which biases the results \\
      {if (slope < 0) 'upwards' else 'downwards'}. A variance that was smoothed first does that.",
      i = "Give the raw variances as {.code D = estimated(variance, n)}, which smooths them on \\
      the model's scale."
    )
  }
}
