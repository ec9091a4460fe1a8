# Saved objects. Every function that is handed one passes it through upgrade() first, and uses
# what that returns.

# The format covers the objects' fields, the layout of the replicates' records, and the random
# streams that a `pb_boot` is replayed from.
object_format <- 4L

upgrade <- function(object) {
  format <- object$format
  if (!rlang::is_scalar_integer(format) || !format %in% seq_len(object_format)) {
    stop_pbsae(
      "format",
      "This {.cls {class(object)[1]}} has a format that this version of pbsae cannot read.",
      i = "If a later version saved it, update pbsae."
    )
  }
  load_methods_of(object)
  if (format == object_format) {
    return(object)
  }
  for (migration in migrations[format:(object_format - 1)]) {
    object <- migration[[class(object)[1]]](object)
  }
  object$format <- object_format
  completed(object, format)
}

# Migrations only move fields. What takes today's code is worked out once they are all in place.
completed <- function(object, format) {
  if (inherits(object, "pb_fit")) {
    spec <- object$spec
    spec$parameters <- spec$parameters %||% outline_of(spec, residual_structure(spec))$parameters
    object$spec <- new_spec(spec)
  } else if (inherits(object, "pb_boot")) {
    targets <- new_targets(object$targets)
    if (format < 3 && !is.null(c(targets$census, targets$arguments$pop_size$code))) {
      # Populations' sizes were not kept, but the arguments that give them were.
      retarget <- kind_of(object$fit$spec, targets)$retarget
      again <- suppressMessages(suppressWarnings(retarget(object$fit$spec, targets, new_request())))
      object$targets$sizes <- again$sizes
    }
    if (is.null(object$records)) {
      engine <- new_engine(NULL)
      object <- grow_boot(engine, replace(object, "B", 0), object$B)
    }
  }
  object
}

# readRDS() does not load the packages whose methods an object's parts need.
load_methods_of <- function(object) {
  if (inherits(object, "pb_model")) {
    return(loadNamespace("Matrix"))
  }
  spec <- (object[["fit"]] %||% object)$spec
  if (is.null(spec$formula)) {
    loadNamespace("Matrix")
  }
  if (!is.null((spec$sampling %||% spec$errors)$design)) {
    requireNamespace("survey", quietly = TRUE)
  }
  table <- spec$table
  targets <- object[["targets"]]
  load_column_methods(c(table$raw, table$geometry, targets$ids, targets$geometry))
}

fit_from_format_1 <- function(fit) {
  spec <- fit$spec
  spec$kind <- if (spec$errors$known) "area" else "unit"
  spec[c("area_is_optional", "area_is_extra")] <- FALSE
  spec$errors$known <- NULL
  spec$random <- lapply(spec$random, term_from_format_1)
  spec$parameters <- NULL
  fit$spec <- spec
  fit$automatic_floor <- NA_real_
  fit
}

model_from_format_1 <- function(model) {
  if (!is.null(model$errors)) {
    model$errors$kind <- "area"
    model$errors$known <- NULL
  }
  model
}

# Records were an array of 8 replicates by their numbers by chunks. A record had a status (1 on a
# bound, 2 failed) and the variances. One-way models added beta, and its shift.
records_from_format_1 <- function(records, B, variance_count) {
  table <- matrix(aperm(records, c(2, 1, 3)), dim(records)[2])[, seq_len(B), drop = FALSE]
  extra <- table[-seq_len(1 + variance_count), , drop = FALSE]
  is_beta <- seq_len(nrow(extra)) <= nrow(extra) / 2
  list(
    failed = table[1, ] == 2,
    at_bound = table[1, ] == 1,
    parameters = c(table[1 + seq_len(variance_count), ]),
    beta = c(extra[is_beta, ]),
    beta_shift = c(extra[!is_beta, ])
  )
}

# Dates were counted in days, and times in seconds, whatever their spacing.
term_from_format_1 <- function(term) {
  if (term$type == "ar1") {
    time <- term$keys[[code_text(term$time)]]
    if (inherits(time, "Date")) {
      term$clock[c("unit", "zone", "second")] <- list("day", "UTC", 0)
    } else if (inherits(time, "POSIXt")) {
      term$clock$unit <- "second"
    }
  }
  term
}

