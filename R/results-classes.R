# Results have a class of their own before "tbl_df" or "sf". This keeps them working with code that
# looks only at the first class: S4 generics, as in sp, terra and DBI, and vctrs.

.onLoad <- function(libname, pkgname) {
  register_kinds()
  loaded$version <- getNamespaceVersion(pkgname)[[1]]
  for (class in c("pb_intervals", "pb_coverage", "pb_ranks", "pb_tests")) {
    register_s4_class(class, "tbl_df", "tibble")
  }
  register_s4_class("pb_map", "sf", "sf")
  when_loaded("ggplot2", share_autoplot)
}

when_loaded <- function(package, action) {
  if (isNamespaceLoaded(package)) action() else setHook(packageEvent(package, "onLoad"), action)
}

# The parent is known only once its package is loaded, and by then our namespace may be sealed.
register_s4_class <- function(class, parent, package) {
  force(class)
  register <- function(...) {
    methods::setOldClass(c(class, parent), where = list2env(list(.packageName = "pbsae")))
  }
  when_loaded(package, register)
}

without_map_class <- function(x) {
  class(x) <- setdiff(class(x), "pb_map")
  x
}

# A part of a result carries only what is known of its own rows, so equal parts compare as equal.
#' @export
`[.pb_intervals` <- function(x, ...) {
  part <- NextMethod()
  if (is.data.frame(part)) {
    attr(part, "contrasts") <- if ("contrast" %in% names(part)) attr(part, "contrasts")
    attr(part, "origin") <- if (has_result_numbers(part)) attr(part, "origin")
  }
  part
}

# A plain table has no origin.
#' @method as.data.frame pb_intervals
#' @export
as.data.frame.pb_intervals <- function(x, ...) {
  without_origin(NextMethod())
}

#' @exportS3Method tibble::as_tibble
as_tibble.pb_intervals <- function(x, ...) {
  without_origin(NextMethod())
}

# sf puts its own class first in any subset, but some of a map's rows are still a map.
#' @export
`[.pb_map` <- function(x, ...) {
  part <- NextMethod()
  if (inherits(part, "sf") && identical(names(part), names(x))) {
    class(part) <- union("pb_map", class(part))
  }
  part
}

#' @exportS3Method vctrs::vec_ptype2
vec_ptype2.pb_map.pb_map <- function(x, y, ...) {
  vctrs::vec_ptype2(without_map_class(x), without_map_class(y), ...)
}

# merge() and drop_na() would give a plain table, which has no plot.
with_class_of <- function(result, table) {
  classes <- intersect(class(result), c("pb_intervals", "pb_ranks", "pb_tests"))
  class(table) <- union(c(intersect(class(table), "sf"), classes), class(table))
  with_origin(table, origin_of(result))
}

#' @export
merge.pb_intervals <- function(x, y, ...) {
  with_class_of(x, NextMethod())
}

#' @export
merge.pb_map <- function(x, y, ...) {
  with_origin(NextMethod(), origin_of(x))
}

#' @export
merge.pb_ranks <- merge.pb_intervals

#' @export
merge.pb_tests <- merge.pb_intervals

#' @exportS3Method tidyr::drop_na
drop_na.pb_intervals <- function(data, ...) {
  with_class_of(data, NextMethod())
}

#' @exportS3Method tidyr::drop_na
drop_na.pb_ranks <- drop_na.pb_intervals

#' @exportS3Method tidyr::drop_na
drop_na.pb_tests <- drop_na.pb_intervals
