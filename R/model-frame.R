# A formula's variables, evaluated in a table, and the matrices made from them.

# `variables` is named code. A column with a variable's full name, as in a fitted model's frame,
# is that variable.
eval_variables <- function(variables, table, env) {
  check_unambiguous(table, unlist(lapply(variables, all.vars)))
  Map(eval_variable, variables, names(variables), list(table), list(env))
}

eval_variable <- function(code, name, table, env) {
  evaluate <- function(columns) eval(code, columns, env)
  values <- table$columns[[name]] %||%
    eval_in_table(code, table, evaluate, "formula", "{.var {name}}", suppressWarnings)
  is_plain <- is.atomic(values) && !is.complex(values) && !is.raw(values)
  if (!is_plain || NROW(values) != length(table$row)) {
    stop_pbsae(
      "formula",
      "{.var {name}} must be a column of {.arg {table$name}}, with a number or a \\
      category in each row.",
      x = "It is {.cls {class(values)[1]}} of length {length(values)}."
    )
  }
  is_column <- name %in% names(table$columns)
  if (is_column) values else in_table_order(values, table, evaluate, backtick(name))
}

# For each variable, the rows where it is missing. A function such as poly() fails on
# missing values, so then its inputs are looked at.
missing_by_variable <- function(variables, table, env) {
  inputs <- unique(c(unlist(lapply(variables, all.vars)), names(variables)))
  columns <- table$columns[inputs[inputs %in% names(table$columns)]]
  blanks <- lapply(columns[vapply(columns, may_have_blanks, TRUE)], is_blank)
  blanks <- blanks[vapply(blanks, any, TRUE)]
  if (length(blanks) == 0) {
    return(blanks)
  }
  values <- tryCatch(eval_variables(variables, table, env), pbsae_error_formula = function(error) {
    NULL
  })
  if (is.null(values)) {
    return(blanks)
  }
  lost <- Reduce(`|`, lapply(values, is_blank))
  Filter(any, lapply(blanks, `&`, lost))
}

refuse_missing <- function(blanks, places, table, hint = NULL) {
  for (name in names(blanks)) {
    what <- paste0(backtick(name), if (table$name != "data") paste(" of", backtick(table$name)))
    refuse_rows(blanks[[name]], places, what, "is missing", hint)
  }
}

check_variables <- function(values, places) {
  for (name in names(values)) {
    value <- unclass(values[[name]])
    if (if (is.double(value)) is.finite(sum(value)) else !anyNA(value)) {
      next
    }
    bad <- if (is.double(value)) !is.finite(value) else is.na(value)
    refuse_rows(rowSums(as.matrix(bad)) > 0, places, backtick(name), "is not finite")
  }
}

check_covariates <- function(variables, values, table) {
  hint <- "If it holds categories, make it a factor: in the table, or by factor() in the formula."
  for (name in names(Filter(is.name, variables))) {
    if (looks_numeric(values[[name]])) {
      refuse_text(values[[name]], backtick(name), hint)
    }
    labels <- attr(table$raw[[name]], "labels")
    if (is.numeric(values[[name]]) && length(labels) > 2 && all(values[[name]] %in% labels)) {
      inform_pbsae("labelled", "The labelled column {.var {name}} is used as numbers.", i = hint)
    }
  }
}

# What it takes to make the same columns again from new rows.
matrix_recipe <- function(terms, values, contrasts = NULL) {
  values <- values[names(term_variables(terms))]
  categorical <- Filter(function(x) is.factor(x) || is.character(x) || is.logical(x), values)
  levels <- lapply(categorical, function(x) {
    if (is.logical(x)) {
      c("FALSE", "TRUE")
    } else if (is.factor(x)) {
      levels(x)[tabulate(x, nlevels(x)) > 0]
    } else {
      sort(unique(x))
    }
  })
  check_width(terms, values, levels)
  for (name in names(levels)) {
    if (length(levels[[name]]) < 2) {
      stop_pbsae(
        "data",
        "{.var {name}} has only one category, {some(levels[[name]])}, so it cannot be a covariate."
      )
    }
    column <- categorical[[name]]
    own <- if (nlevels(column) == length(levels[[name]])) attr(column, "contrasts")
    contrasts[[name]] <- contrasts[[name]] %||%
      own %||%
      getOption("contrasts")[[1 + is.ordered(column)]]
  }
  list(
    terms = terms,
    widths = vapply(values, NCOL, 0),
    levels = levels,
    contrasts = if (length(levels) > 0) as.list(contrasts)[names(levels)]
  )
}

check_width <- function(terms, values, levels) {
  widths <- pmax(vapply(values, NCOL, 0), lengths(levels[names(values)]) - 1)
  factors <- attr(terms, "factors")
  width <- attr(terms, "intercept")
  for (term in seq_along(attr(terms, "order"))) {
    width <- width + prod(widths[factors[, term] > 0])
  }
  check_covariate_count(width, NROW(values[1][[1]]))
}

