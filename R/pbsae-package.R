#' @section Options:
#' * `pbsae.threads` (whole number): the default of `threads`. If unset, the cores that the
#'   process may use, and 2 at most under `R CMD check`.
#' * `pbsae.max_memory` (bytes, default `8e9`): a request that needs more in one piece is refused
#'   before it starts.
#' * `pbsae.max_areas` (default 50,000): the most areas of a spatial term in a model for counts.
#' * `pbsae.max_covariates` (default 500): the most columns of the fixed-effects matrix.
#' * `pbsae.future_seconds` (default 5): under a non-sequential `future::plan()`, replicates are
#'   spread over the workers if they would take longer than this here.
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
#'   `worker`, `format`, `internal`.
#' * **Warnings:** `floor`, `replicates`, `precision`, `data`, `codes`, `model`, `targets`,
#'   `benchmark`, `census`, `bounded`, `comparison`, `indicator`, `search`, `sized`, `survey`,
#'   `unused`, `failed`.
#' * **Messages:** `aliased`, `dropped`, `boundary`, `adjustment`, `replicates`, `labelled`,
#'   `renamed`, `imported`, `exact`, `design`, `benchmark`, `direct`, `shift`, `refitted`, `units`,
#'   `census`, `targets`, `covariates`.
#'
#' An argument that cannot take effect is an error. If it would only tune something that the call
#' does not do, such as `B` for an interval with no replicates, it is a `pbsae_warning_unused`.
#'
#' @references Chatterjee, S., Lahiri, P. and Li, H. (2008). Parametric bootstrap approximation to
#'   the distribution of EBLUP and related prediction intervals in linear mixed models.
#'   *The Annals of Statistics*, 36, 1221--1245. \doi{10.1214/07-AOS512}
#' @importFrom rlang .data
#' @keywords internal
"_PACKAGE"
