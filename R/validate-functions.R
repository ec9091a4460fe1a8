# What a function among the models is given, and what it gives back.

result_of_function <- function(f, data, sample, seed) {
  result <- with_seed(seed, f(data))
  if (!is.data.frame(result) || !is.numeric(result[["estimate"]])) {
    stop_pbsae(
      "argument",
      "A function must return a data frame with a numeric column {.var estimate}."
    )
  }
  result <- as.list(result)
  response <- attr(f, "response")
  if (!is.null(response)) {
    if (is.null(result[["response"]])) {
      stop_pbsae("argument", "With several responses, its result needs a column {.var response}.")
    }
    result <- lapply(result, take_rows, which(result[["response"]] == response))
  }
  if (sample$form != "units" && is.numeric(result[["row"]]) && !"row" %in% names(data)) {
    # The fit may have dropped some rows of the user's table.
    result[["row"]] <- sample$row[result[["row"]]]
  }
  result
}

reduced_data <- function(sample, split) {
  if (sample$gives_design) {
    return(reduced_design(sample, split))
  }
  table <- sample$table
  if (sample$form == "units" && sample$is_population) {
    held <- intersect(all.vars(sample$formula[[2]]), names(table$raw))
    table$raw[held] <- lapply(table$raw[held], replace, split$changed, NA)
  } else if (sample$form == "units") {
    table <- subset_table(table, which(!split$changed))
  } else {
    table$raw <- reduced_columns(sample, split)
  }
  data <- as.data.frame(tibble::new_tibble(c(table$raw, table$geometry), nrow = length(table$row)))
  if (is.null(table$geometry)) data else sf::st_as_sf(data, sf_column_name = names(table$geometry))
}

# A design of the clusters that are left, as if no others had been drawn. Calibrated weights are
# kept, and their variances become those of plain weights.
reduced_design <- function(sample, split) {
  # A worker has not loaded its methods.
  check_installed("survey", "to split a design")
  design <- whole_design(sample)
  is_kept <- !split$changed
  factors <- (split$weight / sample$weight)[is_kept]
  if (inherits(design, "svyrep.design")) {
    design <- design[sample$row[is_kept], ]
    design$pweights <- design$pweights * factors[1]
    if (design$combined.weights) {
      design$repweights <- as.matrix(design$repweights) * factors[1]
    }
    return(design)
  }
  if (is_pps(design)) {
    class(design) <- c("survey.design2", "survey.design")
    design$pps <- FALSE
    design$fpc["popsize"] <- list(NULL)
  }
  design$postStrata <- NULL
  design$fpc$sampsize[cbind(sample$row, sample$stage$number)] <- split$drawn
  design <- design[sample$row[is_kept], ]
  design$prob <- design$prob / factors
  design
}

# A table's columns are known by their values: each that holds a figure of the sample gets that
# figure from the split.
reduced_columns <- function(sample, split) {
  rows <- which(!is.na(sample$y))
  figures <- function(own) {
    y <- c(own$y)
    if (sample$form == "counts") {
      list(own$base, y, own$base - y, y / own$base, log(own$base))
    } else {
      list(y)
    }
  }
  old <- figures(sample)
  new <- figures(split)
  reduce <- function(column, name) {
    values <- plain_column(column)
    if (!is.numeric(values) || NCOL(values) > 1) {
      return(column)
    }
    at <- Position(function(figure) same_values(values[rows], figure[rows]), old)
    if (!is.na(at)) {
      return(replace(values, rows, no_nan(new[[at]][rows])))
    }
    if (name %in% unlist(lapply(sample$exposures, all.vars))) {
      ratios <- (values / sample$base)[rows]
      is_exposure <- same_values(ratios, rep(ratios[1], length(rows)))
      return(if (is_exposure) replace(values, rows, ratios[1] * split$base[rows]) else column)
    }
    power <- if (sample$form == "estimates") variance_power(values, name, sample)
    if (is.null(power)) column else values * split$inflation^power
  }
  Map(reduce, sample$table$raw, names(sample$table$raw))
}

