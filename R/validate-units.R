# A sample of units: its design, its clusters, and its direct estimates' variances.

# The design that an area-level fit was made from, as design_units() reads it, or else NULL. Unless
# it is `given`, it is sought by the fit's call, in the earlier `samples` and among the variables.
source_design <- function(fit, given, frame, name, samples) {
  spec <- first_spec(fit)
  if (is.null(spec$sampling$overall)) {
    if (!is.null(given) && length(samples) == 0) {
      warn_unused("data", "on a fit that holds its own sample")
    }
    return(NULL)
  }
  frames <- list(frame, environment(spec$formula))
  designs <- if (is.null(given)) {
    c(
      lapply(frames, data_of, call = call_of(fit)),
      lapply(Filter(function(own) !is.null(own$design), samples), whole_design),
      do.call(c, lapply(frames, visible_values))
    )
  }
  for (design in Filter(is_design, designs %||% list(given))) {
    units <- looking_ahead(design_units(spec, design))
    if (!is.null(units)) {
      return(units)
    }
  }
  if (!is.null(given)) {
    stop_pbsae(
      "validation",
      "{.arg data} is not the design of {.val {name}}: it gives other direct estimates.",
      i = "It needs the columns of the fit's response and areas."
    )
  }
  inform_pbsae(
    "validation",
    "The design of {.val {name}} cannot be found, so its table of direct estimates is \\
    split.",
    i = "To split the design's PSUs, give it as {.arg data}."
  )
  NULL
}

# The user's variables, from a frame up to the workspace. No code is run to get them.
visible_values <- function(frame) {
  if (!identical(frame, globalenv()) && nzchar(environmentName(frame))) {
    return(list())
  }
  names <- ls(frame)
  is_code <- rlang::env_binding_are_lazy(frame, names) | rlang::env_binding_are_active(frame, names)
  c(mget(names[!is_code], frame), visible_values(parent.env(frame)))
}

# Each of the design's rows, with its place among the fit's observed areas. It is NULL unless they
# give the fit's direct estimates, and the same variance of their mean.
design_units <- function(spec, design) {
  survey <- read_design(design)
  table <- subset_table(adopt_variables(survey$table, spec$formula[1:2]), survey$rows)
  response <- if (is_ratio(spec$formula, design)) {
    read_ratio(spec$formula, table)
  } else {
    read_response(spec$formula[[2]], table, environment(spec$formula), spec$response["family"])
  }
  areas <- id_text(read_area(area_quosure(spec), table)$values)
  pool <- match(areas, id_text(spec$places$area[spec$observed]))
  units <- list(
    y = as.matrix(response$values),
    base = response$base %||% rep(1, length(pool)),
    pool = replace(pool, is.na(response$values), NA),
    row = table$row,
    table = table,
    trials = rep(1, length(pool)),
    weight = survey$weights[survey$rows],
    design = survey$design,
    form = "units"
  )
  direct <- pool_ratios(c(units, list(map = matrix(0, 0, length(spec$observed)))))
  own <- spec$response$values[spec$observed]
  # A full count has its plain mean, and a rate is kept within its range.
  is_changed <- spec$sampling$variances[spec$observed] == 0 | (has_counts(spec) & own %in% 0:1)
  variances <- function(overall) unlist(overall[c("survey", "model")])
  is_same <- same_values(c(direct)[!is_changed], own[!is_changed]) &&
    same_values(
      variances(areas_again(spec, design)$errors$overall),
      variances(spec$sampling$overall)
    )
  if (is_same) units
}

# A design's direct estimates, made as the fit's own were.
areas_again <- function(spec, design) {
  formula <- spec$formula
  formula[[3]] <- 1
  request <- new_request(
    data = design,
    area = area_quosure(spec),
    family = spec$response$family,
    na.action = stats::na.omit
  )
  areas_from_design(request, formula)
}

area_quosure <- function(spec) {
  rlang::quo(c(!!!rlang::syms(spec$area_name)))
}

# An order of the design's rows that ignores the user's.
design_order <- function(sample, spec) {
  labels <- id_text(spec$places$area[spec$observed])[sample$pool]
  keys <- c(list(labels), asplit(sample$y, 2), list(sample$base, sample$weight))
  do.call(order, c(unname(keys), method = "radix", na.last = NA))
}

# The design with its variables, for the sample's rows.
whole_design <- function(sample) {
  design <- sample$design
  if (is.null(design$variables)) {
    count <- length(unlist(stats::weights(design, type = "sampling")))
    columns <- lapply(sample$table$raw, take_rows, match(seq_len(count), sample$row))
    design$variables <- as.data.frame(tibble::new_tibble(columns, nrow = count))
    design$call <- quote(survey::svydesign())
  }
  design
}

