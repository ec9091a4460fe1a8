# Several responses' results as one: a long table, a list of models, or else a list by response.

# The columns that say what a row is an estimate of, in their order after the identifiers.
part_columns <- c("response", "category", "indicator")

join_outcomes <- function(outcomes, responses, source, verb) {
  failures <- c(attr(source, "failures"), report_outcomes(outcomes))
  values <- lapply(Filter(function(own) is.null(own$error), outcomes), `[[`, "value")
  result <- if (verb %in% c("pb_fit", "pb_boot")) {
    class <- c(if (verb == "pb_boot") "pb_boots" else "pb_fits", "pb_responses")
    statistics <- attr(source, "statistics") %||% lapply(responses, `[[`, "statistics")
    structure(values, statistics = statistics, class = class)
  } else if (is.data.frame(values[[1]]) && verb != "simulate") {
    stack_tables(values, "response")
  } else {
    values
  }
  attr(result, "failures") <- if (length(failures) > 0) failures
  result
}

# One table, with the `tables`' names as its column `name`. A column that a table lacks is NA there.
stack_tables <- function(tables, name) {
  first <- tables[[1]]
  plain <- lapply(tables, function(table) {
    tibble::new_tibble(lapply(table, identity), nrow = nrow(table))
  })
  columns <- as.list(vctrs::vec_rbind(!!!unname(plain)))[Reduce(merged_names, lapply(plain, names))]
  if (name %in% names(columns)) {
    names(columns)[names(columns) == name] <- paste0(name, "_id")
    inform_pbsae(
      "renamed",
      "Results have a column {.var {name}} of their own, so yours is {.var {name}_id}."
    )
  }
  added <- stats::setNames(list(rep(names(tables), vapply(tables, nrow, 0))), name)
  own <- if (inherits(first, "pb_coverage")) "type" else "direct"
  ids <- names(columns)[seq_len(match(own, names(columns), 1) - 1)]
  while (length(ids) > 1 && ids[length(ids)] %in% part_columns) {
    ids <- ids[-length(ids)]
  }
  result <- tibble::new_tibble(append(columns, added, length(ids)), nrow = length(added[[1]]))
  if (inherits(first, "sf")) {
    result <- sf::st_as_sf(result, sf_column_name = attr(first, "sf_column"))
  }
  class(result) <- class(first)
  with_stacked_attributes(result, tables)
}

# A name that is new comes after the one that it followed.
merged_names <- function(known, names) {
  for (at in which(!names %in% known)) {
    known <- append(known, names[at], if (at == 1) 0 else match(names[at - 1], known))
  }
  known
}

with_stacked_attributes <- function(result, tables) {
  each <- function(name) Filter(length, lapply(tables, attr, name, exact = TRUE))
  stacked <- list(
    B = unlist(each("B")),
    failed = unlist(each("failed")),
    contrasts = unlist(unname(each("contrasts"))),
    level = attr(tables[[1]], "level", exact = TRUE),
    runs = if (length(each("runs")) > 0) min(unlist(each("runs"))),
    truth = each("truth")
  )
  attributes(result)[names(Filter(length, stacked))] <- Filter(length, stacked)
  result
}

# The names of the `ids` that are parts. At least one is left to name the areas, and a `category`
# that comes first is the user's own.
parts_among <- function(ids) {
  parts <- intersect(part_columns, names(ids))
  is_own <- length(parts) == length(ids) || names(ids)[1] == "category"
  if (is_own) setdiff(parts, names(ids)[1]) else parts
}

# Each row's parts as one factor, such as "status: employed".
part_labels <- function(parts, count) {
  add <- function(text, part) {
    part <- id_text(part)
    ifelse(is.na(part), text, paste0(text, ifelse(nzchar(text), ": ", ""), part))
  }
  in_order_seen(Reduce(add, parts, character(count)))
}
