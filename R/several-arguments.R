# The arguments of a call with several responses, and each response's share of them.

listed_arguments <- c(
  c("family", "transform", "D", "n_eff", "weights", "method", "floor", "pop_size", "total"),
  c("benchmark", "threshold", "null", "truth", "true_D")
)

# The arguments that the user gave to the `verb` whose `frame` this is, but for the model. Those of
# a verb that passes its dots to pb_boot() are among them.
given_arguments <- function(frame, verb) {
  names <- setdiff(names(formals(get(verb)))[-1], c("...", "formula"))
  names <- Filter(function(name) !eval(call("missing", as.name(name)), frame), names)
  given <- lapply(stats::setNames(nm = names), function(name) {
    if (name %in% column_arguments) given_value(name, frame) else get(name, frame)
  })
  passed <- if (verb %in% c("pb_test", "pb_rank")) {
    eval(quote(arguments_for("pb_boot")(NULL, ...)), frame)
  }
  Filter(Negate(is.null), c(given, passed))
}

# A function with the verb's signature, which only returns its arguments.
arguments_for <- function(verb) {
  reader <- get(verb)
  body(reader) <- bquote({
    check_dots(...)
    given_arguments(environment(), .(verb))
  })
  reader
}

# For each response, the arguments of its own call.
share_arguments <- function(arguments, responses) {
  lists <- lapply(stats::setNames(nm = intersect(listed_arguments, names(arguments))), function(x) {
    by_response(arguments[[x]], x, responses, arguments[["data"]])
  })
  lists <- Filter(Negate(is.null), lists)
  shared <- arguments[!rlang::names2(arguments) %in% names(lists)]
  if (!is.null(shared[["pop_size"]])) {
    attr(shared$pop_size, "is_shared") <- TRUE
  }
  own <- lapply(stats::setNames(nm = names(responses)), function(name) {
    listed <- Filter(Negate(is.null), lapply(lists, `[[`, name))
    own <- c(shared, listed)
    family <- responses[[name]]$family
    is_gaussian <- any(c("transform", "D") %in% names(listed)) &&
      !identical(listed[["transform"]], "none")
    if (is.null(own[["family"]]) && !is.null(family) && family != "gaussian" && !is_gaussian) {
      own$family <- family
    }
    own
  })
  own <- without_foreign_arguments(own, names(shared))
  warn_of_shared_variances(own, shared)
  own
}

# An argument as a list by response, or NULL if it serves them all.
by_response <- function(value, name, responses, data) {
  if (name %in% column_arguments) {
    value <- listed_quosures(value, data)
  } else if (is.character(value) && !is.null(names(value))) {
    value <- as.list(value)
  }
  if (rlang::is_bare_list(value)) {
    check_listed(value, name, responses)
  } else if (name == "benchmark") {
    figures_by_response(value, responses)
  }
}

check_listed <- function(value, name, responses) {
  given <- rlang::names2(value)
  known <- c(names(responses), attr(responses, "known"))
  if (!all(given %in% known) || anyDuplicated(given)) {
    stop_pbsae(
      "argument",
      "As a list, {.arg {name}} must be named by response, each once.",
      x = "Its names are {some(given)}.",
      i = "The responses are {.var {names(responses)}}."
    )
  }
  value
}

# list(a = column, ...), or a variable that holds such a list.
listed_quosures <- function(quosure, data = NULL) {
  code <- rlang::quo_get_expr(quosure)
  env <- rlang::quo_get_env(quosure)
  if (rlang::is_call(code, "list")) {
    code <- as.list(code)[-1]
  } else if (is.name(code) && !as.character(code) %in% names(rows_of(data))) {
    code <- get0(as.character(code), env)
  }
  if (rlang::is_bare_list(code)) {
    lapply(code, function(own) if (!is.null(own)) rlang::new_quosure(own, env))
  }
}

listed_columns <- function(arguments) {
  own <- arguments[names(arguments) %in% column_arguments]
  codes <- lapply(unlist(lapply(own, listed_quosures)), rlang::quo_squash)
  unlist(lapply(codes, function(code) if (is.character(code)) code else all.vars(code)))
}

# Counts leave a `shared` D or transform to Gaussian responses, and those leave them n_eff. One that
# nobody takes stays, to be refused.
without_foreign_arguments <- function(own, shared) {
  is_counted <- vapply(own, function(arguments) has_count_family(arguments[["family"]]), TRUE)
  leave <- function(name, takes) {
    if (name %in% shared && any(takes)) {
      own[!takes] <<- lapply(own[!takes], function(arguments) arguments[names(arguments) != name])
    }
  }
  for (name in c("D", "true_D", "transform")) {
    leave(name, !is_counted)
  }
  is_arcsine <- vapply(own, function(arguments) identical(arguments$transform, "arcsine"), TRUE)
  leave("n_eff", is_counted | is_arcsine)
  own
}

has_count_family <- function(family) {
  name <- if (rlang::is_string(family)) family else looking_ahead(check_family(family))
  isTRUE(name %in% c("binomial", "poisson", "multinomial"))
}

# A design or a svyby() table has each response's own variances, for estimated() to smooth.
warn_of_shared_variances <- function(own, shared) {
  D <- shared[["D"]]
  takers <- names(Filter(function(arguments) !is.null(arguments[["D"]]), own))
  if (is.null(D) || length(takers) < 2 || is_design(shared[["data"]])) {
    return(invisible())
  }
  warn_if(
    !is_estimated(D) || !is.null(estimated_arguments(D)[["variance"]]),
    "data",
    "{.var {takers}} all get the same sampling variances from {.arg D}.",
    i = "Give each its own: {.code D = list({takers[1]} = ..., {takers[2]} = ...)}."
  )
}

# Each response's part of a `benchmark`. A formula serves them all.
figures_by_response <- function(benchmark, responses) {
  figures <- check_benchmark(benchmark)
  if (!is.data.frame(figures)) {
    return(NULL)
  }
  own <- if ("response" %in% names(figures) && !inherits(figures, "svyby")) {
    lapply(stats::setNames(nm = names(responses)), function(name) {
      rows <- which(id_text(figures[["response"]]) == name)
      if (length(rows) > 0) as.data.frame(figures)[rows, names(figures) != "response", drop = FALSE]
    })
  } else if (inherits(figures, "svyby")) {
    statistics <- svyby_layout(figures)$statistics
    lapply(responses, function(response) if (any(response$statistics %in% statistics)) figures)
  }
  lacking <- setdiff(names(responses), names(Filter(Negate(is.null), own)))
  if (length(lacking) == length(responses)) {
    stop_pbsae(
      "benchmark",
      "{.arg benchmark} does not say which of {.var {lacking}} its figures are for.",
      i = "Give a list that is named by response, or a table with a column {.var response}."
    )
  }
  warn_if(
    length(lacking) > 0,
    "benchmark",
    "{.arg benchmark} has no figure for {.var {lacking}}, which {?is/are} not benchmarked.",
    i = "To benchmark only some responses, give a list that is named by response."
  )
  own
}
