# `(x | g)`, `(x || g)` and `diag(x | g)`: independent effects for each group.

parse_bar <- function(bar, is_diagonal = FALSE) {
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
        label = paste0(if (is_diagonal) "diag", "(", code_text(slope), " | ", name, ")"),
        name = name,
        groups = groups,
        slopes = slope,
        is_diagonal = is_diagonal
      )
    })
  })
  unlist(terms, recursive = FALSE)
}

check_distinct_terms <- function(terms, observed) {
  if (length(terms) < 2) {
    return()
  }
  partitions <- lapply(terms, function(term) match(term$index[observed], term$index[observed]))
  columns <- lapply(terms, effect_names)
  for (pair in utils::combn(length(terms), 2, simplify = FALSE)) {
    if (
      any(columns[[pair[1]]] %in% columns[[pair[2]]]) &&
        identical(partitions[[pair[1]]], partitions[[pair[2]]])
    ) {
      stop_pbsae(
        "unidentifiable",
        "The terms {.code {c(terms[[pair[1]]]$label, terms[[pair[2]]]$label)}} give the \\
        same groups the same effect."
      )
    }
  }
}

register_term(
  "iid",
  usage = c("(x | g)", "(x || g)", "diag(x | g)"),
  has_independent = function(term) attr(one_sided_terms(term$slopes), "intercept") == 1,
  is_grouping = TRUE
)
