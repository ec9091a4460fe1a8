# The dots are the lines of the message, with cli's bullets as their names.
stop_pbsae <- function(kind, ..., parent = NULL, envir = parent.frame()) {
  cli::cli_abort(
    # cli joins continued lines only for conditionMessage(), and programs read `$message` too.
    gsub("\\\\\n\\s*", "", c(...)),
    class = c(paste0("pbsae_error_", kind), "pbsae_error"),
    parent = parent,
    call = user_frame(),
    .envir = envir
  )
}

warn_pbsae <- function(kind, ..., envir = parent.frame()) {
  cli::cli_warn(
    c(...),
    class = c(paste0("pbsae_warning_", kind), "pbsae_warning"),
    call = user_frame(),
    # By this, several responses' warnings are known to be the same one.
    template = ..1[1],
    .envir = envir
  )
}

# Returns whether it warned. The message is made only if it does.
warn_if <- function(condition, kind, ..., envir = parent.frame()) {
  if (condition) {
    warn_pbsae(kind, ..., envir = envir)
  }
  condition
}

inform_pbsae <- function(kind, ..., envir = parent.frame()) {
  classes <- c(paste0("pbsae_message_", kind), "pbsae_message")
  cli::cli_inform(c(...), class = classes, template = ..1[1], .envir = envir)
}

# For a message that clean data may get. cli takes longer to lay one out than many calls do.
inform_plainly <- function(kind, text) {
  message <- simpleMessage(paste0(strwrap(text, getOption("width")), "\n", collapse = ""))
  class(message) <- c(paste0("pbsae_message_", kind), "pbsae_message", class(message))
  message(message)
}

# The outermost of this package's functions among the callers: the one that the user called.
user_frame <- function() {
  parents <- sys.parents()
  frame <- found <- sys.nframe()
  while (frame > 0) {
    if (identical(environment(sys.function(frame)), topenv())) {
      found <- frame
    }
    frame <- if (parents[frame] < frame) parents[frame] else 0
  }
  sys.frame(found)
}

# Evaluates the user's code, and gives its errors this package's class.
blaming <- function(code, kind, message, envir = parent.frame()) {
  value <- tryCatch(list(code), error = identity)
  if (inherits(value, "error")) {
    stop_pbsae(kind, message, parent = value, envir = envir)
  }
  value[[1]]
}

# Up to five values, and a count of the rest.
some <- function(values, quote = "\"") {
  shown <- encodeString(as.character(utils::head(values, 5)), quote = quote)
  rest <- length(values) - length(shown)
  paste0(paste(shown, collapse = ", "), if (rest > 0) paste(" and", rest, "more"))
}

# Names the rows where `bad` holds, as 'areas "a", "b"' or "rows 3, 8".
# `places` has the rows' numbers, and their areas if they have any.
name_rows <- function(places, bad) {
  by_area <- !is.null(places$area)
  values <- if (by_area) unique(id_text(places$area[bad])) else places$row[bad]
  noun <- paste0(if (by_area) "area" else "row", if (length(values) > 1) "s")
  paste(noun, some(values, if (by_area) "\"" else ""))
}

# Stops if `bad` holds in any row. `problem` ends the sentence that begins with `what`.
refuse_rows <- function(bad, places, what, problem, hint = NULL) {
  bad <- which(bad)
  if (length(bad) > 0) {
    stop_pbsae("data", "{what} {problem} in {name_rows(places, bad)}.", hints(hint))
  }
}

hints <- function(text) {
  stats::setNames(as.character(text), rep("i", length(text)))
}

backtick <- function(text) {
  paste0("`", text, "`")
}

# Base R has this from 4.4.
`%||%` <- function(x, y) {
  if (is.null(x)) y else x
}
