# A `pb_boot` keeps its target arguments, and a later call replaces only those that it gives.

resolve_targets <- function(model, request) {
  kept <- model$boot$targets
  request <- with_values(request, benchmark = as_figures(request, model))
  targets <- if (is.null(kept)) {
    make_targets(model$spec, request)
  } else {
    extend_targets(kept, model$spec, request)
  }
  if (needs_written_weights(request)) {
    targets$rows$contrast <- written_out(targets$rows$contrast)
  }
  check_independent_noise(model$spec, targets)
  warn_of_ratio_sizes(model$spec, request)
  parts <- lapply(model$spec[["parts"]], `[[`, "spec")
  warn_of_finite_areas(c(parts, list(model$spec))[[1]], targets)
  hint_of_areas(parts[["amount"]] %||% model$spec, request, targets)
  targets
}

# The arguments that made `targets`, applied to the request's rows or groups.
extend_targets <- function(targets, spec, request) {
  if (length(given_among(request, setdiff(target_arguments, "contrast"))) == 0) {
    return(with_contrast(targets, request$contrast))
  }
  kind_of(spec, targets)$retarget(spec, targets, request)
}

# New targets, from the request's arguments, or else from those `kept`, or else from `values`.
inherited_targets <- function(spec, kept, request, values = list(newdata = kept$newdata)) {
  arguments <- kept$arguments[!names(kept$arguments) %in% request$given]
  usable <- vapply(arguments, applies_to, TRUE, request$newdata)
  is_weight <- any(c("by", "benchmark") %in% c(request$given, names(which(usable))))
  is_needed <- is_weight || needs_sizes(request, kept)
  values$weighs <- is_needed || isTRUE(request$weighs) || is.null(request$pop_size)
  has_effect <- names(arguments) != "pop_size" |
    is_needed |
    supports(kind_of(spec)$name, "populations")
  thaw <- function(frozen) if (is.null(frozen$code)) frozen[["value"]] else thaw_argument(frozen)
  # Any rows that the kept `newdata` has with missing values were left out before.
  values$na.action <- if (is.null(request$newdata)) stats::na.omit else request$na.action
  own <- mget(given_among(request, target_arguments), request)
  all <- c(own, lapply(arguments[usable], thaw), values)
  all <- all[!duplicated(names(all)) & names(all) != "contrast"]
  targets <- make_targets(spec, do.call(new_request, all, quote = TRUE))
  with_kept_contrast(
    targets,
    request$contrast,
    arguments$contrast,
    names(which(!usable & has_effect))
  )
}

# A kept contrast carries over if it fits the new targets. `lost` names the arguments that did not.
with_kept_contrast <- function(targets, contrast, kept, lost = NULL) {
  combined <- if (is.null(contrast)) {
    tryCatch(with_contrast(targets, kept$value), pbsae_error_contrast = function(error) NULL)
  } else {
    with_contrast(targets, contrast)
  }
  warn_of_lost_arguments(c(lost, if (is.null(combined)) "contrast"))
  combined %||% targets
}

# An argument that names columns, as plain data: its code, and the outside variables that it uses.
freeze_argument <- function(quosure, table) {
  code <- rlang::quo_squash(quosure)
  outside <- setdiff(all.vars(code), c(names(table$columns), ".data", ".env"))
  variables <- mget(outside, rlang::quo_get_env(quosure), ifnotfound = list(NULL), inherits = TRUE)
  variables <- Filter(function(value) !is.null(value) && !is.function(value), variables)
  values <- c(variables, if (!is.language(code)) list(code))
  named <- c(all.vars(code), unlist(Filter(is.character, values), use.names = FALSE))
  list(
    code = code,
    variables = variables,
    columns = intersect(named, names(table$columns)),
    is_for_these_rows = any(vapply(values, NROW, 0) == max(2, length(table$row)))
  )
}

thaw_argument <- function(frozen) {
  rlang::new_quosure(frozen$code, list2env(frozen$variables, parent = globalenv()))
}

applies_to <- function(frozen, newdata) {
  fits_rows <- !isTRUE(frozen$is_for_these_rows) && all(frozen$columns %in% names(newdata))
  is.null(frozen$lost) && (is.null(newdata) || fits_rows)
}

warn_of_lost_arguments <- function(names) {
  if (length(names) > 0) {
    warn_pbsae(
      "targets",
      "If the {.cls pb_boot} was made with {.arg {names}}, that does not carry over to these \\
      targets.",
      i = "To keep it, give it again."
    )
  }
}
