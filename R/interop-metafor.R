# A Fay-Herriot model from metafor's random-effects meta-analysis, which is the same model.

rma_methods <- c(REML = "reml", ML = "ml", PM = "fh", EB = "fh", HE = "pr")

model_from_rma <- function(object, given) {
  check_rma(object, given)
  refuse_with_fit(given_among(given, setdiff(model_arguments, "area")), "a fit from metafor")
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
  if (is.data.frame(original) && max(rows) <= nrow(original)) {
    rownames(frame) <- rownames(original)[rows]
    frame <- with_other_columns(frame, original)
  }
  area <- given$area
  if (is.null(area) && !object$slab.null) {
    frame$slab <- object$slab[object$not.na]
    area <- rlang::quo("slab")
  }
  terms <- Reduce(
    function(sum, name) call("+", sum, as.name(name)),
    colnames(x),
    as.numeric(object$intercept)
  )
  arguments <- list(data = frame, D = rlang::quo("vi"), area = area)
  spec <- spec_from_formula(rlang::new_formula(quote(yi), terms, baseenv()), list2env(arguments))
  if (is.null(area)) {
    spec$ids$row <- rows
  }
  spec$beta <- if (object$weighted) "gls" else "ols"
  list(spec = spec, method = given$method %||% rma_methods[[object$method]])
}

check_rma <- function(object, given) {
  if (class(object)[1] != "rma.uni") {
    stop_pbsae(
      "unsupported",
      c(
        "Of metafor's models only {.cls rma.uni} is supported, not {.cls {class(object)[1]}}.",
        i = "For a multilevel model, write a formula and give {.arg D} as a matrix."
      )
    )
  }
  if (!is.null(object$weights) || isTRUE(object$tau2.fix)) {
    stop_pbsae(
      "unsupported",
      "An {.cls rma.uni} with {.arg weights} or a fixed {.arg tau2} is not supported."
    )
  }
  if (!object$method %in% names(rma_methods) && is.null(given$method)) {
    stop_pbsae(
      "unsupported",
      c(
        "metafor's estimator {.val {object$method}} is not supported.",
        i = "Refit with one of {.val {names(rma_methods)}}, or choose another with {.arg method}."
      )
    )
  }
}
