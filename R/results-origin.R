# A fit, a bootstrap and a result each remember their `origin`: a list of text and numbers, which is
# a field of a model and an attribute of a result. Objects of earlier versions have none.
#
# * `call`: see results-call.R.
# * `version`: pbsae's, for each version that took part.
# * `warnings`: their texts, named by class. With `is_partial`, those of an earlier step are
#   unknown.
# * `dropped`: the messages about rows or responses that were left out.
# * `design`: the counts of a survey design. `seed` and `B`, if there were replicates.
# * A result also has `model` and `targets` (results-facts.R), and a checksum for each of its
#   `rows`. That of several responses has only its `call`, and the origin of `each` response.

# Set by .onLoad().
loaded <- new.env(parent = emptyenv())

origin_of <- function(object) {
  if (is.data.frame(object)) {
    attr(object, "origin", exact = TRUE)
  } else if (inherits(object, c("pb_fit", "pb_parts", "pb_boot"))) {
    object[["origin"]]
  }
}

with_origin <- function(object, origin) {
  origin <- origin[lengths(origin) > 0]
  if (!is.null(origin)) {
    class(origin) <- "pb_origin"
  }
  if (is.data.frame(object)) {
    attr(object, "origin") <- origin
  } else {
    object[["origin"]] <- origin
  }
  object
}

origins_by_response <- function(origin) {
  origin[["each"]] %||% list(origin)
}

is_partial <- function(origin) {
  any(vapply(origins_by_response(origin), function(own) isTRUE(own$is_partial), TRUE))
}

# Evaluates the `code` of the calling verb, which makes its `request`, and gives the value its
# origin.
remembering <- function(verb, code) {
  frame <- parent.frame()
  heard <- with_warnings(code)
  value <- heard$value
  request <- frame$request
  source <- request$formula
  earlier <- origin_of(source)
  own <- if (is.data.frame(value)) unclass(origin_of(value))
  if (verb == "pb_boot") {
    own <- list(seed = value$seed, B = value$B)
    # The bootstrap may have fitted it again.
    value$fit$origin <- NULL
  }
  # New targets give this warning again, if it still holds.
  is_outdated <- names(earlier$warnings) == "pbsae_warning_finite" & "pop_size" %in% request$given
  settled <- settled_codes(verb, request, value, own)
  known <- list(
    call = recorded_call(verb, frame, mget(request$given, request), earlier, settled),
    version = c(earlier$version[earlier$version != loaded$version], loaded$version),
    warnings = joined_warnings(earlier$warnings[!is_outdated], heard$warnings),
    dropped = unique(c(earlier$dropped, heard$dropped)),
    is_partial = if (is.null(earlier) && is_own_model(source)) TRUE else earlier$is_partial,
    design = if (is_design(request$data)) design_facts(request$data) else earlier$design
  )
  with_origin(value, c(known, own))
}

is_own_model <- function(source) {
  inherits(source, c("pb_fit", "pb_parts", "pb_boot", "pb_responses"))
}

# The responses' own calls were made by pbsae, so each is given the user's `call` in their place.
# `warnings` are those that no response gave alone.
with_joint_origin <- function(result, values, call, warnings) {
  each <- lapply(values, function(value) {
    origin <- unclass(origin_of(value))
    origin$warnings <- joined_warnings(origin$warnings, warnings)
    origin[names(origin) != "call"]
  })
  if (is.data.frame(result)) {
    return(with_origin(result, list(call = call, each = each)))
  }
  for (name in names(result)) {
    own <- c(call, list(responses = names(result), taken = name))
    result[[name]] <- with_origin(result[[name]], c(list(call = own), each[[name]]))
  }
  result
}

