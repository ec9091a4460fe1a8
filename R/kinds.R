# The kinds of model: which scheme of the engine runs each, and what goes with that scheme. This
# file lists every slot with its default, which is that of a linear model. What depends only on the
# response or the sampling is asked of those, as in has_counts() and has_units().

kinds <- new.env()

register_kinds <- function() {
  extend <- function(parent, own) replace(parent, names(own), own)
  kinds$area <- extend(linear_methods(), area_methods())
  kinds$estimated <- extend(kinds$area, estimated_methods())
  kinds$unit <- extend(linear_methods(), unit_methods())
  kinds$weighted <- extend(kinds$unit, weighted_methods())
  kinds$census <- extend(kinds$unit, census_methods())
  counts <- extend(linear_methods(), count_methods())
  kinds$binomial <- extend(counts, binomial_methods())
  kinds$poisson <- extend(counts, poisson_methods())
  kinds$binomial_terms <- extend(kinds$binomial, term_methods("binomial_terms"))
  kinds$combined <- extend(kinds$binomial, combined_methods())
  kinds$poisson_terms <- extend(kinds$poisson, term_methods("poisson_terms"))
}

# Indicators are a kind of their own, on top of the model's.
kind_of <- function(spec, targets = NULL) {
  kinds[[if (is.null(targets$census)) spec$kind else "census"]]
}

linear_methods <- function() {
  list(
    # Its column in `support`, and a line for print().
    name = NULL,
    note = NULL,
    # Whether the rows are units, whose error variance is estimated.
    has_units = FALSE,
    # Building the spec: see model.R.
    check_errors = check_variances,
    check_terms = function(spec) NULL,
    doubts = list(warn_of_shared_effects),
    # The engine: see engine-*.R. If it `is_drawn`, finite populations are counted in draws.
    scheme = "linear",
    is_drawn = FALSE,
    engine_fields = function(spec, targets) linear_design(spec),
    refit = more_records,
    world = function(world, spec) world,
    # Targets: see targets*.R.
    targets = targets_of_rows,
    retarget = inherited_targets,
    cells = area_cells,
    # Summaries and checks: see fit-residuals.R.
    residuals = linear_residuals,
    working_residuals = linear_working_residuals,
    compare = compare_means,
    # Takes a matrix of responses, and gives a function that refits one of its columns.
    refit_surveys = function(engine, fit, y, layout) {
      function(run) refit_to(engine, fit, y[, run], layout)
    }
  )
}

has_units <- function(spec) {
  kind_of(spec)$has_units
}

# Whether the rows are direct estimates, with their sampling variances.
has_estimates <- function(spec) {
  !has_units(spec) && !has_counts(spec)
}
