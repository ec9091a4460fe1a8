# What a function among the models is given, and what it gives back.

result_of_function <- function(f, data, sample, seed) {
  if (is_design(data) && lonely_rule() == "fail") {
    # The split may have left a stratum with one PSU.
    old <- options(survey.lonely.psu = "adjust")
    on.exit(options(old))
  }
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
