# What a request may cost, checked before any work.

positive_option <- function(name, default) {
  value <- getOption(name, default)
  if (!is.numeric(value) || length(value) != 1 || !isTRUE(value >= 0)) {
    refuse_argument(paste0("options(", name, ")"), value, "a number, 0 or more")
  }
  as.numeric(value)
}

memory_limit <- function() {
  positive_option("pbsae.max_memory", 8e9)
}

format_bytes <- function(bytes) {
  format(structure(bytes, class = "object_size"), units = "auto", standard = "SI")
}

check_memory <- function(bytes, what) {
  if (bytes > memory_limit()) {
    refuse_size(bytes, what)
  }
}

refuse_size <- function(bytes, what) {
  stop_pbsae(
    "too_large",
    "{what} would take {format_bytes(bytes)} of memory.",
    x = "The limit is {format_bytes(memory_limit())}.",
    i = "Ask for less, or raise the limit with {.code options(pbsae.max_memory = )}, in bytes."
  )
}

# The larger of a replicate's record and its draw of each area that is summed.
bytes_per_replicate <- function(spec, targets) {
  indicators <- length(targets$groups$sizes) * length(targets$census$indicators)
  pool <- engine_sums(spec, targets)$pool
  max(
    24 * (1 + length(spec$parameters$name) + indicators),
    if (!is.null(pool)) 8 * (length(pool$starts) + 80)
  )
}

check_replicates <- function(count, bytes) {
  check_memory(bytes * count, paste(format_count(count), "replicates"))
}
