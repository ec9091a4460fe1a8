# The columns of a table of counts or estimates, as a function gets them in one split.

# A table's columns are known by their values: each that holds a figure of the sample gets that
# figure from the split.
reduced_columns <- function(sample, split) {
  rows <- which(!is.na(sample$y))
  figures <- function(own) {
    y <- c(own$y)
    if (sample$form == "counts") {
      list(own$base, y, own$base - y, y / own$base, log(own$base))
    } else {
      list(y)
    }
  }
  old <- figures(sample)
  new <- figures(split)
  reduce <- function(column) {
    values <- plain_column(column)
    if (!is.numeric(values) || NCOL(values) > 1) {
      return(column)
    }
    at <- Position(function(figure) same_values(values[rows], figure[rows]), old)
    if (!is.na(at)) {
      return(replace(values, rows, no_nan(new[[at]][rows])))
    }
    power <- if (sample$form == "estimates") variance_power(values, sample)
    if (is.null(power)) column else values * variance_ratios(split)^power
  }
  with_reduced_size(lapply(sample$table$raw, reduce), sample, split)
}

# 1 for a multiple of the variances, 1 / 2 for one of the standard errors, and otherwise NULL. If
# the variances are all equal, any constant would seem to be one.
variance_power <- function(values, sample) {
  rows <- which(sample$D > 0 & !is.na(sample$y))
  is_constant <- function(x) isTRUE(min(x) > 0 && max(x) - min(x) <= 1e-9 * max(x))
  if (!is_constant(sample$D[rows])) {
    Find(function(power) is_constant(values[rows] / sample$D[rows]^power), c(1, 1 / 2))
  }
}

# Code for what is proportional to each row's sample: its exposure, its `n_eff` or 1 / `D`.
size_code <- function(fit) {
  spec <- first_spec(fit)
  if (spec$response$family == "poisson") {
    offsets <- offsets_of(split_sum(spec$formula[[3]], environment(spec$formula))$fixed)
    return(if (length(offsets) > 0) call("exp", add_up(lapply(offsets, `[[`, 2))))
  }
  written <- function(name) parsed_code(origin_of(fit)$call$arguments[[name]])
  D <- if (has_estimates(spec)) parsed_code(spec$sampling$code)
  stated <- rlang::new_quosure(written("D"))
  if (is_estimated(stated)) {
    D <- rlang::get_expr(estimated_arguments(stated)[["variance"]])
  }
  if (is.null(D)) written("n_eff") else call("/", 1, D)
}

# If that code is an expression such as n / deff, one of its columns is rescaled to reduce it.
with_reduced_size <- function(columns, sample, split) {
  if (is.null(sample$size_code) || has_reduced_size(columns, sample, split)) {
    return(columns)
  }
  used <- Filter(
    is.numeric,
    lapply(columns[names(columns) %in% all.vars(sample$size_code)], plain_column)
  )
  # A column of whole numbers may serve as a count too, so it is tried last.
  is_whole <- vapply(used, function(values) all(values == round(values), na.rm = TRUE), TRUE)
  shares <- kept_shares(split)
  for (name in names(used)[order(is_whole)]) {
    for (power in c(1, -1, -1 / 2)) {
      tried <- replace(columns, name, list(used[[name]] * shares^power))
      if (has_reduced_size(tried, sample, split)) {
        return(tried)
      }
    }
  }
  columns
}

# The share of each row's sample that a split keeps.
kept_shares <- function(split) {
  shares <- 1 / variance_ratios(split)
  replace(shares, !is.finite(shares), 1)
}

has_reduced_size <- function(columns, sample, split) {
  before <- values_in(sample$table$raw, sample$size_code, sample)
  after <- values_in(columns, sample$size_code, sample)
  if (!is.numeric(before) || !is.numeric(after) || length(before) != length(sample$row)) {
    return(FALSE)
  }
  rows <- which(!is.na(sample$y) & is.finite(before))
  same_values(after[rows], (before * kept_shares(split))[rows])
}

# The values of some code in the sample's table, when that has these `columns`.
values_in <- function(columns, code, sample) {
  table <- sample$table
  table[c("raw", "columns")] <- list(columns, lapply(columns, plain_column))
  if (!is.null(code)) try_values(code, table, environment(sample$formula))
}

# A function must not see the whole sample's responses. So they must be in columns that are reduced.
check_reducible <- function(sample, name) {
  if (sample$form == "units") {
    return(invisible())
  }
  refuse <- function(hint) {
    stop_pbsae(
      "validation",
      "The function {.val {name}} cannot be given a reduced table.",
      i = hint
    )
  }
  if (sample$lacks_design) {
    refuse("Give the first fit's survey design as {.arg data}.")
  }
  split <- with_seed(1, split_sample(sample, fold_count))[[1]]
  columns <- reduced_columns(sample, split)
  values <- values_in(columns, sample$formula[[2]], sample)
  rows <- which(split$base > 0 & !is.na(split$y))
  is_right <- function(wanted) same_values(as.matrix(values)[rows, 1], wanted[rows])
  if (is.null(values) || !(is_right(split$y) || is_right(split$y / split$base))) {
    refuse(
      "The first fit's response must be a column of its data, or be made of columns of counts."
    )
  }
  if (is.null(sample$size_code) || has_reduced_size(columns, sample, split)) {
    return(invisible())
  }
  if (isFALSE(sample$is_binomial)) {
    refuse("The first fit's exposure must be a column of its data, or a product of its columns.")
  }
  # Code that names anything else may be a column under another name, as in table$v.
  used <- all.vars(sample$size_code)
  warn_if(
    length(used) > 0 && all(used %in% names(columns)),
    "validation",
    "The first fit's {.arg D} or {.arg n_eff} cannot be changed in the table that {.val {name}} \\
    is given, so the function takes each split to be as precise as the whole sample.",
    i = "Store it as a column of the data."
  )
}