# The `value` of some code, with the `warnings` that it gave and what it says it `dropped`. They
# still reach the user's handlers.
with_warnings <- function(code, keeps = function(warning) TRUE) {
  warnings <- dropped <- NULL
  value <- withCallingHandlers(
    code,
    warning = function(warning) {
      if (keeps(warning)) {
        warnings <<- c(warnings, stats::setNames(plain_message(warning), class(warning)[1]))
      }
    },
    pbsae_message_dropped = function(message) dropped <<- c(dropped, plain_message(message))
  )
  list(value = value, warnings = warnings, dropped = dropped)
}

# Without the colours, bullets and line breaks, which depend on the console.
plain_message <- function(condition) {
  text <- cli::ansi_strip(enc2utf8(conditionMessage(condition)))
  bullet <- "(^|\n)(i|x|!|\\*|\u2139|\u2716|\u2022) "
  trimws(gsub("\\s+", " ", gsub(bullet, " ", text)))
}

joined_warnings <- function(first, second) {
  all <- c(first, second)
  if (length(all) > 0) all[!duplicated(all)]
}

result_numbers <- c("direct", "estimate", "se", "lower", "upper", "direct_se")

# Attributes outlive rbind() and mutate(), so an origin is believed only for the rows that it knows.
# A row's checksum has 31 bits, from the last digits and the exponent of a weighted sum of its
# numbers.
row_checksums <- function(columns) {
  total <- 0
  for (at in seq_along(result_numbers)) {
    values <- .subset2(columns, result_numbers[at])
    values[!is.finite(values)] <- 0
    total <- total + values * sqrt(at + 1)
  }
  power <- floor(log2(abs(total) + .Machine$double.xmin))
  as.integer((floor(total / 2^power * 2^48) + power) %% 2^31)
}

has_result_numbers <- function(x) {
  all(vapply(result_numbers, function(name) is.numeric(.subset2(x, name)), TRUE))
}

# Whether the rows of `x` are "all" those of its origin or "some" of them, or include "other" ones.
# With no origin, that is "unknown".
rows_status <- function(x) {
  if (is.null(origin_of(x))) {
    return("unknown")
  }
  known <- unlist(lapply(origins_by_response(origin_of(x)), `[[`, "rows"), use.names = FALSE)
  rows <- row_checksums(x)
  if (!all(rows %in% known)) {
    "other"
  } else if (identical(sort(rows), sort(known))) {
    "all"
  } else {
    "some"
  }
}

# The origin, if it is that of every row.
trusted_origin <- function(x) {
  if (rows_status(x) %in% c("all", "some")) origin_of(x)
}

# Equal numbers are equal, however they were asked for. The methods for the origin itself serve
# tables that have lost their class, as by as.list().

#' @method all.equal pb_origin
#' @export
all.equal.pb_origin <- function(target, current, ...) {
  TRUE
}

#' @exportS3Method waldo::compare_proxy
compare_proxy.pb_origin <- function(x, path) {
  list(object = "origin", path = path)
}

#' @method all.equal pb_intervals
#' @export
all.equal.pb_intervals <- function(target, current, ...) {
  if (is.null(origin_of(target)) && is.null(origin_of(current))) {
    return(NextMethod())
  }
  all.equal(without_origin(target), without_origin(current), ...)
}

#' @method all.equal pb_fit
#' @export
all.equal.pb_fit <- all.equal.pb_intervals

#' @method all.equal pb_parts
#' @export
all.equal.pb_parts <- all.equal.pb_intervals

#' @method all.equal pb_boot
#' @export
all.equal.pb_boot <- all.equal.pb_intervals

#' @exportS3Method waldo::compare_proxy
compare_proxy.pb_intervals <- function(x, path) {
  list(object = without_origin(x), path = path)
}

#' @exportS3Method waldo::compare_proxy
compare_proxy.pb_fit <- compare_proxy.pb_intervals

#' @exportS3Method waldo::compare_proxy
compare_proxy.pb_parts <- compare_proxy.pb_intervals

#' @exportS3Method waldo::compare_proxy
compare_proxy.pb_boot <- compare_proxy.pb_intervals

without_origin <- function(object) {
  if (is.null(origin_of(object))) object else with_origin(object, NULL)
}
