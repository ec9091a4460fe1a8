# Random terms, bound to data. A bound term has the `labels` of its levels, each row's level
# in `index`, and for slopes a `recipe` and each row's `values`.

term_types <- c("iid", "area", "sar", "bym2", "ar1", "matrix")

bind_term <- function(term, values, spec) {
  places <- spec$places
  keys <- values[names(key_variables(term))]
  term$keys <- keys
  term[c("index", "labels")] <- group_codes(keys)
  if (term$type == "sar") {
    term <- bind_neighbours(term, spec$table)
  } else if (term$type == "bym2") {
    term <- bind_intrinsic(bind_neighbours(term, spec$table))
  } else if (term$type == "ar1") {
    term <- bind_series(term, places)
  } else if (!identical(term$slopes, 1)) {
    term$recipe <- matrix_recipe(one_sided_terms(term$slopes), values)
    term$values <- recipe_matrix(term$recipe, values, places)
    if (ncol(term$values) == 0) {
      refuse_term(str2lang(term$label), "It has no effects.")
    }
  }
  term
}

# diag(x | g) is a term for each of its columns.
split_term <- function(term) {
  if (!isTRUE(term$is_diagonal) || term_dim(term) == 1) {
    return(list(term))
  }
  lapply(seq_len(term_dim(term)), function(column) {
    term$column <- column
    term$values <- term$values[, column, drop = FALSE]
    term
  })
}

slope_values <- function(term, values, places) {
  if (!is.null(term$recipe)) {
    slopes <- recipe_matrix(term$recipe, values, places)
    if (is.null(term$column)) slopes else slopes[, term$column, drop = FALSE]
  }
}

# The implicit term of a Fay-Herriot model. Its levels follow `sorted`, not the rows' order.
area_term <- function(area, sorted) {
  index <- integer(length(sorted))
  index[sorted] <- seq_along(sorted)
  list(
    type = "area",
    label = "(1 | area)",
    name = "A",
    index = index,
    count = length(sorted),
    keys = area$columns
  )
}

# A Fay-Herriot model, with or without the effects for `N`.
has_only_own_effects <- function(spec) {
  spec$fay_herriot ||
    identical(spec$random[1][[1]]$type, "area") && is.null(c(spec$errors$parts, spec$errors$links))
}

is_intercept <- function(term) {
  term$type %in% c("iid", "area") && is.null(term$values)
}

has_one_intercept <- function(spec) {
  length(spec$random) == 1 && is_intercept(spec$random[[1]])
}

term_structure <- function(term) {
  if (term$type %in% c(spatial_types, "ar1")) term$type else "identity"
}

effect_names <- function(term) {
  colnames(term$values) %||% "(Intercept)"
}

term_dim <- function(term) {
  if (is.null(term$values)) 1L else ncol(term$values)
}

term_levels <- function(term) {
  term$count %||% length(term$labels)
}

# Its columns in Z.
term_width <- function(term) {
  term_dim(term) * term_levels(term)
}

# The fitted rows' fixed parts, and those with their random parts.
fitted_line <- function(fit) {
  (fit$spec$x %*% fit$coefficients + fit$spec$offset)[fit$spec$observed]
}

fitted_signal <- function(fit) {
  spec <- fit$spec
  signal <- fitted_line(fit)
  for (at in seq_along(spec$random)) {
    term <- spec$random[[at]]
    effects <- term_effects(fit, at)
    # Most terms are intercepts, which need no matrix.
    signal <- signal +
      if (is.null(term$values) && !is.null(term$index)) {
        effects[term$index[spec$observed]]
      } else {
        times(random_rows(list(term), list(term), spec$observed), effects)
      }
  }
  signal
}

term_effects <- function(fit, at) {
  terms <- fit$spec$random
  if (length(terms) == 1) {
    return(fit$effects)
  }
  widths <- vapply(terms[seq_len(at)], term_width, 0)
  fit$effects[sum(widths[-at]) + seq_len(widths[at])]
}

# The same term at new rows. Levels that it lacks are added after its own.
extend_term <- function(term, values, places) {
  if (is_implicit(term)) {
    return(list(term = term, rows = list()))
  }
  for (name in intersect(names(term$keys), names(values))) {
    check_codes(values[[name]], term$keys[[name]], backtick(name), c("newdata", "data"))
  }
  if (term$type == "area") {
    return(extend_areas(term, values, length(places$row)))
  }
  keys <- values[names(term$keys)]
  if (term$type %in% spatial_types) {
    index <- match_neighbours(keys[[1]], term, "newdata")
  } else {
    codes <- group_codes(keys)
    unseen <- which(!codes$labels %in% term$labels)
    term$labels <- c(term$labels, codes$labels[unseen])
    index <- match(codes$labels, term$labels)[codes$index]
    if (term$type == "ar1") {
      term <- extend_series(term, keys, match(unseen, codes$index), places)
    }
  }
  list(term = term, rows = list(index = index, values = slope_values(term, values, places)))
}

extend_areas <- function(term, values, count) {
  index <- rep(NA_integer_, count)
  codes <- seq_len(count)
  if (!is.null(term$keys) && all(names(term$keys) %in% names(values))) {
    codes <- id_labels(values[names(term$keys)])
    index <- term$index[match(codes, id_labels(term$keys))]
  }
  unseen <- unique(codes[is.na(index)])
  index[is.na(index)] <- term$count + match(codes[is.na(index)], unseen)
  term$count <- term$count + length(unseen)
  list(term = term, rows = list(index = index))
}

# Z at some `rows` of the tables in `loadings`, which hold each term's `index` and `values`.
random_rows <- function(terms, loadings, rows, for_targets = FALSE) {
  widths <- vapply(terms, term_width, 0)
  pieces <- Map(
    function(term, loading, before) {
      if (term$type == "matrix") {
        at <- match(term$entries$i, if (!for_targets || term$in_signal) rows)
        used <- !is.na(at)
        return(list(at[used], before + term$entries$j[used], term$entries$x[used]))
      }
      dim <- term_dim(term)
      values <- if (is.null(loading$values)) rep(1, length(rows)) else loading$values[rows, ]
      columns <- as.integer(before) +
        (loading$index[rows] - 1L) * dim +
        rep(seq_len(dim), each = length(rows))
      entries <- list(rep(seq_along(rows), dim), columns, as.vector(values))
      if (anyNA(columns)) lapply(entries, `[`, !is.na(columns)) else entries
    },
    terms,
    loadings,
    cumsum(widths) - widths
  )
  part <- function(k) c(integer(), unlist(lapply(pieces, `[[`, k), use.names = FALSE))
  sparse_rows(part(1), part(2), part(3), length(rows), sum(widths))
}

check_identifiable <- function(spec) {
  observed <- spec$observed
  grouped <- Filter(
    function(term) term$type %in% c("iid", spatial_types, "ar1"),
    written_terms(spec)
  )
  for (term in grouped) {
    levels <- sum(tabulate(term$index[observed]) > 0)
    if (levels < 2) {
      stop_pbsae(
        "unidentifiable",
        "The term {.code {term$label}} has a single sampled group, so its variance cannot \\
        be estimated."
      )
    }
  }
  check_distinct_terms(Filter(function(term) term$type == "iid", grouped), observed)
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
