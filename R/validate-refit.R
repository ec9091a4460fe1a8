# One model's estimates from one split. This is a job: see several-jobs.R.

# Gives the `estimate`, `se` and `direct` of each target and part, in the order of the sample's.
estimates_of_split <- function(model, sample, split, name, seed, ...) {
  result <- if (is.function(model)) {
    result_of_function(model, reduced_data(sample, split), sample, seed)
  } else {
    result_of_fit(reduced_fit(model, sample, split, ...names()), list(...), seed)
  }
  ids <- sample$ids
  # Two models of one table may name its rows by different columns.
  has_rows <- sample$form != "units" && !is.null(sample$target_rows) && "row" %in% names(result)
  if (has_rows && !all(names(ids) %in% names(result))) {
    ids <- list(row = sample$target_rows)
  }
  ids <- lapply(ids, rep, ncol(sample$y))
  parts <- lapply(sample$parts, rep, each = nrow(sample$direct))
  rows <- matched_rows(c(ids, parts), as.list(result), name)
  column <- function(name) {
    values <- if (is.numeric(result[[name]])) as.numeric(result[[name]])[rows] else NA_real_ * rows
    replace(values, is.infinite(values), NA)
  }
  lapply(c(estimate = "estimate", se = "se", direct = "direct"), column)
}

# The identifiers as text, and the `estimate`.
estimates_of_whole <- function(model, seed, ...) {
  result <- as.list(result_of_fit(model, list(...), seed))
  ids <- result_ids(result, intersect(c("direct", "estimate"), names(result))[1])
  list2DF(c(lapply(ids, id_text), result["estimate"]))
}

# For an `se` that needs replicates. A few will do, since many targets and splits are averaged.
claim_replicates <- 20

# The `fit` with the split's data. Only a product's parts are refitted here. `given` names the
# arguments of the targets.
reduced_fit <- function(fit, sample, split, given) {
  design <- if (!is.null(first_spec(fit)$sampling$overall) && sample$form == "units") {
    reduced_design(sample, split)
  }
  reduced <- function(spec) {
    if (!is.null(design)) {
      areas_of_split(spec, design, sample)
    } else if (sample$form == "units") {
      units_of_split(spec, sample, split, given)
    } else {
      table_of_split(spec, sample, split)
    }
  }
  if (inherits(fit, "pb_parts")) {
    fit$parts <- lapply(fit$parts, function(own) {
      fit_spec(with_unbiased_logs(reduced(own$spec)), own$method, own$spec$beta, own$floor)
    })
  } else {
    fit$spec <- reduced(fit$spec)
  }
  fit
}

result_of_fit <- function(fit, arguments, seed) {
  plan <- list(B = claim_replicates, seed = seed)
  if (inherits(fit, "pb_parts")) {
    call_verb(new_job("mspe_interval", fit, c(arguments, plan)))
  } else {
    estimates_and_errors(fit, checked_request(arguments), plan)
  }
}

# As mspe_interval() with the `old` fit's estimator, but without its checks of the sample.
estimates_and_errors <- function(old, request, plan) {
  engine <- new_engine(request$threads)
  model <- with_stated_areas(list(spec = old$spec, settings = old["floor"]), request)
  targets <- resolve_targets(model, request)
  options <- interval_options()
  group <- group_intervals(list(type = "mspe", method = old$method), options, model$spec, targets)
  resamples <- group[[1]]$resamples
  fit <- fit_model(engine, model, old$method, resamples, targets)
  boot <- new_boot(fit, with_estimates(engine, fit, targets), plan)
  if (resamples) {
    boot <- grow_boot(engine, boot, plan$B)
  }
  table <- interval_tables(engine, boot, "mspe", options)[[1]]
  ids <- distinct_ids(targets, fit$spec)
  ids$row <- ids[["row"]] %||% rows_of_targets(targets, fit$spec)
  c(ids, in_totals(table[c("estimate", "se")], targets))
}

units_of_split <- function(spec, sample, split, given) {
  at <- match(spec$table$row, sample$row)
  is_held <- split$changed[at] %in% TRUE
  if (!is.null(spec$sampling$survey)) {
    factors <- (split$weight / sample$weight)[at]
    spec$sampling$survey <- spec$sampling$survey * ifelse(is_held | is.na(factors), 1, factors)
  }
  if (is_population(spec, given)) {
    subset_spec(spec, seq_along(at), which(is_held))
  } else {
    subset_spec(spec, which(!is_held))
  }
}

