# What several responses' calls said, with each warning and message once.

# A backtrace would hold the data, and a worker would send them back.
bare_condition <- function(condition) {
  text <- sub("\n$", "", conditionMessage(condition))
  list(class = class(condition), text = text, template = condition[["template"]] %||% text)
}

# Gives what the `outcomes` said, and returns the reasons of those that failed.
report_outcomes <- function(outcomes) {
  said <- lapply(outcomes, `[[`, "said")
  responses <- rep(names(said), lengths(said))
  said <- do.call(c, unname(said))
  kinds <- vapply(said, function(own) paste(own$class[1], own$template), "")
  for (same in split(seq_along(said), in_order_seen(kinds))) {
    signal_once(said[same], responses[same])
  }
  errors <- Filter(Negate(is.null), lapply(outcomes, `[[`, "error"))
  reasons <- vapply(errors, `[[`, "", "text")
  if (length(errors) == length(outcomes)) {
    rlang::abort(
      joined_texts(reasons, names(errors)),
      class = union(own_classes(errors[[1]]), "pbsae_error"),
      responses = names(errors),
      call = user_frame()
    )
  } else if (length(errors) > 0) {
    heading <- "{.var {names(errors)}} could not be fitted, and {?is/are} left out."
    rlang::warn(
      paste0(cli::format_warning(heading), "\n", joined_texts(reasons, names(errors))),
      class = c("pbsae_warning_failed", "pbsae_warning"),
      responses = names(errors),
      call = user_frame()
    )
  }
  reasons
}

own_classes <- function(condition) {
  condition$class[!grepl("^(rlang_|simple|(error|warning|message|condition)$)", condition$class)]
}

signal_once <- function(conditions, responses) {
  signal <- if ("warning" %in% conditions[[1]]$class) rlang::warn else rlang::inform
  signal(
    joined_texts(vapply(conditions, `[[`, "", "text"), responses),
    class = own_classes(conditions[[1]]),
    responses = unique(responses),
    call = user_frame()
  )
}

# Each distinct text under the names of its responses. Hints that they all end in are given once.
joined_texts <- function(texts, responses) {
  whose <- split(responses, in_order_seen(texts))
  # A bullet is one character and a space, perhaps in colour.
  bullet <- "\n(?=(\033\\[[0-9;]*m)*[^\\s\033](\033\\[[0-9;]*m)* )"
  parts <- strsplit(names(whose), bullet, perl = TRUE)
  common <- Reduce(intersect, lapply(parts, `[`, -1))
  is_hint <- grepl("^(i|\u2139) ", cli::ansi_strip(common))
  common <- if (length(parts) > 1) common[is_hint]
  own <- Map(
    function(names, lines) {
      c(paste0("For ", toString(backtick(unique(names))), ":"), lines[!lines %in% common])
    },
    whose,
    parts
  )
  paste(c(unlist(own), common), collapse = "\n")
}
