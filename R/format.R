# Saved objects. Every function that is handed one passes it through upgrade() first, and uses
# what that returns.

# The format covers the objects' fields, the layout of the replicates' records, and the random
# streams that a `pb_boot` is replayed from.
object_format <- 2L

upgrade <- function(object) {
  format <- object$format
  if (!rlang::is_scalar_integer(format) || !format %in% seq_len(object_format)) {
    stop_pbsae(
      "format",
      c(
        "This {.cls {class(object)[1]}} has a format that this version of pbsae cannot read.",
        i = "If a later version saved it, update pbsae."
      )
    )
  }
  load_methods_of(object)
  while (object$format < object_format) {
    object <- migrations[[object$format]][[class(object)[1]]](object)
    object$format <- object$format + 1L
  }
  object
}

# readRDS() does not load the packages whose methods an object's parts need.
load_methods_of <- function(object) {
  if (inherits(object, "pb_model")) {
    return(loadNamespace("Matrix"))
  }
  table <- (object[["fit"]] %||% object)$spec$table
  targets <- object[["targets"]]
  load_column_methods(c(table$raw, table$geometry, targets$ids, targets$geometry))
}

fit_from_format_1 <- function(fit) {
  fit$spec$random <- lapply(fit$spec$random, term_from_format_1)
  fit$automatic_floor <- NA_real_
  fit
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
    if (!is.null(boot$targets$rows$average)) c("by", "pop_size"),
    if (!is.null(boot$targets$contrast)) "contrast"
  )
  boot$targets$arguments <- lapply(stats::setNames(nm = lost), function(name) list(lost = TRUE))
  # Records hold beta in the engine's basis, which is now weighted where variances differ this
  # widely. The same seed gives the same replicates again.
  variances <- boot$fit$spec$errors$variances[boot$fit$spec$observed]
  if (max(variances) > 1e6 * min(variances[variances > 0], Inf)) {
    count <- boot$B
    boot[c("B", "records")] <- list(0, NULL)
    engine <- new_engine(NULL)
    boot <- grow_boot(engine, boot, count)
  }
  boot
}

# Element k takes each class from format k to the next.
migrations <- list(
  list(pb_fit = fit_from_format_1, pb_boot = boot_from_format_1, pb_model = identity)
)
