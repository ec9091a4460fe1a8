# A formula's fixed part and its random terms, still as code.

split_formula <- function(formula) {
  env <- rlang::f_env(formula)
  parts <- split_sum(rlang::f_rhs(formula), env)
  terms <- without_needless(unlist(lapply(parts$random, parse_term, env), recursive = FALSE))
  labels <- vapply(terms, function(term) term$written %||% term$label, "")
  if (anyDuplicated(labels)) {
    stop_pbsae("unidentifiable", "The term {.code {labels[duplicated(labels)][1]}} appears twice.")
  }
  list(
    response = rlang::f_lhs(formula),
    fixed = parts$fixed %||% 1,
    random = Filter(Negate(is_shrunk), terms),
    shrunk = Filter(is_shrunk, terms)
  )
}

# terms() would take stats::offset(x) for a covariate.
with_plain_offsets <- function(code) {
  if (rlang::is_call(code, "offset", ns = "stats")) {
    code[[1]] <- quote(offset)
  } else if (rlang::is_call(code, c("+", "-", "(", "|", "||"))) {
    code[-1] <- lapply(code[-1], with_plain_offsets)
  }
  code
}

has_bar <- function(code) {
  any(c("|", "||") %in% all.names(code)) &&
    !rlang::is_call(code, c("I", "ifelse")) &&
    (rlang::is_call(code, c("|", "||")) || any(vapply(as.list(code)[-1], has_bar, TRUE)))
}

# A function of the user's own, in the formula's `env`, keeps its meaning.
is_shrunk_call <- function(code, env) {
  name <- if (rlang::is_call(code, names(term_kinds), ns = c("", "mgcv"))) rlang::call_name(code)
  own <- if (!is.null(name) && is.name(code[[1]])) get0(name, env, mode = "function")
  !is.null(name) && !is.null(term_kinds[[name]]$learn) && !is_users(own)
}

is_users <- function(fun) {
  !is.null(fun) && !isNamespace(environment(fun) %||% globalenv())
}

has_term <- function(code, env) {
  is_operator <- rlang::is_call(code, c("+", "-", "(", "*", ":", "/", "^", "%in%")) &&
    any(names(term_kinds) %in% all.names(code))
  has_bar(code) ||
    is_shrunk_call(code, env) ||
    (is_operator && any(vapply(as.list(code)[-1], has_term, TRUE, env)))
}

# The `fixed` part of a sum, and the code of its other terms as `random`.
split_sum <- function(code, env) {
  if (!has_term(code, env)) {
    return(list(fixed = code))
  }
  if (rlang::is_call(code, "(") && rlang::is_call(code[[2]], c("+", "-", "("))) {
    return(split_sum(code[[2]], env))
  }
  is_sum <- rlang::is_call(code, "+", n = 2) ||
    (rlang::is_call(code, "-", n = 2) && !has_term(code[[3]], env))
  if (!is_sum) {
    return(list(random = list(code)))
  }
  left <- split_sum(code[[2]], env)
  right <- split_sum(code[[3]], env)
  fixed <- if (is.null(right$fixed)) {
    left$fixed
  } else {
    as.call(list(code[[1]], left$fixed %||% 1, right$fixed))
  }
  list(fixed = fixed, random = c(left$random, right$random))
}

refuse_term <- function(code, hint = NULL) {
  usages <- sort(unlist(eapply(term_kinds, `[[`, "usage")), method = "radix")
  stop_pbsae(
    "unsupported",
    "The term {.code {code_text(code)}} is not supported.",
    i = hint %||% paste0("Each of these is added on its own: ", toString(usages), ".")
  )
}

# As model.matrix() spells a variable.
code_text <- function(code) {
  if (is.name(code)) {
    as.character(code)
  } else {
    paste(deparse(code, 500L, backtick = TRUE), collapse = " ")
  }
}

# The reverse, or NULL if the text is not code.
parsed_code <- function(text) {
  tryCatch(str2lang(text), error = function(error) NULL)
}