# Without a design: the largest groups of a written term that lie inside the targets, unless
# `newdata` lists them as cells of the population.
written_clusters <- function(spec, sample, request) {
  pools <- list(index = sample$pool[spec$observed])
  target <- replace(pools$index, is.na(pools$index), -which(is.na(pools$index)))
  if (has_counts(spec) && !anyDuplicated(target)) {
    # Rows of counts are pools of their own, so their targets say which belong together.
    entries <- triplets(sample$map)
    target <- entries$i[match(target, entries$j)]
  }
  terms <- Filter(is_grouping, written_terms(spec))
  stated <- stated_terms(replace(spec, "random", list(terms)), request)
  is_known <- !is.na(target) & target > 0
  known <- function(index) list(index = index[is_known])
  is_cluster <- function(at) {
    term <- stated[[at]]
    lies_within(known(target), known(term$index)) &&
      !lies_within(known(term$index), known(target)) &&
      (term$is_lacking || (is.null(request$newdata) && !is_crossing(term, stated[-at]))) &&
      length(terms) > 1
  }
  found <- Filter(is_cluster, seq_along(terms))
  if (length(found) > 0) terms[[found[which.min(vapply(stated[found], group_count, 0))]]]$index
}

# Adds each row's `cluster`, which is NA if it was certain to be taken. A design also has each row's
# `stage`, from sampling_stage().
with_sample_clusters <- function(sample, spec, request) {
  if (is.null(sample$design)) {
    clusters <- written_clusters(spec, sample, request)
    if (!is.null(c(spec$sampling$links, spec$sampling$parts))) {
      stop_pbsae(
        "unsupported",
        "Units whose errors are correlated cannot be split.",
        i = "Put a fit without {.arg residual} first."
      )
    }
    check_unweighted_pools(sample, spec, request)
    sample$cluster <- clusters %||% seq_along(sample$row)
    return(with_merged_pools(sample))
  }
  sample <- with_merged_pools(sample)
  used <- which(!is.na(sample$pool))
  design <- sample$design
  if (inherits(design, "svyrep.design")) {
    sample$cluster <- replicate_units(sample)
    return(sample)
  }
  keys <- c(term_keys(spec), spec$ids)
  keys <- lapply(
    sample$table$columns[intersect(names(keys), names(sample$table$columns))],
    `[`,
    used
  )
  sample$below <- below_areas(
    design,
    sample$row[used],
    list(index = sample$pool[used], keys = keys)
  )
  after <- ncol(design$cluster) - ncol(sample$below$cluster)
  sample$stage <- sampling_stage(design, sample$row, after)
  sample$cluster <- replace(sample$stage$unit, sample$stage$is_certain, NA)
  sample
}

# Units with no weights do not say whether a region's areas were sampled at the same rate.
check_unweighted_pools <- function(sample, spec, request) {
  terms <- Filter(is_grouping, written_terms(spec))
  stated <- stated_terms(replace(spec, "random", list(terms)), request)
  pool <- sample$pool[spec$observed]
  known <- function(index) list(index = index[!is.na(pool)])
  for (at in seq_along(terms)) {
    term <- stated[[at]]
    is_divided <- lies_within(known(pool), known(term$index)) &&
      !lies_within(known(term$index), known(pool))
    if (is_divided && term$is_listed && !is_crossing(term, stated[-at])) {
      stop_pbsae(
        "validation",
        "A target holds several groups of {.code {terms[[at]]$label}}, and its plain sample mean is \\
        biased unless they were sampled at the same rate.",
        i = "Fit the model to a survey design, whose weights say how the units were drawn."
      )
    }
  }
}

# Rows that are pools of their own have a variance only together, as their target's weighted mean.
with_merged_pools <- function(sample) {
  entries <- triplets(sample$map)
  used <- which(!is.na(sample$pool))
  if (anyDuplicated(sample$pool[used]) || anyDuplicated(entries$j) || any(entries$x < 0)) {
    return(sample)
  }
  at <- match(sample$pool, entries$j)
  factors <- entries$x[at] / (sample$weight * sample$base)
  sample$y <- sample$y * factors
  sample$base <- sample$base * factors
  sample$pool <- entries$i[at]
  if (!is.null(sample$population)) {
    sample$population <- as.vector((sample$map != 0) %*% sample$population)
  }
  sample$map <- Matrix::drop0(as_sparse(Matrix::Diagonal(x = Matrix::rowSums(sample$map))))
  sample
}

# PSUs are sought within the pools. Parts of one that crosses them have the same factors.
replicate_units <- function(sample) {
  pools <- list(index = replace(sample$pool, is.na(sample$pool), 0L))
  sampling <- list(design = sample$design, row = sample$row, survey = sample$weight)
  psu <- replicate_psus(list(sampling = sampling, random = list(pools)))
  factors <- replicate_factors(sample$design, list(rows = sample$row, weights = sample$weight))
  is_certain <- rowSums(factors^2) < 1e-12
  pattern <- signif(drop(factors %*% sqrt(seq_len(ncol(factors)))), 9)[psu]
  replace(match(pattern, pattern), is_certain, NA)
}
