# A formula's fixed part and its random terms, still as code.

split_formula <- function(formula) {
  parts <- split_sum(rlang::f_rhs(formula))
  random <- unlist(lapply(parts$random, parse_term, rlang::f_env(formula)), recursive = FALSE)
  labels <- vapply(random, function(term) term$label, "")
  if (anyDuplicated(labels)) {
    stop_pbsae("unidentifiable", "The term {.code {labels[duplicated(labels)][1]}} appears twice.")
  }
  list(response = rlang::f_lhs(formula), fixed = parts$fixed %||% 1, random = random)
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

split_sum <- function(code) {
  if (!has_bar(code)) {
    return(list(fixed = code))
  }
  if (rlang::is_call(code, "(") && rlang::is_call(code[[2]], c("+", "-", "("))) {
    return(split_sum(code[[2]]))
  }
  is_sum <- rlang::is_call(code, "+", n = 2) ||
    (rlang::is_call(code, "-", n = 2) && !has_bar(code[[3]]))
  if (!is_sum) {
    return(list(random = list(code)))
  }
  left <- split_sum(code[[2]])
  right <- split_sum(code[[3]])
  fixed <- if (is.null(right$fixed)) {
    left$fixed
  } else {
    as.call(list(code[[1]], left$fixed %||% 1, right$fixed))
  }
  list(fixed = fixed, random = c(left$random, right$random))
}

refuse_term <- function(code, hint = NULL) {
  stop_pbsae(
    "unsupported",
    "The term {.code {code_text(code)}} is not supported.",
    i = hint %||%
      "Random terms are (x | g), (x || g), diag(x | g), sar(1 | area, W), bym2(1 | area, W) \\
        and ar1(0 + t | area)."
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

# A list of terms, each with a `type`, a `label` and the `groups` whose combinations are its levels.
parse_term <- function(code, env) {
  if (rlang::is_call(code, c("(", "us"), n = 1) && rlang::is_call(code[[2]], c("|", "||"))) {
    parse_bar(code[[2]])
  } else if (rlang::is_call(code, "(")) {
    parse_term(code[[2]], env)
  } else if (rlang::is_call(code, "diag", n = 1) && rlang::is_call(code[[2]], "|")) {
    lapply(parse_bar(code[[2]]), function(term) {
      term$label <- paste0("diag", term$label)
      c(term, is_diagonal = TRUE)
    })
  } else if (rlang::is_call(code, spatial_types)) {
    list(parse_spatial(code, env))
  } else if (rlang::is_call(code, "ar1")) {
    list(parse_ar1(code))
  } else if (rlang::is_call(code, c("|", "||"))) {
    refuse_term(code, "Put each random term in parentheses: y ~ x + (1 | g).")
  } else {
    refuse_term(code)
  }
}

parse_bar <- function(bar) {
  if (has_bar(bar[[2]]) || "offset" %in% setdiff(all.names(bar[[2]]), all.vars(bar[[2]]))) {
    refuse_term(bar)
  }
  slopes <- list(bar[[2]])
  if (rlang::is_call(bar, "||")) {
    terms <- one_sided_terms(bar[[2]])
    slopes <- lapply(attr(terms, "term.labels"), function(label) call("+", 0, str2lang(label)))
    slopes <- c(if (attr(terms, "intercept") == 1) list(1), slopes)
  }
  terms <- lapply(parse_groups(bar[[3]], bar), function(groups) {
    name <- paste(vapply(groups, code_text, ""), collapse = ":")
    lapply(slopes, function(slope) {
      list(
        type = "iid",
        label = paste0("(", code_text(slope), " | ", name, ")"),
        name = name,
        groups = groups,
        slopes = slope
      )
    })
  })
  unlist(terms, recursive = FALSE)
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

parse_spatial <- function(code, env) {
  type <- rlang::call_name(code)
  if (length(code) != 3 || !rlang::is_call(code[[2]], "|") || !identical(code[[2]][[2]], 1)) {
    refuse_term(code, paste0("Write ", type, "(1 | area, W)."))
  }
  groups <- single_grouping(code)
  if (length(groups) > 1) {
    refuse_term(code, "Its areas must be one column.")
  }
  neighbours <- blaming(
    eval(code[[3]], env),
    "formula",
    "The neighbours in {.fn {type}} could not be evaluated."
  )
  label <- paste0(type, "(", code_text(code[[2]]), ")")
  term <- list(type = type, label = label, groups = groups, neighbours = neighbours)
  c(term, naming = naming_code(neighbours, code[[3]], groups[[1]]))
}

parse_ar1 <- function(code) {
  usage <- "Write ar1(0 + time | area)."
  if (!rlang::is_call(code, "ar1", n = 1) || !rlang::is_call(code[[2]], "|")) {
    refuse_term(code, usage)
  }
  terms <- one_sided_terms(code[[2]][[2]])
  if (attr(terms, "intercept") == 1 || length(term_variables(terms)) != 1) {
    refuse_term(code, usage)
  }
  list(
    type = "ar1",
    label = code_text(code),
    groups = single_grouping(code),
    time = term_variables(terms)[[1]]
  )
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
  parse_ar1(code)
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
