# What print(), summary() and tidy() show of many() and s().

describe_shrunk <- function(spec) {
  of_terms <- function(at) {
    first <- spec$shrunk[[at[1]]]
    count <- methods_of(first)$size(spec$shrunk[at])
    paste0(first$label, " with ", count, " ", names(count), if (count > 1) "s")
  }
  if (!is.null(spec$shrunk)) paste("Shrunk:", toString(vapply(written_places(spec), of_terms, "")))
}

# A smooth's shrunk columns are numbered after its free ones.
column_names <- function(term) {
  free <- colnames(term$fixed)
  list(free = free, shrunk = paste0(term$name, ".", length(free) + seq_len(ncol(term$block))))
}

shrunk_table <- function(fit) {
  spec <- fit$spec
  if (is.null(spec$shrunk)) {
    return(NULL)
  }
  free <- lapply(spec$shrunk, function(term) free_columns(spec, list(term)))
  of_columns <- function(names) spec$x[, names, drop = FALSE] %*% fit$coefficients[names]
  spread <- function(part) stats::var(part[spec$observed])
  own <- vapply(
    seq_along(free),
    function(at) spread(shrunk_part(fit, at) + of_columns(free[[at]])),
    0
  )
  known <- with_known_shrunk(fit)
  known$spec <- on_model_scale(known$spec)
  others <- spread(of_columns(setdiff(colnames(spec$x), unlist(free)))) +
    mean(predictions(known, make_targets(known$spec))$prior[spec$observed])
  tibble::tibble(
    term = shrunk_names(spec),
    columns = lengths(free) + as.integer(vapply(spec$shrunk, term_width, 0)),
    edf = lengths(free) + shrunk_df(fit),
    share = no_nan(own / (sum(own) + others))
  )
}

print_shrunk <- function(table) {
  cat("\nShrunk terms:\n")
  print(data.frame(
    Columns = table$columns,
    `Effective df` = sprintf("%.2f", table$edf),
    `Share of variance` = percent(table$share),
    row.names = table$term,
    check.names = FALSE
  ))
}

# The `term`, `block`, `estimate` and `se` of the coefficients that have a meaning of their own, and
# the `sd` of their covariates.
shrunk_coefficients <- function(fit) {
  spec <- fit$spec
  each <- lapply(spec$shrunk, function(term) methods_of(term)$coefficients(term))
  of_term <- function(own, at, name) {
    list(
      rows = data.frame(term = own$term, block = name, sd = own$sd),
      loadings = term_loadings(spec, at, own["block"])
    )
  }
  at <- which(lengths(each) > 0)
  if (length(at) > 0) {
    combine_coefficients(fit, Map(of_term, each[at], at, shrunk_names(spec)[at]))
  }
}

# What a unit of each covariate adds to the linear block's columns, and how far each sampled
# category is from their mean. The last of a factor's columns is for other categories.
covariate_loadings <- function(basis) {
  of_column <- function(scale, label) {
    if (is.null(scale$levels)) {
      return(list(term = label, sd = scale$sd, change = matrix(1 / scale$sd)))
    }
    shares <- utils::head(scale$centre, -1)
    list(
      term = paste0(label, scale$levels),
      sd = sqrt(shares * (1 - shares)),
      change = sweep(cbind(diag(length(shares)), 0), 2, scale$centre) / scale$sd
    )
  }
  of_variable <- function(scales, name) {
    at <- vapply(scales, `[[`, 0, "at")
    Map(of_column, unname(scales), paste0(name, if (max(at) > 1) at))
  }
  columns <- do.call(c, unname(Map(of_variable, basis$scales, names(basis$scales))))
  part <- function(name) lapply(columns, `[[`, name)
  block <- as.matrix(Matrix::bdiag(part("change"))) %*% (basis$axes * basis$weights)
  list(term = unlist(part("term")), sd = unlist(part("sd")), block = block)
}
