# Indicators that are R functions. The engine simulates the incomes, and leaves their places empty.

read_function <- function(fun, name) {
  if (!nzchar(name)) {
    stop_pbsae(
      "argument",
      "A function in {.arg indicator} needs a name, as in {.code list(top = function(y, weights))}."
    )
  }
  list(name = name, kind = "function", fun = fun, takes = function_arguments(fun, name))
}

weight_names <- c("weights", "pop_weights", "w")

# What a function takes after the response, as the roles "weights" and "threshold" under its own
# names for them.
function_arguments <- function(fun, name) {
  arguments <- formals(fun)
  others <- arguments[-match("y", names(arguments), nomatch = 1)]
  takes <- c(rep("weights", length(weight_names)), "threshold")
  takes <- stats::setNames(takes[match(names(others), c(weight_names, "threshold"))], names(others))
  is_needed <- vapply(others, rlang::is_missing, TRUE) & names(others) != "..."
  unknown <- which(is_needed & is.na(takes))
  if (identical(unname(unknown), 1L) && !"weights" %in% takes) {
    warn_of_unnamed_weights(names(others)[1], name)
    takes[1] <- "weights"
  }
  # The second argument of sd() or var() is not a weight.
  is_foreign <- all(is.na(takes)) && length(arguments) != 1 && !"y" %in% names(arguments)[1]
  if (is_foreign || anyNA(takes[is_needed])) {
    stop_pbsae(
      "argument",
      "The indicator {.val {name}} must be a {.code function(y, weights)}.",
      i = "It may also take {.arg threshold}, or leave out {.arg weights}."
    )
  }
  takes[!is.na(takes)]
}

warn_of_unnamed_weights <- function(argument, name) {
  if (!matches("^w|weight|size|people", argument)) {
    warn_pbsae(
      "indicator",
      "The indicator {.val {name}} gets the units' weights as {.arg {argument}}.",
      i = "Name that argument {.arg weights}, or {.arg threshold} if it is the poverty line."
    )
  }
}

warn_of_unweighted_functions <- function(indicators, pop_weights) {
  ignores <- function(own) own$kind == "function" && !"weights" %in% own$takes
  names <- names(Filter(ignores, indicators))
  if (length(names) > 0 && !is.null(pop_weights)) {
    warn_unused("pop_weights", paste0("on ", some(names), ", which takes no `weights`"))
  }
}

# The places of the indicators that are functions.
function_places <- function(targets) {
  which(indicator_kinds(targets$census$indicators) == "function")
}

# `units` has their `weights` and `threshold`. A line that they share is passed as one number.
bind_function <- function(indicator, units) {
  if (isTRUE(all(units$threshold == units$threshold[1]))) {
    units$threshold <- units$threshold[1]
  }
  arguments <- c(list(quote(y)), rlang::syms(indicator$takes))
  names(arguments)[1] <- if ("y" %in% names(formals(indicator$fun))) "y" else ""
  call <- as.call(c(quote(indicator), arguments))
  function(y) eval(call, c(list(y = y, indicator = indicator$fun), units))
}

apply_function <- function(indicator, bound, y, group, targets) {
  where <- function() some(id_labels(targets$groups$ids)[group])
  value <- withCallingHandlers(bound(y), error = function(error) {
    text <- "The indicator {.val {indicator$name}} failed in {where()}."
    stop_pbsae("indicator", text, parent = error)
  })
  if (!(is.numeric(value) || is.logical(value)) || length(value) != 1 || !is.finite(value)) {
    stop_pbsae(
      "indicator",
      "The indicator {.val {indicator$name}} must return one finite number.",
      x = "In {where()} it returned {strtrim(deparse(value)[1], 60)}."
    )
  }
  as.numeric(value)
}

# The groups whose incomes are fetched together. Cells are written out for a few groups at a time,
# until they have this many units.
units_per_block <- 2^18

function_blocks <- function(targets) {
  units <- targets$groups$units
  is_repeated <- length(targets$census$units$counts) > 0
  unname(split(seq_along(units), is_repeated * ((cumsum(units) - units) %/% units_per_block)))
}

# The `targets` that a chunk of censuses has, and their `values`: a column for each census.
function_draws <- function(engine, arguments, chunk, is_replicate, used = 1:8) {
  arguments <- c(arguments, chunk = chunk, is_replicate = is_replicate)
  blocks <- lapply(function_blocks(engine$targets), block_draws, engine, arguments, used)
  list(
    targets = unlist(lapply(blocks, `[[`, "targets")),
    values = do.call(rbind, lapply(blocks, `[[`, "values"))
  )
}

