# Each kind of model is a list of methods, in `kind-*.R`. Shared code calls them through kind_of().
# This file lists every method with its default, which is that of a linear model.

kinds <- new.env()

register_kinds <- function() {
  extend <- function(parent, own) replace(parent, names(own), own)
  kinds$gaussian <- linear_methods()
  kinds$area <- extend(kinds$gaussian, area_methods())
  kinds$estimated <- extend(kinds$area, estimated_methods())
  kinds$unit <- extend(kinds$gaussian, unit_methods())
  kinds$weighted <- extend(kinds$unit, weighted_methods())
  kinds$census <- extend(kinds$unit, census_methods())
  counts <- extend(kinds$gaussian, count_methods())
  kinds$binomial <- extend(counts, binomial_methods())
  kinds$poisson <- extend(counts, poisson_methods())
  kinds$binomial_terms <- extend(kinds$binomial, term_methods("binomial_terms"))
  kinds$poisson_terms <- extend(kinds$poisson, term_methods("poisson_terms"))
}

# Indicators are a kind of their own, on top of the model's.
kind_of <- function(spec, targets = NULL) {
  kinds[[if (is.null(targets$rows$indicators)) spec$kind else "census"]]
}

# Until the data are read, only the family is known.
family_of <- function(request) {
  kinds[[request$family %||% "gaussian"]]
}

nothing <- function(...) NULL

linear_methods <- function() {
  list(
    # Reading the data: see read-inputs.R and source-survey.R.
    name = "gaussian",
    check_request = nothing,
    read_errors = read_errors,
    as_response = function(values, name) values,
    split_exposure = function(terms) list(terms = terms),
    from_design = function(units, estimate, sizes, what) list(estimate = estimate, sizes = sizes),
    design_errors = design_errors,
    size_hint = "Give each area's number of PSUs as {.code D = estimated(n = )}, from a column of \\
      {.arg covariates}.",
    # Building the spec, in this order: see model.R.
    start = function(inputs, response, request, ...) {
      start_spec(inputs, response, request$transform)
    },
    check_errors = check_variances,
    transform = function(spec) spec,
    check_fixed = nothing,
    smooth = identity,
    default_terms = function(spec, area, series) list(own_effects(spec, area, series)),
    with_terms = identity,
    check_terms = nothing,
    finish = identity,
    doubts = list(warn_of_shared_effects),
    # The engine: see engine-*.R.
    scheme = "linear",
    estimates_scale = FALSE,
    has_mspe = TRUE,
    # Whether single targets have only their draws, as sums do.
    is_drawn = FALSE,
    engine_fields = function(spec, targets) linear_design(spec),
    default_method = identity,
    estimate = function(engine, fit, targets) targets,
    refit = more_records,
    to_keep = identity,
    world = function(world, spec) world,
    as_responses = function(spec, y) back_transform(spec, y + spec$offset),
    # Targets: see targets*.R. `link` names the one of `transforms` that bounds them.
    link = function(spec) spec$transform,
    is_curved = function(spec) kind_of(spec)$link(spec) != "none",
    are_shares = function(spec, targets) kind_of(spec)$link(spec) %in% c("logit", "arcsine"),
    targets = targets_of_rows,
    retarget = inherited_targets,
    cells = area_cells,
    benchmark_areas = nothing,
    matching_sample = matching_sample,
    doubt_targets = nothing,
    doubt_sums = nothing,
    doubt_newdata = function(spec, base, size) {
      warn_of_renamed_areas(spec, base, has_only_own_effects(spec), is_census = FALSE)
    },
    untestable_rows = nothing,
    # The argument whose power gives a new observation's variance.
    variance_power = c(D = 1),
    # With NULL, the engine gives the direct estimates' errors.
    direct_se = NULL,
    direct_method = function(method) NA_character_,
    # Summaries and checks: see fit-*.R and diagnose-*.R.
    title = function(spec) {
      if (has_only_own_effects(spec)) "Fay-Herriot model" else "Linear mixed model"
    },
    note = NULL,
    deviance_constant = log(2 * pi),
    smooth_again = function(spec, ...) spec,
    compared = function(spec, rows) list(transforms = spec$transform, responses = spec$y[rows]),
    known_parts = function(spec) {
      list(offset = spec$offset, variances = spec$errors$estimated$raw %||% spec$errors$variances)
    },
    groups = nothing,
    checked_groups = nothing,
    residuals = linear_residuals,
    working_residuals = linear_working_residuals,
    normality = normality_of,
    lay_out = function(layout, spec) layout,
    compare = compare_means,
    # Takes a matrix of responses, and gives a function that refits one of its columns.
    refit_surveys = function(engine, fit, y, layout) {
      function(run) refit_to(engine, fit, y[, run], layout)
    },
    checks = function() area_checks(" or another scale")
  )
}
