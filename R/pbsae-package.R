#' @section Options:
#' * `pbsae.threads` (whole number): the default of `threads`. If unset, it is the number of cores
#'   that the process may use, and at most 2 under `R CMD check`.
#' * `pbsae.max_memory` (bytes, default `8e9`): a call that needs a larger single block of memory is
#'   refused before it starts.
#' * `pbsae.max_areas` (default 50,000): the greatest number of areas in a spatial term of a model
#'   for counts.
#' * `pbsae.max_covariates` (default 500): the greatest number of columns in the fixed-effects
#'   matrix.
#' * `pbsae.future_seconds` (default 5): under a non-sequential `future::plan()`, the replicates are
#'   spread over the workers if they would take more than this many seconds in the current session.
#'
#' The environment variable `PBSAE_SIMD=off`, set before the first call, turns off vector
#' instructions. Results are the same to rounding.
#'
#' @section Conditions:
#' Errors inherit from `pbsae_error`, warnings from `pbsae_warning` and messages from
#' `pbsae_message`. Each has a subclass, such as `pbsae_error_data`, that ends in one of:
#'
#' * **Errors:** `argument`, `data`, `codes`, `formula`, `unsupported`, `unidentifiable`,
#'   `contrast`, `benchmark`, `indicator`, `comparison`, `too_large`, `convergence`, `numerical`,
#'   `validation`, `worker`, `format`, `internal`.
#' * **Warnings:** `floor`, `replicates`, `precision`, `data`, `codes`, `model`, `targets`,
#'   `finite`, `benchmark`, `census`, `bounded`, `comparison`, `contrast`, `dropped`, `indicator`,
#'   `search`, `sized`, `survey`, `unused`, `failed`, `validation`.
#' * **Messages:** `aliased`, `dropped`, `boundary`, `adjustment`, `replicates`, `labelled`,
#'   `renamed`, `imported`, `exact`, `design`, `benchmark`, `direct`, `shift`, `refitted`, `units`,
#'   `census`, `targets`, `covariates`, `contrast`, `neighbours`, `outlier`, `truth`, `validation`.
#'
#' An argument that cannot take effect is an error. The exception is a setting for a step that the
#' call does not run, such as `B` for an interval that needs no replicates. That gives a
#' `pbsae_warning_unused`.
#'
#' @references Chatterjee, S., Lahiri, P. and Li, H. (2008). Parametric bootstrap approximation to
#'   the distribution of EBLUP and related prediction intervals in linear mixed models.
#'   *The Annals of Statistics*, 36, 1221--1245. \doi{10.1214/07-AOS512}
#' @importFrom rlang .data
#' @keywords internal
"_PACKAGE"
