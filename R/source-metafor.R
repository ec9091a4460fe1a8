# A Fay-Herriot model from metafor's random-effects meta-analysis, which is the same model.

rma_methods <- c(REML = "reml", ML = "ml", PM = "fh", EB = "fh", HE = "pr")

model_from_rma <- function(object, request) {
  check_rma(object, request)
  refuse_given(request, setdiff(set_by_model(request), "area"), "a fit from metafor")
  rows <- object$ids[object$not.na]
  x <- object$X[, seq_len(ncol(object$X)) > object$intercept, drop = FALSE]
  frame <- data.frame(
    yi = as.vector(object$yi),
    vi = object$vi,
    x,
    check.names = FALSE,
    row.names = NULL
  )
  original <- object$data
  known <- list()
  if (is.data.frame(original) && max(rows) <= nrow(original)) {
    rownames(frame) <- rownames(original)[rows]
    frame <- with_other_columns(frame, lapply(as.list(original), take_rows, rows))
    known$variables <- moderator_code(object, x, rows)
  }
  area <- request$area
  if (is.null(area) && !object$slab.null) {
    frame$slab <- object$slab[object$not.na]
    area <- rlang::quo("slab")
  }
  arguments <- new_request(data = frame, D = rlang::quo("vi"), area = area)
  terms <- add_up(c(as.numeric(object$intercept), lapply(colnames(x), as.name)))
  env <- environment(object$formula.mods %||% object$formula.yi) %||% baseenv()
  spec <- spec_from_formula(rlang::new_formula(quote(yi), terms, topenv(env)), arguments, known)
  spec$area_is_optional <- is.null(request$area)
  if (is.null(arguments$area)) {
    spec$ids$row <- rows
  }
  check_like_rma(spec, object)
  floor <- object$control$tau2.min
  settings <- list(
    method = if (!"method" %in% request$given) rma_methods[[object$method]],
    beta = if (!object$weighted) "ols",
    floor = if (isTRUE(floor > 0)) floor
  )
  list(spec = spec, settings = settings)
}

# Code that makes each column of `x` from a plain table, if the moderators' formula still gives it.
moderator_code <- function(object, x, rows) {
  formula <- object$formula.mods %||% object$formula.yi
  make <- function() {
    moderators <- formula[c(1, length(formula))]
    frame <- stats::model.frame(moderators, object$data, na.action = stats::na.pass)
    terms <- attr(frame, "terms")
    inputs <- stats::setNames(nm = intersect(all.vars(terms), names(object$data)))
    matrix <- rlang::expr(stats::model.matrix(
      !!terms,
      list(!!!lapply(inputs, as.name)),
      contrasts.arg = !!attr(stats::model.matrix(terms, frame), "contrasts"),
      xlev = !!stats::.getXlevels(terms, frame)
    ))
    code <- lapply(stats::setNames(nm = colnames(x)), function(name) {
      rlang::expr((!!matrix)[, !!name])
    })
    made <- eval(matrix, object$data[rows, , drop = FALSE])[, colnames(x), drop = FALSE]
    if (same_values(made, x)) code[!names(code) %in% inputs]
  }
  if (!is.null(formula)) tryCatch(make(), error = function(error) NULL)
}

check_rma <- function(object, request) {
  if (class(object)[1] != "rma.uni") {
    stop_pbsae(
      "unsupported",
      "Of metafor's models only {.cls rma.uni} is supported, not {.cls {class(object)[1]}}.",
      i = "For a multilevel model, write a formula and give {.arg D} as a matrix."
    )
  }
  if (!is.null(object$weights) || isTRUE(object$tau2.fix) || object$tau2 < 0) {
    stop_pbsae(
      "unsupported",
      "An {.cls rma.uni} with {.arg weights}, or a fixed or negative {.arg tau2}, is not supported."
    )
  }
  if (!object$method %in% names(rma_methods) && !"method" %in% request$given) {
    stop_pbsae(
      "unsupported",
      "metafor's estimator {.val {object$method}} is not supported.",
      i = "Refit with one of {.val {names(rma_methods)}}, or choose another with {.arg method}."
    )
  }
  if (!identical(object$test, "z")) {
    inform_pbsae(
      "imported",
      "The fit's {.code test = \"{object$test}\"} does not carry over. Bootstrap intervals allow \\
      for the estimated variance in their own way, and the others use normal quantiles."
    )
  }
}

check_like_rma <- function(spec, object) {
  rows <- spec$observed
  ours <- list(parameters = ncol(spec$x), log_lik = NA)
  if (ours$parameters == length(object$beta)) {
    sd <- sqrt(spec$sampling$variances[rows] + object$tau2)
    mean <- spec$x[rows, , drop = FALSE] %*% object$beta
    ours$log_lik <- sum(stats::dnorm(spec$response$y[rows], mean, sd, log = TRUE))
  }
  # Beside the coefficients there is tau^2, unless the user is replacing an equal-effects fit.
  theirs <- list(parameters = object$parms, log_lik = object$fit.stats["ll", "ML"])
  ours$parameters <- ours$parameters + !object$method %in% c("FE", "EE", "CE")
  check_imported(ours, theirs, "metafor", "Give the formula, the data and `D` in place of the fit.")
}
