# The call that makes an object again: its `verb`, and the code of its `arguments` as text.
#
# The steps from a formula through a fit and a bootstrap are one call where that gives the same
# numbers. Otherwise the earlier call is the code of `formula`. An argument that came as a value, as
# from do.call(), has a made-up name, which is listed in `unnamed`. One of several `responses` has
# the call of them all, and the name that it is `taken` by.

# `given` has the values of the arguments in the verb's `frame`. `settled` has the code of those
# that the verb worked out, such as the seed.
recorded_call <- function(verb, frame, given, earlier, settled) {
  source <- given$formula
  earlier <- earlier$call
  names <- names(given)[names(given) != "threads"]
  is_merged <- !is.null(earlier) && can_merge(earlier, verb, names, source)
  if (!is.null(earlier)) {
    names <- names[names != "formula"]
  }
  codes <- vapply(names, argument_code, "", given, frame)
  unnamed <- if (anyNA(codes)) paste0("your_", sub("formula", "model", names[is.na(codes)]))
  codes[is.na(codes)] <- unnamed
  if (!is.null(earlier)) {
    before <- if (is_merged) earlier$arguments else c(formula = call_text(earlier))
    codes <- replace(before, names, codes)
  }
  is_of_boot <- !is_merged && inherits(source, c("pb_boot", "pb_boots"))
  if (!is_of_boot) {
    codes[names(settled)] <- settled
  }
  call <- list(verb = verb, arguments = in_argument_order(codes))
  call$is_of_boot <- if (is_of_boot) TRUE
  call$unnamed <- c(earlier$unnamed, unnamed[!unnamed %in% earlier$unnamed])
  call
}

# The arguments that only serve B = "auto" are left out once it is a number.
argument_order <- local({
  all <- union(names(formals(pb_interval)), names(formals(pb_compare)))
  list(auto = all, fixed = setdiff(all, c("mc_tolerance", "B_max")))
})

in_argument_order <- function(codes) {
  order <- argument_order[[if (any(codes[names(codes) == "B"] == "\"auto\"")) "auto" else "fixed"]]
  codes[match(order, names(codes), 0)]
}

# A product of parts, and pb_compare(), may have several estimators.
settled_codes <- function(verb, request, value, own) {
  fit <- if (is.data.frame(value)) own$model else value[["fit"]] %||% value
  has_one_method <- verb != "pb_compare" && is.null(fit[["parts"]])
  c(
    method = if (has_one_method) sprintf("\"%s\"", fit$method),
    B = if (length(own$B) == 1) sprintf("%.0f", own$B),
    seed = if (!is.null(own$seed)) sprintf("%.0f", own$seed)
  )
}

can_merge <- function(earlier, verb, given, source) {
  if (!is.null(earlier$taken) || !is.null(earlier$is_of_boot)) {
    return(FALSE)
  }
  if (earlier$verb == "pb_boot") {
    return(
      verb %in%
        c("pb_interval", "pb_boot") &&
        !any(given %in% target_arguments) &&
        has_plain_replicates(earlier$arguments, source)
    )
  }
  # The other verbs have another default `method`, and only one model's can be written out.
  keeps_method <- verb != "pb_compare" && (verb != "mspe_interval" || inherits(source, "pb_fit"))
  keeps_method && !changes_model(earlier$arguments, given)
}

# B = "auto" depends on the intervals, and only pb_boot() keeps a `pop_size` for later use.
has_plain_replicates <- function(arguments, boot) {
  is_alone <- "pop_size" %in%
    names(arguments) &&
    !any(c("by", "benchmark", "indicator") %in% names(arguments))
  kind <- if (inherits(boot, "pb_boot")) boot$fit$spec$kind
  has_populations <- isTRUE(kind %in% colnames(support)) && supports(kind, "populations")
  arguments[["B"]] != "\"auto\"" && (!is_alone || has_populations)
}

# Beside a formula, some of the `given` arguments have a say in the model: `.` and many() leave out
# their columns, and `newdata` may stand in for `covariates`.
changes_model <- function(arguments, given) {
  selects <- any(given %in% column_arguments) &&
    any(c(".", "many") %in% all.names(str2lang(arguments[["formula"]])))
  stands_in <- "newdata" %in%
    given &&
    "area" %in% names(arguments) &&
    !"covariates" %in% names(arguments)
  selects || stands_in || "na.action" %in% given
}