# A list of terms, each with a `type`, a `label` and the `groups` whose combinations are its levels.
parse_term <- function(code, env) {
  if (rlang::is_call(code, c("(", "us", "diag"), n = 1) && rlang::is_call(code[[2]], "|")) {
    parse_bar(code[[2]], is_diagonal = rlang::is_call(code, "diag"))
  } else if (rlang::is_call(code, c("(", "us"), n = 1) && rlang::is_call(code[[2]], "||")) {
    parse_bar(code[[2]])
  } else if (rlang::is_call(code, "(")) {
    parse_term(code[[2]], env)
  } else if (is_named_term(code)) {
    usual <- list(label = code_text(code), name = code_text(code), written = code_text(code))
    terms <- term_kinds[[rlang::call_name(code)]]$parse(code, env)
    lapply(terms, function(term) {
      c(term, if (is_shrunk(term)) usual[!names(usual) %in% names(term)])
    })
  } else if (rlang::is_call(code, c("|", "||"))) {
    refuse_term(code, "Put each random term in parentheses: y ~ x + (1 | g).")
  } else {
    refuse_term(code)
  }
}

is_named_term <- function(code) {
  rlang::is_call(code, names(term_kinds)) && !is.null(term_kinds[[rlang::call_name(code)]]$parse)
}

# The variables in terms' arguments that need not be columns, such as W or a vector of names.
outside_variables <- function(code) {
  if (is_named_term(code)) {
    term_kinds[[rlang::call_name(code)]]$outside(code)
  } else if (is.call(code)) {
    unlist(lapply(as.list(code), outside_variables))
  }
}

# `a/b` gives the groupings a and b:a, named as lme4 names them.
parse_groups <- function(code, term) {
  if (rlang::is_call(code, "(")) {
    return(parse_groups(code[[2]], term))
  }
  if (!is.language(code) || has_bar(code) || rlang::is_call(code, c("+", "*", "-", "%in%"))) {
    refuse_term(term, "Groups are a column g, an interaction a:b or a nesting a/b.")
  }
  if (!rlang::is_call(code, c("/", ":"))) {
    return(list(list(code)))
  }
  outer <- parse_groups(code[[2]], term)
  inner <- parse_groups(code[[3]], term)
  last <- outer[[length(outer)]]
  if (rlang::is_call(code, "/")) {
    c(outer, lapply(inner, c, last))
  } else {
    lapply(inner, function(groups) c(last, groups))
  }
}

single_grouping <- function(code) {
  groups <- parse_groups(code[[2]][[3]], code)
  if (length(groups) > 1) {
    refuse_term(code, "Its groups cannot be nested; write a:b.")
  }
  groups[[1]]
}

parse_residual <- function(quosure) {
  code <- rlang::quo_get_expr(quosure)
  if (!has_bar(code) || rlang::is_call(code, "~")) {
    code <- blaming(
      rlang::eval_tidy(quosure),
      "argument",
      "{.arg residual} could not be evaluated."
    )
    if (is.null(code)) {
      return(NULL)
    }
    code <- if (inherits(code, "formula")) rlang::f_rhs(code) else code
  }
  if (!is.call(code)) {
    refuse_argument("residual", code, "a term such as ar1(0 + time | id)")
  }
  parse_ar1(code)[[1]]
}

one_sided_terms <- function(code, data = NULL) {
  formula <- rlang::new_formula(NULL, code, baseenv())
  blaming(
    stats::terms(formula, data = data),
    "formula",
    "The formula {.code {code_text(code)}} is not valid."
  )
}

term_variables <- function(terms) {
  variables <- as.list(attr(terms, "variables"))[-1]
  stats::setNames(variables, vapply(variables, code_text, ""))
}

# The variables that name a term's levels.
key_variables <- function(term) {
  variables <- c(term$groups, term$time)
  stats::setNames(as.list(variables), vapply(variables, code_text, ""))
}

# The columns that the terms' groups are made of.
group_columns_of <- function(parts) {
  unique(unlist(lapply(parts$random, function(term) lapply(term$groups, all.vars))))
}
