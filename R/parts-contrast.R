# Contrasts between the categories of a multinomial response.

# Whether a contrast's weights fall on several categories, and not on the areas of each alike.
compares_categories <- function(contrast, targets) {
  if (is.null(targets$categories) || identical(contrast, "pairwise")) {
    return(FALSE)
  }
  if (inherits(contrast, "formula")) {
    return(identical(contrast[[3]], quote(category)))
  }
  names <- if (is.null(dim(contrast))) names(contrast) else rownames(as.matrix(contrast))
  if (is.null(names)) {
    NROW(contrast) == target_count(targets)
  } else {
    any(names %in% id_labels(targets$ids))
  }
}

# As with_contrast(), with the category as one more identifier.
across_categories <- function(targets, contrast, named) {
  categories <- targets$categories
  ids <- targets$ids
  targets$categories <- NULL
  targets$ids$category <- ordered(ids$category, categories)
  targets <- with_contrast(targets, contrast, named)
  targets$ids$category <- if (!is.null(targets$ids[["category"]])) {
    as.character(targets$ids$category)
  }
  targets$signal_ids <- ids
  targets$categories <- categories
  targets
}

# Whether the targets are a contrast between categories.
is_across_categories <- function(targets) {
  !is.null(targets$categories) &&
    !is.null(targets$contrast) &&
    names(rev(targets$ids))[1] != "category"
}