check_covariate_count <- function(width, rows) {
  limit <- positive_option("pbsae.max_covariates", 500)
  if (width > limit) {
    stop_pbsae(
      "too_large",
      "The model has {format_count(width)} columns of covariates, and the limit is {limit}.",
      i = "A factor with many levels is better as a random term.",
      i = "To raise the limit, set {.code options(pbsae.max_covariates = )}."
    )
  }
  check_memory(32 * width * rows, "The covariates")
}

recipe_matrix <- function(recipe, values, places, has_assign = FALSE) {
  frame <- values[names(recipe$widths)]
  for (name in names(frame)) {
    if (NCOL(frame[[name]]) != recipe$widths[[name]]) {
      stop_pbsae(
        "data",
        "{.var {name}} must have {recipe$widths[[name]]} column{?s}, as in {.arg data}."
      )
    }
    if (name %in% names(recipe$levels)) {
      refuse_shares(frame[[name]], recipe$levels[[name]], name)
      frame[[name]] <- as_categories(frame[[name]], recipe$levels[[name]])
      refuse_categories(values[[name]], is.na(frame[[name]]), places, name)
    } else if (!is.numeric(unclass(frame[[name]])) || is.factor(frame[[name]])) {
      as_numbers(frame[[name]], backtick(name))
    }
  }
  x <- main_effects(recipe, frame, length(places$row)) %||%
    any_effects(recipe, frame, length(places$row))
  attributes(x) <- list(
    dim = dim(x),
    dimnames = list(NULL, colnames(x)),
    assign = if (has_assign) attr(x, "assign")
  )
  if (!is.finite(sum(x))) {
    refuse_rows(!is.finite(rowSums(x)), places, "A product of covariates", "is not finite")
  }
  x
}

any_effects <- function(recipe, frame, count) {
  frame <- structure(
    frame,
    names = as.character(names(frame)),
    class = "data.frame",
    row.names = c(NA, -count),
    terms = recipe$terms
  )
  blaming(
    stats::model.matrix(recipe$terms, frame, contrasts.arg = recipe$contrasts),
    "formula",
    "The covariates could not be turned into a matrix."
  )
}

# The same for the commonest formulas, where model.matrix() would take a tenth of a small call.
main_effects <- function(recipe, frame, count) {
  if (!has_plain_terms(recipe, frame)) {
    return(NULL)
  }
  others <- lapply(frame, function(x) attr(x, "levels")[-1])
  assign <- rep(0:length(frame), c(1, pmax.int(lengths(others), 1)))
  names <- c("(Intercept)", names(frame))[assign + 1]
  x <- matrix(0, count, length(assign))
  x[, 1] <- 1
  for (term in seq_along(frame)) {
    at <- which(assign == term)
    values <- unclass(frame[[term]])
    names[at] <- paste0(names[at], others[[term]])
    for (k in seq_along(at)) {
      x[, at[k]] <- if (is.null(others[[term]])) values else values == k + 1
    }
  }
  attributes(x) <- list(dim = dim(x), dimnames = list(NULL, names), assign = assign)
  x
}

has_plain_terms <- function(recipe, frame) {
  attr(recipe$terms, "intercept") == 1 &&
    identical(attr(recipe$terms, "term.labels"), names(frame)) &&
    all(vapply(recipe$contrasts, identical, TRUE, "contr.treatment")) &&
    all(vapply(frame, function(x) is.factor(x) || is.null(attributes(x)), TRUE))
}

as_categories <- function(x, levels) {
  codes <- if (is.factor(x)) match(levels(x), levels)[x] else match(as.character(x), levels)
  structure(codes, levels = levels, class = "factor")
}

# A table of areas holds the share of units for which a logical covariate is true.
refuse_shares <- function(column, levels, name) {
  if (is.numeric(column) && identical(levels, c("FALSE", "TRUE"))) {
    stop_pbsae(
      "data",
      "{.var {name}} is logical in {.arg data}, and numeric in {.arg newdata}.",
      i = "To give each area's share, make it numeric in {.arg data} too, with as.numeric()."
    )
  }
}

refuse_categories <- function(column, unseen, places, name) {
  refuse_rows(
    unseen,
    places,
    backtick(name),
    paste0("has categories that no sampled row has (", some(unique(column[unseen])), ")")
  )
}

recipe_offset <- function(recipe, values, count) {
  at <- attr(recipe$terms, "offset")
  if (is.null(at)) numeric(count) else sum_offsets(values[names(recipe$widths)[at]], count)
}

sum_offsets <- function(offsets, count) {
  if (any(lengths(offsets) != count)) {
    stop_pbsae("formula", "An offset must be a single column.")
  }
  Reduce(`+`, Map(as_numbers, offsets, backtick(names(offsets))), numeric(count))
}
