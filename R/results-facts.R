# What a result remembers of its model, its targets and its sample. pb_report() puts it in words.

# `fit` is that of the first interval, and `boots` are the bootstraps that were drawn.
first_origin <- function(fit, targets, options, boots, columns) {
  list(
    seed = if (length(boots) > 0) boots[[1]]$seed,
    B = if (length(boots) > 0) unique(vapply(boots, `[[`, 0, "B")),
    failed = if (length(boots) > 0) sum(vapply(boots, `[[`, 0, "failed")),
    model = model_facts(fit),
    targets = c(target_facts(targets), options[c("simultaneous", "calibrate", "empirical")]),
    rows = row_checksums(columns)
  )
}

model_facts <- function(fit) {
  spec <- fit$spec
  response <- spec$response
  facts <- list(
    family = response$family,
    response = response$name,
    formula = known_text(spec$formula),
    checksum = sample_checksum(first_spec(fit)),
    method = fit$method
  )
  if (is_combined(spec)) {
    return(c(facts, list(chain = response$chain, parts = lapply(fit$parts, model_facts))))
  }
  at <- seq_along(fit$coefficients)
  own <- list(
    has_units = has_units(spec),
    has_own_effects = spec$fay_herriot || has_only_own_effects(spec),
    has_areas = !is.null(spec$area_name),
    is_laplace = endsWith(spec$kind, "_terms"),
    transform = response$transform,
    scale = response$scale[c("power", "shift")],
    is_effective = isTRUE(response$is_effective),
    has_offset = any(response$offset != 0),
    rows = row_count(spec),
    sampled = length(spec$observed),
    trials = if (!is.null(response$trials)) sum(sampled_trials(spec)),
    terms = lapply(spec$random, term_facts, spec$observed),
    shrunk = if (!is.null(spec$shrunk)) lapply(spec$shrunk, shrunk_facts),
    sampling = sampling_facts(spec),
    beta = spec$beta,
    floor = fit$floor,
    coefficients = fit$coefficients,
    errors = sqrt(fit$covariance[cbind(at, at)]),
    variances = fit$variances
  )
  c(facts, own)
}

sample_checksum <- function(spec) {
  signif(sum(abs(spec$response$values[spec$observed])), 10)
}

# What tells a model from others, with its formula: here from its `facts`.
fingerprint <- function(facts) {
  paste(facts$family, facts$formula, facts$checksum)
}

# The coefficients and the variances of each part, which are of different scales.
fitted_parameters <- function(facts) {
  lapply(facts$parts %||% list(facts), `[`, c("coefficients", "variances"))
}

# Makes some checks remember the `model` that they are of, which may have several responses.
with_checked_model <- function(checks, model) {
  models <- if (inherits(model, "pb_responses")) unname(unclass(model)) else list(model)
  facts <- lapply(models, function(own) model_facts(upgrade(own[["fit"]] %||% own)))
  origin <- list(models = lapply(facts, fingerprint), parameters = lapply(facts, fitted_parameters))
  with_origin(checks, origin)
}

known_text <- function(code) {
  text <- if (is.null(code)) NA else written_text(code)
  if (!is.na(text)) text
}

term_facts <- function(term, observed) {
  list(
    type = if (is_implicit(term)) "cluster" else term$type,
    label = term$label,
    groups = if (!is.null(term$groups)) unname(vapply(term$groups, code_text, "")),
    time = if (!is.null(term$time)) code_text(term$time),
    slopes = if (is_grouping(term)) colnames(term$values),
    is_error = isFALSE(term$in_signal),
    count = if (!is.null(term$groups)) sum(tabulate(term$index[observed]) > 0)
  )
}

shrunk_facts <- function(term) {
  list(type = term$type, written = term$written, name = term$name, variables = term$variables)
}

sampling_facts <- function(spec) {
  sampling <- spec$sampling
  sizes <- sampling$estimated[["n"]][spec$observed]
  list(
    is_estimated = !is.null(sampling$estimated),
    sizes = if (!is.null(sizes)) c(min(sizes), stats::median(sizes), max(sizes)),
    is_from_n_eff = !is.null(sampling$on_model_scale),
    is_correlated = !is.null(sampling$parts) || NCOL(sampling$diagonals) > 1,
    time = sampling$time$name,
    is_unequal = has_units(spec) && any(sampling$variances[spec$observed] != 1),
    is_weighted = !is.null(sampling$survey),
    is_from_design = !is.null(sampling$overall)
  )
}

target_facts <- function(targets) {
  arguments <- targets$arguments
  census <- targets$census
  list(
    target = arguments$target$value %||% "signal",
    is_averaged = !is.null(arguments$by),
    has_sizes = !is.null(arguments$pop_size),
    is_finite = is.null(arguments$target) &&
      !is.null(targets$rows$populations %||% targets$rows$noise),
    is_total = is_total(targets),
    contrast = if (!is.null(arguments$contrast)) contrast_kind(arguments$contrast$value),
    benchmark = if (!is.null(arguments$benchmark)) benchmark_facts(arguments$benchmark$value),
    census = if (!is.null(census)) {
      list(
        indicators = indicator_kinds(census$indicators[targets$groups$shown]),
        threshold = threshold_text(arguments$threshold),
        has_weights = !is.null(arguments$pop_weights),
        is_expected = isTRUE(census$is_averaged),
        is_empirical = isTRUE(census$is_empirical),
        is_checked = isTRUE(census$is_checked)
      )
    }
  )
}

# A formula's kind and its column, or else one word.
contrast_kind <- function(contrast) {
  if (inherits(contrast, "formula")) {
    c(code_text(contrast[[2]]), code_text(contrast[[3]]))
  } else if (identical(contrast, "pairwise")) {
    "pairwise"
  } else {
    "given"
  }
}

benchmark_facts <- function(benchmark) {
  kind <- if (!is.data.frame(benchmark)) {
    "direct"
  } else if (isTRUE(attr(benchmark, "is_published"))) {
    "published"
  } else if (any(benchmark[["variance"]] > 0)) {
    "uncertain"
  } else {
    "exact"
  }
  list(kind = kind, groups = setdiff(benchmark_columns(benchmark), part_columns))
}

# The number, if the code is one or names one.
threshold_text <- function(frozen) {
  code <- frozen$code
  value <- if (is.name(code)) frozen$variables[[as.character(code)]]
  if (is_number(value)) {
    exact_text(value)
  } else {
    known_text(code)
  }
}

# Rows of weight 0 are outside a subset.
design_facts <- function(design) {
  weights <- as.vector(unlist(stats::weights(design, type = "sampling")))
  used <- weights != 0
  facts <- list(units = sum(used), population = sum(weights))
  if (inherits(design, "svyrep.design")) {
    return(c(facts, list(replicates = ncol(design$repweights), type = design$type)))
  }
  strata <- design$strata[[1]][used]
  own <- list(
    strata = vctrs::vec_unique_count(strata),
    psus = vctrs::vec_unique_count(list2DF(list(a = strata, b = design$cluster[[1]][used]))),
    stages = NCOL(design$cluster),
    has_fpc = !is.null(design$fpc$popsize),
    is_calibrated = !is.null(design$postStrata)
  )
  c(facts, own)
}