# As recorded_call(), for several responses whose models or results are `values`.
joint_call <- function(verb, frame, given, values) {
  is_drawn <- any(vapply(values, function(value) !is.null(origin_of(value)$seed), TRUE))
  settled <- if (is_drawn && !inherits(given$formula, "pb_boots")) {
    c(B = if (is.null(given[["B"]])) format(formals(verb)$B), seed = sprintf("%.0f", given$seed))
  }
  if (!is_drawn) {
    given$seed <- NULL
  }
  recorded_call(verb, frame, given, list(call = shared_call(given$formula)), settled)
}

# The call that made all of these responses' models, if one did.
shared_call <- function(source) {
  if (!inherits(source, "pb_responses")) {
    return(NULL)
  }
  calls <- lapply(source, function(model) origin_of(model)$call)
  taken <- unlist(lapply(calls, `[[`, "taken"), use.names = FALSE)
  calls <- unique(lapply(calls, function(call) call[names(call) != "taken"]))
  if (length(calls) == 1 && identical(taken, names(source))) {
    call <- calls[[1]]
    call$taken <- if (!identical(taken, call$responses)) as.list(taken)
    call
  }
}

# A short value is written out, since its variable may change. NA stands for a value with no name.
argument_code <- function(name, given, frame) {
  value <- given[[name]]
  code <- if (name %in% column_arguments) {
    # A quosure within another is a call of `~`.
    if ("~" %in% all.names(value)[-1]) rlang::quo_squash(value) else rlang::quo_get_expr(value)
  } else if (is_short_value(value) || is.call(value)) {
    value
  } else if (is_short_value(frame[[name]])) {
    frame[[name]]
  } else {
    eval(call("substitute", as.name(name)), frame)
  }
  if (identical(code, quote(.))) NA_character_ else written_text(code)
}

is_short_value <- function(value) {
  is.atomic(value) && length(value) <= 12 && all(names(attributes(value)) == "names")
}

# The text of some code, or NA if it holds data. deparse() is slow beside a small model,
# so it is kept for the values that as.character() might change.
written_text <- function(code) {
  if (is.name(code)) {
    name <- as.character(code)
    return(if (make.names(name) == name) name else exact_text(code))
  }
  is_simple <- is.call(code)
  for (value in code_values(code)) {
    if (!is_short_value(value) && !inherits(value, "srcref")) {
      return(NA_character_)
    }
    is_simple <- is_simple & is_round(value)
  }
  if (is_simple) as.character(list(code)) else exact_text(code)
}

is_round <- function(value) {
  is.double(value) && identical(value, signif(value[1], 10))
}

# All that code holds but its names. A formula may be too deep for recursion.
code_values <- function(code) {
  parts <- list(code)
  values <- list()
  at <- 0
  while (at < length(parts)) {
    at <- at + 1
    if (is.call(parts[[at]]) || is.pairlist(parts[[at]])) {
      parts <- c(parts, as.vector(unclass(parts[[at]]), "list"))
    } else if (!is.name(parts[[at]])) {
      values <- c(values, parts[at])
    }
  }
  values
}

exact_text <- function(code) {
  is_short <- function(value) !is.double(value) || identical(value, signif(value, 14))
  are_short <- all(vapply(code_values(code), is_short, TRUE))
  control <- c("keepNA", "niceNames", if (!are_short) "digits17")
  paste(deparse(code, 500L, backtick = TRUE, control = control), collapse = "\n")
}

call_text <- function(call) {
  codes <- call$arguments
  lines <- paste0(ifelse(names(codes) == "formula", "", paste(names(codes), "= ")), codes)
  lines <- gsub("\n", "\n  ", paste(lines, collapse = ",\n"), fixed = TRUE)
  taken <- if (!is.null(call$taken)) {
    sprintf(if (is.list(call$taken)) "[%s]" else "[[%s]]", exact_text(unlist(call$taken)))
  }
  paste0("pbsae::", call$verb, "(\n  ", lines, "\n)", taken)
}