# 1 for a multiple of the variances, 1 / 2 for one of the standard errors, and otherwise NULL. If
# the variances are all equal, the fit's own `D` must name the column.
variance_power <- function(values, name, sample) {
  rows <- which(sample$D > 0 & !is.na(sample$y))
  D <- sample$D[rows]
  if (max(D) - min(D) <= 1e-9 * max(D)) {
    code <- tryCatch(str2lang(sample$code), error = function(error) NULL)
    return(if (name %in% all.vars(code)) (if (same_values(values[rows], D)) 1 else 1 / 2))
  }
  is_multiple <- function(power) {
    ratios <- values[rows] / D^power
    isTRUE(min(ratios) > 0 && max(ratios) - min(ratios) <= 1e-9 * max(ratios))
  }
  Find(is_multiple, c(1, 1 / 2))
}

# A function must not see the whole sample's responses. So they must be in columns that are reduced.
check_reducible <- function(sample, name) {
  if (sample$form == "units") {
    return(invisible())
  }
  refuse <- function(hint) {
    stop_pbsae(
      "validation",
      "The function {.val {name}} cannot be given a reduced table.",
      i = hint
    )
  }
  if (sample$lacks_design) {
    refuse("Give the first fit's survey design as {.arg data}.")
  }
  split <- with_seed(1, split_sample(sample, fold_count))[[1]]
  table <- sample$table
  table$raw <- reduced_columns(sample, split)
  table$columns <- lapply(table$raw, plain_column)
  code <- if (!is.null(sample$formula)) sample$formula[[2]]
  values <- if (!is.null(code)) try_values(code, table, environment(sample$formula))
  rows <- which(split$base > 0 & !is.na(split$y))
  is_right <- function(wanted) same_values(as.matrix(values)[rows, 1], wanted[rows])
  if (is.null(values) || !(is_right(split$y) || is_right(split$y / split$base))) {
    refuse(
      "The first fit's response must be a column of its data, or be made of columns of counts."
    )
  }
  logs <- lapply(sample$exposures, function(offset) {
    try_values(offset[[2]], table, environment(sample$formula))[rows]
  })
  if (length(logs) > 0 && !same_values(exp(Reduce(`+`, logs)), split$base[rows])) {
    refuse("The first fit's exposure must be a column of its data, or a multiple of one.")
  }
}

# Estimates that know the held-out part would be scored as far too good.
check_held_out <- function(refits, reference, name) {
  moved <- which(abs(refits$shift) > 1e-6 * sqrt(c(reference$variance)))
  gaps <- abs(refits$direct - c(reference$direct))[moved] / abs(refits$shift[moved])
  if (isTRUE(stats::median(gaps, na.rm = TRUE) < 1e-6)) {
    stop_pbsae(
      "validation",
      "The function {.val {name}} returns the whole sample's direct estimates.",
      i = "It must take the responses from its argument, and compute any column that depends on \\
      them from the first fit's own columns."
    )
  }
  # Units may be weighted in another way, but a table has only one set of direct estimates.
  errors <- abs(refits$direct - c(reference$direct) - refits$shift) / sqrt(c(reference$variance))
  if (
    isTRUE(
      stats::median(errors[moved], na.rm = TRUE) >
        if (reference$form == "units") 1 else rounding_slack
    )
  ) {
    stop_pbsae(
      "validation",
      "The column {.var direct} from {.val {name}} is not that of the first model's targets.",
      i = "The function must estimate the same quantity, on the same scale, with the same \\
      {.arg total} and {.arg contrast}. If it sorts the rows, give both models an {.arg area}."
    )
  }
  warn_if(
    all(refits$estimate == refits$estimate[, 1], na.rm = TRUE),
    "validation",
    "The function {.val {name}} gives the same estimates in every split.",
    i = "Its {.var rmse} is right only if they owe nothing to this sample's responses."
  )
}
