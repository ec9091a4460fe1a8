# A job is one response's call, or one refit of a validation. Jobs run here under one progress
# bar, or on future's workers.

new_job <- function(verb, source, arguments) {
  list(verb = verb, source = source, arguments = arguments)
}

new_jobs <- function(verb, responses, arguments) {
  own <- share_arguments(arguments, responses)
  Map(function(response, own) new_job(verb, response$source, own), responses, own)
}

# While a job runs, the engine calls `on_wait` in place of drawing a bar of its own.
current_job <- new.env(parent = emptyenv())

# The job's `value` or its `error`, and the warnings and messages that were `said` on the way.
run_job <- function(job, on_wait) {
  before <- current_job$on_wait
  current_job$on_wait <- on_wait
  old <- options(cli.progress_show_after = Inf)
  on.exit({
    current_job$on_wait <- before
    options(old)
  })
  said <- list()
  keep <- function(restart) {
    function(condition) {
      # cli draws the bar by messages.
      if (!inherits(condition, "cliMessage")) {
        said[[length(said) + 1]] <<- bare_condition(condition)
        tryInvokeRestart(restart)
      }
    }
  }
  outcome <- tryCatch(
    list(
      value = withCallingHandlers(
        call_verb(job),
        warning = keep("muffleWarning"),
        message = keep("muffleMessage")
      )
    ),
    error = function(error) list(error = bare_condition(error))
  )
  c(outcome, list(said = said))
}

# The call has names, not values, so that no message or backtrace holds the data.
call_verb <- function(job) {
  codes <- Map(
    function(value, name) if (rlang::is_quosure(value)) value else as.name(name),
    job$arguments,
    sprintf("argument_%d", seq_along(job$arguments))
  )
  values <- stats::setNames(job$arguments, sprintf("argument_%d", seq_along(codes)))
  frame <- list2env(c(values, list(model = job$source)), parent = topenv())
  eval(as.call(c(as.name(job$verb), quote(model), codes)), frame)
}

run_jobs <- function(jobs, label = "Responses") {
  bar <- cli::cli_progress_bar(label, total = length(jobs), auto_terminate = FALSE)
  outcomes <- jobs
  for (at in seq_along(jobs)) {
    show <- function() {
      cli::cli_progress_update(id = bar, set = at - 1, status = escape(names(jobs)[at]))
    }
    show()
    outcomes[[at]] <- run_job(jobs[[at]], show)
  }
  cli::cli_progress_done(bar)
  outcomes
}

run_jobs_on_workers <- function(jobs, label = "Responses") {
  settings <- options()
  shared <- list(
    work = work_on_job,
    options = settings[grepl("^(survey|pbsae|cli)\\.|^(contrasts|width)$", names(settings))]
  )
  needs <- lapply(jobs, session_needs)
  stats::setNames(run_pieces(shared, jobs, label, needs), names(jobs))
}

# Formulas and functions take their own environments to a worker, but not the session's variables
# and packages.
session_needs <- function(job) {
  parts <- c(list(job$source), job$arguments, as.list(job$arguments[["indicator"]]))
  found <- lapply(parts, function(part) {
    if (is.function(part)) {
      future::getGlobalsAndPackages(quote(part), environment(), maxSize = Inf)
    } else if (inherits(part, "formula")) {
      names <- lapply(unique(all.names(part)), as.name)
      code <- as.call(c(quote(list), names))
      future::getGlobalsAndPackages(code, environment(part), maxSize = Inf)
    }
  })
  names <- unique(unlist(lapply(found, function(own) names(own$globals))))
  list(
    globals = mget(intersect(as.character(names), names(globalenv())), globalenv()),
    packages = unique(unlist(lapply(found, `[[`, "packages")))
  )
}

work_on_job <- function(shared, job) {
  old <- options(replace(shared$options, "pbsae.threads", worker_threads()))
  on.exit(options(old))
  run_job(job, function() stop_if_ended(shared$stop_file))
}
