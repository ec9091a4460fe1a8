#' @section Options:
#' * `pbsae.threads` (whole number): the default of `threads`. If unset, the cores that the
#'   process may use, and 2 at most under `R CMD check`.
#' * `pbsae.max_memory` (bytes, default `8e9`): a request that needs more in one piece is refused
#'   before it starts.
#' * `pbsae.max_covariates` (default 500): the most columns of the fixed-effects matrix.
#' * `pbsae.future_seconds` (default 5): under a non-sequential `future::plan()`, replicates are
#'   spread over the workers if they would take longer than this here.
#'
#' The environment variable `PBSAE_SIMD=off`, set before the first call, turns off vector
#' instructions. Results do not change.
#'
#' @section Conditions:
#' Errors inherit from `pbsae_error`, warnings from `pbsae_warning` and messages from
#' `pbsae_message`. Each has a subclass, such as `pbsae_error_data`, that ends in one of:
#'
#' | kind | endings |
#' |---|---|
#' | error | `argument`, `data`, `codes`, `formula`, `unsupported`, `unidentifiable`, `contrast` |
#' | | `too_large`, `convergence`, `numerical`, `worker`, `format`, `internal` |
#' | warning | `floor`, `replicates`, `precision`, `data` |
#' | message | `aliased`, `dropped`, `boundary`, `adjustment`, `replicates`, `labelled`, `renamed` |
#'
#' @references Chatterjee, S., Lahiri, P. and Li, H. (2008). Parametric bootstrap approximation to
#'   the distribution of EBLUP and related prediction intervals in linear mixed models.
#'   *The Annals of Statistics*, 36, 1221--1245. \doi{10.1214/07-AOS512}
#' @importFrom rlang %||% .data
#' @keywords internal
"_PACKAGE"

# The version of saved objects. It covers their fields, and the random streams that a
# `pb_boot` is replayed from.
object_format <- 1L

check_format <- function(object) {
  if (!identical(object$format, object_format)) {
    stop_pbsae(
      "format",
      c(
        "This {.cls {class(object)[1]}} has a format that this version of pbsae cannot read.",
        i = "If a later version saved it, update pbsae."
      )
    )
  }
  invisible(object)
}
