target_hint <- paste(
  "Use {.code target = \"fixed\"} for the population's line, or {.code target = \"observation\"}",
  "for a new response."
)

# Other packages' arguments, and what stands for them here.
foreign_arguments <- c(
  vardir = "Give the sampling variances as {.arg D}.",
  re.form = target_hint,
  interval = target_hint,
  include.resid.var = target_hint,
  allow.new.levels = "New groups in {.arg newdata} are always predicted."
)

check_dots <- function(...) {
  if (...length() == 0) {
    return(invisible())
  }
  given <- ...names()
  foreign <- intersect(given, names(foreign_arguments))
  if (length(foreign) > 0) {
    stop_pbsae(
      "argument",
      "There is no argument {.arg {foreign[1]}}.",
      i = foreign_arguments[[foreign[1]]]
    )
  }
  if (is.null(given) || !all(nzchar(given))) {
    stop_pbsae("argument", "An argument has no name. Later arguments must be given by name.")
  }
  known <- setdiff(names(formals(sys.function(sys.parent()))), "...")
  distance <- c(utils::adist(given[1], known, ignore.case = TRUE), Inf)
  nearest <- known[which.min(distance)]
  stop_pbsae(
    "argument",
    "There is no argument {.arg {given[1]}}.",
    i = if (min(distance) <= min(3, nchar(given[1]) / 2)) "Did you mean {.arg {nearest}}?"
  )
}

refuse_argument <- function(name, value, wanted, hint = NULL) {
  shown <- if (is.atomic(value) && length(value) <= 3) some(deparse(value), "") else class(value)[1]
  stop_pbsae(
    "argument",
    "{.arg {name}} must be {wanted}.",
    x = paste0("It is ", escape(shown), "."),
    i = hint
  )
}

escape <- function(text) {
  gsub("([{}])", "\\1\\1", text)
}

is_number <- function(value) {
  is.numeric(value) && length(value) == 1 && is.finite(value)
}

check_choice <- function(value, choices, name) {
  if (!rlang::is_string(value) || !value %in% choices) {
    is_target <- name == "type" &&
      is.character(value) &&
      isTRUE(value %in% c("prediction", "confidence", "observation", "fixed"))
    wanted <- paste("one of", toString(encodeString(choices, quote = "\"")))
    refuse_argument(name, value, wanted, if (is_target) target_hint)
  }
  value
}

check_flag <- function(value, name) {
  if (!rlang::is_bool(value)) {
    refuse_argument(name, value, "TRUE or FALSE")
  }
  value
}

check_whole <- function(value, name, least, most = .Machine$integer.max) {
  if (!is_number(value) || value != round(value) || value < least || value > most) {
    limits <- format(c(least, most), big.mark = ",", scientific = FALSE, trim = TRUE)
    refuse_argument(name, value, paste("a whole number from", limits[1], "to", limits[2]))
  }
  as.numeric(value)
}

check_share <- function(value, name, example) {
  if (!is_number(value) || value < 1e-10 || value > 1 - 1e-10) {
    refuse_argument(name, value, paste("a number between 0 and 1, such as", example))
  }
  as.numeric(value)
}

check_floor <- function(floor) {
  if (!is_number(floor) || floor < 0) {
    refuse_argument("floor", floor, "NULL or a single variance, 0 or more")
  }
  as.numeric(floor)
}

check_replicate_count <- function(B) {
  if (!is.character(B)) {
    return(check_whole(B, "B", 2))
  }
  if (!identical(B, "auto")) {
    refuse_argument("B", B, "a whole number or \"auto\"")
  }
  B
}

# Returns the function, however it was named.
check_na_action <- function(action) {
  for (name in c("na.fail", "na.omit", "na.exclude")) {
    known <- getExportedValue("stats", name)
    if (identical(action, name) || identical(action, known)) {
      return(known)
    }
  }
  refuse_argument("na.action", action, "na.fail or na.omit")
}

resolve_seed <- function(seed) {
  check_whole(seed %||% sample.int(.Machine$integer.max, 1), "seed", -2^53, 2^53)
}

# Runs `code` with R's generator at this seed, and puts the user's back.
with_seed <- function(seed, code) {
  before <- globalenv()[[".Random.seed"]]
  on.exit(
    if (is.null(before)) {
      rm(".Random.seed", envir = globalenv())
    } else {
      assign(".Random.seed", before, envir = globalenv())
    }
  )
  set.seed(seed %% .Machine$integer.max, "Mersenne-Twister", "Inversion", "Rejection")
  code
}

resolve_threads <- function(threads) {
  checking <- !tolower(Sys.getenv("_R_CHECK_LIMIT_CORES_")) %in% c("", "false") ||
    nzchar(Sys.getenv("_R_CHECK_PACKAGE_NAME_"))
  threads <- threads %||%
    getOption("pbsae.threads") %||%
    min(machine_facts()$cores, if (checking) 2 else 1024)
  check_whole(threads, "threads", 1, 1024)
}

check_installed <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    stop_pbsae("unsupported", "Install the package {.pkg {package}} {purpose}.")
  }
}
