# What to predict. The fields of `targets` are listed in records.R.

make_targets <- function(spec, request = new_request()) {
  base <- if (is.null(request$newdata)) data_rows(spec) else new_rows(spec, request$newdata)
  by <- read_by(request$by, base)
  size <- read_pop_size(request$pop_size, base)
  check_means(spec, by, size)
  is_mean <- !is.null(by) || !is.null(size)
  targets <- if (is_mean) mean_targets(spec, base, by, size) else row_targets(spec, base)
  z <- random_rows(base$random, base$loadings, seq_along(base$offset), for_targets = TRUE)
  targets$rows <- c(list(x = base$x, z = z, offset = base$offset), targets$rows)
  targets$random <- base$random
  targets$newdata <- request$newdata
  targets$row_names <- if (is.null(by)) base$table$row_names
  used <- mget(c("by", "pop_size")[lengths(list(by, size)) > 0], request)
  targets$arguments <- lapply(used, freeze_argument, base$whole %||% base$table)
  if (!is.null(request$newdata)) {
    warn_of_newdata(spec, base, size)
  }
  with_contrast(new_targets(targets), request$contrast, spec)
}

check_means <- function(spec, by, size) {
  if (!is.null(by)) {
    refuse_transformed(spec)
  } else if (!is.null(size) && is_area_level(spec)) {
    stop_pbsae(
      "argument",
      c(
        "In an area-level model, {.arg pop_size} weights the rows within {.arg by}, which \\
        is not given.",
        i = "For one overall mean, use {.code by = 1}."
      )
    )
  }
}

refuse_transformed <- function(spec) {
  if (spec$transform != "none") {
    stop_pbsae(
      "unsupported",
      c(
        "Means and contrasts of areas cannot be computed with \\
        {.code transform = \"{spec$transform}\"}.",
        i = "They are not linear on the model's scale. Fit the model without \\
        {.arg transform} for them."
      )
    )
  }
}

# `sample` is each row's place among the observed rows, if it is one of them.
data_rows <- function(spec) {
  sample <- rep(NA_integer_, length(spec$offset))
  sample[spec$observed] <- seq_along(spec$observed)
  own <- spec[c("table", "places", "ids", "x", "offset", "random")]
  c(
    own,
    list(
      loadings = spec$random,
      sample = sample,
      keys = term_keys(spec),
      kept = seq_along(sample),
      area = if (!is.null(spec$places$area)) list(values = spec$places$area),
      is_data = TRUE
    )
  )
}

term_keys <- function(spec) {
  keys <- do.call(c, lapply(spec$random, function(term) term$keys))
  keys[!duplicated(names(keys))]
}

row_targets <- function(spec, base) {
  sampled <- which(!is.na(base$sample))
  direct <- sparse_rows(
    sampled,
    base$sample[sampled],
    1,
    length(base$sample),
    length(spec$observed)
  )
  list(
    rows = list(direct = direct, direct_offset = spec$offset[spec$observed][base$sample]),
    ids = base$ids,
    geometry = base$table$geometry
  )
}