table_of_split <- function(spec, sample, split) {
  at <- match(spec$table$row, sample$row)
  values <- (split$y / split$base)[at]
  if (has_counts(spec)) {
    return(with_rates(spec, values, split$base[at]))
  }
  sampling <- spec$sampling
  variances <- (sampling$estimated$raw %||% sampling$variances) / delta_factors(spec)
  spec <- with_means(spec, values, variances * variance_ratios(split)[at])
  if (!is.null(sampling$estimated)) {
    spec$sampling$estimated$raw <- replace(
      spec$sampling$variances,
      is.na(sampling$estimated$raw),
      NA
    )
    spec$sampling$estimated$raw[is.nan(spec$sampling$variances)] <- NA
    spec$sampling$estimated$factors <- split$inflation[at] * sampling$estimated$factors
  }
  without_lost_rows(spec)
}

areas_of_split <- function(spec, design, sample) {
  direct <- in_rows_of(spec, design)
  values <- replace(direct$data[[direct$response]], is.na(spec$response$values), NA)
  errors <- direct$errors
  if (has_counts(spec)) {
    return(with_rates(spec, values, errors$weights))
  }
  estimated <- spec$sampling$estimated
  if (is.null(estimated)) {
    return(without_lost_rows(with_means(spec, values, variances_again(spec, direct, sample))))
  }
  errors$sizes$N <- estimated$N
  errors <- check_estimates(errors, !is.na(values), spec$places)
  spec <- with_means(spec, values, errors$variances)
  own <- usable_estimates(spec, errors$sizes)
  estimated[names(own)] <- own
  if ("log(n)" %in% colnames(estimated$trend)) {
    estimated$trend[, "log(n)"] <- estimated$trend[, 1] * log(pmax(own$n, 1, na.rm = TRUE))
  }
  spec$sampling$estimated <- estimated
  without_lost_rows(spec)
}

# As areas_again(), with the rows of the fit.
in_rows_of <- function(spec, design) {
  direct <- areas_again(spec, design)
  areas <- read_area(area_quosure(spec), read_table(direct$data, "data"))
  at <- match(id_text(spec$places$area), id_text(areas$values))
  direct$data <- lapply(direct$data, `[`, at)
  direct$errors <- subset_errors(direct$errors, at)
  direct
}

# The user's own `D`, for a split's `direct` estimates. If it was made from the design's `se`, it is
# made again, and is 0 where one unit is left. Otherwise it grows by the fold's share.
variances_again <- function(spec, direct, sample) {
  grown <- fold_count / (fold_count - 1) * spec$sampling$variances / delta_factors(spec)
  code <- parsed_code(spec$sampling$code)
  if (!"se" %in% all.vars(code)) {
    return(grown)
  }
  table <- spec$table
  whole <- in_rows_of(spec, whole_design(sample))$data
  for (name in intersect(c("se", "n"), names(table$columns))) {
    if (same_values(table$columns[[name]][spec$observed], whole[[name]][spec$observed])) {
      table$raw[[name]] <- table$columns[[name]] <- direct$data[[name]]
    }
  }
  again <- if (!identical(table, spec$table)) try_values(code, table, environment(spec$formula))
  if (length(again) != length(grown)) {
    return(grown)
  }
  replace(grown, spec$observed, replace(again, !is.finite(again), 0)[spec$observed])
}

with_rates <- function(spec, rates, trials) {
  spec$response[c("values", "y", "trials")] <- list(no_nan(rates), no_nan(rates) * trials, trials)
  spec$sampling$variances <- 1 / trials
  without_lost_rows(spec)
}

# `variances` are on the data's scale. A mean that the transform cannot take is lost.
with_means <- function(spec, values, variances) {
  if (spec$response$transform %in% c("log", "logit")) {
    range <- transforms[[spec$response$transform]]$range
    values[values <= range[1] | values >= range[2]] <- NA
  }
  spec$response$values <- no_nan(values)
  spec$response$y <- transforms[[spec$response$transform]]$forward(spec$response$values)
  spec$sampling$variances <- variances * delta_factors(spec)
  spec
}

without_lost_rows <- function(spec) {
  lost <- spec$observed[is.na(spec$response$values[spec$observed])]
  if (length(lost) > 0) subset_spec(spec, seq_len(row_count(spec)), lost) else smooth_again(spec)
}