block_draws <- function(groups, engine, arguments, used) {
  drawn <- run_task(engine, "incomes", c(arguments, first = min(groups), last = max(groups)))
  targets <- engine$targets
  places <- function_places(targets)
  of_group <- function(values, group, indicator) {
    dim(values) <- c(length(values) / 10, 10)
    bound <- bind_function(indicator, list(weights = values[, 1], threshold = values[, 2]))
    vapply(used, function(at) apply_function(indicator, bound, values[, 2 + at], group, targets), 0)
  }
  values <- lapply(targets$census$indicators[places], function(indicator) {
    Map(of_group, drawn$values, drawn$groups, list(indicator))
  })
  list(
    targets = c(outer(drawn$groups, length(targets$groups$sizes) * (places - 1), `+`)),
    values = matrix(as.numeric(unlist(values)), ncol = length(used), byrow = TRUE)
  )
}

# The functions' values in each pair of the surveys that check the model. A sample may be too small
# for a function, and then gives no evidence.
survey_functions <- function(engine, arguments) {
  targets <- engine$targets
  indicators <- targets$census$indicators[function_places(targets)]
  of_domain <- function(values, indicator) {
    dim(values) <- c(length(values) / 10, 10)
    bound <- bind_function(indicator, list(weights = values[, 1], threshold = values[, 2]))
    each <- function(at) as.numeric(bound(values[, at]))
    tryCatch(suppressWarnings(vapply(3:10, each, 0)), error = function(error) rep(NaN, 8))
  }
  of_survey <- function(survey) {
    lapply(indicators, function(own) lapply(survey$values, of_domain, own))
  }
  pairs <- list()
  while (length(indicators) > 0) {
    surveys <- run_task(engine, "surveys", c(arguments, pair = length(pairs)))
    if (length(surveys) == 0) {
      break
    }
    pairs <- c(pairs, list(list(values = unlist(lapply(surveys, of_survey), use.names = FALSE))))
  }
  pairs
}

# The functions' `estimates`, `variances` and `direct` estimates, and which targets they are `at`.
estimate_functions <- function(engine, arguments) {
  draws <- list()
  bar <- cli::cli_progress_bar("Estimating the R indicators")
  repeat {
    drawn <- function_draws(engine, arguments, length(draws), is_replicate = FALSE)
    if (length(drawn$targets) == 0) {
      break
    }
    draws <- c(draws, list(drawn))
    cli::cli_progress_update(id = bar)
  }
  cli::cli_progress_done(bar)
  target <- unlist(lapply(draws, function(drawn) rep(drawn$targets, 8)))
  values <- split(unlist(lapply(draws, `[[`, "values")), target)
  list(
    at = sort(unique(target)),
    estimates = vapply(values, mean, 0),
    variances = vapply(values, stats::var, 0),
    direct = direct_functions(engine$spec, engine$targets)
  )
}

# A sample may be too small for a function, which then has no direct estimate.
direct_functions <- function(spec, targets) {
  members <- targets$census$members
  incomes <- spec$response$values[targets$census$sample][members$unit]
  groups <- split(seq_along(incomes), factor(members$group, seq_along(targets$groups$sizes)))
  direct <- function(rows, indicator) {
    units <- list(
      weights = members$weight[rows],
      threshold = members$thresholds[members$unit[rows]]
    )
    if (length(rows) == 0) {
      return(NaN)
    }
    tryCatch(
      apply_function(indicator, bind_function(indicator, units), incomes[rows], 1, targets),
      pbsae_error_indicator = function(error) NaN
    )
  }
  unlist(lapply(targets$census$indicators[function_places(targets)], function(indicator) {
    vapply(groups, direct, 0, indicator)
  }))
}

# Fills in the `records` of the replicates after the first `from`.
replicate_functions <- function(engine, arguments, records, from) {
  draws <- matrix(records$indicators, ncol = length(records$failed))
  wanted <- which(seq_len(ncol(draws)) > from & !records$failed)
  chunks <- split(wanted, (wanted - 1) %/% 8)
  bar <- cli::cli_progress_bar("Computing the R indicators", total = length(chunks))
  for (replicates in chunks) {
    chunk <- (replicates[1] - 1) %/% 8
    drawn <- function_draws(engine, arguments, chunk, is_replicate = TRUE, replicates - 8 * chunk)
    draws[drawn$targets, replicates] <- drawn$values
    cli::cli_progress_update(id = bar)
  }
  records$indicators <- c(draws)
  records
}
