# The survey design behind a fit. An area-level fit does not hold its own, so that is looked for.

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
    "The design of {.val {name}} cannot be found, so its table of direct estimates is split.",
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
  values <- mget(names[!is_code], frame)
  c(values[vapply(values, typeof, "") == "list"], visible_values(parent.env(frame)))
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
  base <- response$base %||% rep(1, length(pool))
  is_outside <- is.na(response$values) | is_in_neither_total(response$values, base)
  units <- list(
    y = as.matrix(response$values),
    base = base,
    pool = replace(pool, is_outside, NA),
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