boot_from_format_1 <- function(boot) {
  boot$fit <- upgrade(boot$fit)
  boot$targets$random <- lapply(boot$targets$random, term_from_format_1)
  # These were not kept, so there is only a note that they are lost.
  lost <- c(
    if (!is.null(boot$targets$rows[["average"]])) c("by", "pop_size"),
    if (!is.null(boot$targets$contrast)) "contrast"
  )
  boot$targets$arguments <- lapply(stats::setNames(nm = lost), function(name) list(lost = TRUE))
  boot$records <- records_from_format_1(boot$records, boot$B, length(boot$fit$variances))
  # Records hold beta in the engine's basis, which is now weighted where variances differ this
  # widely. The same seed gives the same replicates again.
  variances <- boot$fit$spec$sampling$variances[boot$fit$spec$observed]
  if (max(variances) > 1e6 * min(variances[variances > 0], Inf)) {
    boot$records <- NULL
  }
  boot
}

# A census's groups had only their weighted sizes.
boot_from_format_2 <- function(boot) {
  boot$fit <- upgrade(boot$fit)
  if (!is.null(boot$targets$groups)) {
    boot$targets$groups$units <- boot$targets$groups$sizes
  }
  boot
}

# A pb_model()'s terms had `entries`, and the term for `N` was a kind of "area".
terms_from_format_3 <- function(terms, count) {
  lapply(terms, function(term) {
    if (!is.null(term$entries)) {
      z <- do.call(Matrix::sparseMatrix, c(term$entries, list(dims = c(count, term$count))))
      return(matrix_term(z, term$name, term$in_signal))
    }
    replace(term, "type", if (term$type == "area" && !is.null(term$values)) "sized" else term$type)
  })
}

model_from_format_3 <- function(model) {
  model$random <- terms_from_format_3(model$random, nrow(model$x))
  model
}

# The response was spread over the spec and its `errors`, which also held the sampling.
fit_from_format_3 <- function(fit) {
  spec <- model_from_format_3(fit$spec)
  errors <- c(spec$errors, spec$errors$sizes[c("survey", "row", "psu")])
  errors$links$structure <- NULL
  if (!is.null(errors$estimated)) {
    colnames(errors$estimated$trend) <- ifelse(errors$estimated$penalties == 8, "log(n)", "")
    errors$estimated$penalties <- NULL
  }
  family <- c(intersect(sub("_terms", "", spec$kind), names(families)), "gaussian")[1]
  own <- list(family = family, name = spec$response_name, values = spec[["response"]])
  moved <- c("y", "offset", "transform", "scale")
  response <- c(own, spec[moved], errors[c("trials", "is_effective")])
  spec[c(moved, "response_name", "errors")] <- NULL
  spec$response <- response
  spec$sampling <- errors[names(errors) %in% names(sampling_fields)]
  replace(fit, "spec", list(spec))
}

# A census was among the `rows`.
boot_from_format_3 <- function(boot) {
  boot$fit <- upgrade(boot$fit)
  targets <- boot$targets
  targets$random <- terms_from_format_3(targets$random, nrow(boot$fit$spec$x))
  if (!is.null(targets$groups)) {
    is_row <- names(targets$rows) %in% c("sums", "contrast")
    targets[c("rows", "census")] <- list(targets$rows[is_row], targets$rows[!is_row])
  }
  replace(boot, "targets", list(targets))
}

# The kind was spread over three fields.
fit_from_format_2 <- function(fit) {
  spec <- fit$spec
  spec$kind <- spec[["family"]] %||% setdiff(c(spec[["scheme"]], spec$kind), "linear")[1]
  spec[c("scheme", "family")] <- fit$estimator$block_power <- NULL
  fit$spec <- spec
  fit
}

# Results of pbsae 0.3 kept their direct errors in an attribute, to be matched to rows by value.
with_direct_column <- function(result) {
  known <- attr(result, "direct_se")
  if (!is.null(known) && !"direct_se" %in% names(result)) {
    keys <- c(known[c("direct", "estimate", "se")], known$ids)
    rows <- match(row_keys(unclass(result)[names(keys)]), row_keys(keys))
    result[["direct_se"]] <- known$direct_se[rows]
  }
  result
}

# Element k takes each class from format k to the next.
migrations <- list(
  list(pb_fit = fit_from_format_1, pb_boot = boot_from_format_1, pb_model = model_from_format_1),
  list(pb_fit = fit_from_format_2, pb_boot = boot_from_format_2, pb_model = identity),
  list(pb_fit = fit_from_format_3, pb_boot = boot_from_format_3, pb_model = model_from_format_3)
)
