# One call's link to the Rust engine. Its handles last only as long as the call.

new_engine <- function(threads, frame = parent.frame()) {
  engine <- new.env(parent = emptyenv())
  engine$threads <- resolve_threads(threads)
  engine$memory_limit <- memory_limit()
  close <- function() release(engine, c("handle", "design", "estimates"))
  do.call(on.exit, list(as.call(list(close)), add = TRUE), envir = frame)
  engine
}

release <- function(engine, names) {
  for (name in intersect(names, names(engine))) {
    handle_release(engine[[name]])
    rm(list = name, envir = engine)
  }
}

# Gives the engine `spec` and its `targets`, unless it has them. With no `targets`, any will do.
load_engine <- function(engine, spec, targets = NULL) {
  spec$random <- targets$random %||% spec$random
  sent <- c("rows", "census")
  has_targets <- is.null(targets) || identical(targets[sent], engine$targets[sent])
  if (is.null(engine$handle) || !has_targets || !identical(spec, engine$spec)) {
    release(engine, "handle")
    engine$spec <- spec
    engine$targets <- targets
    engine$is_small <- is_small(spec, targets$rows)
    model <- if (is.null(targets$census$held)) {
      engine_model(c(spec, held = engine$design), targets)
    } else {
      list(held = targets$census$held, sums = engine_sums(spec, targets))
    }
    engine$handle <- run_task(engine, if (is.null(targets$census)) "load" else "load_census", model)
  }
}

# A census's transform, fit and indicators all have the same design, so it is sent once.
hold_design <- function(engine, spec) {
  engine$design <- engine$design %||% run_task(engine, "design", linear_design(spec, NULL), 1)
}

# Whether a fit and its analytic intervals take a millisecond or so, too little to interrupt.
is_small <- function(spec, rows) {
  spec$fay_herriot &&
    is.null(spec$sampling$estimated) &&
    is.null(c(rows$sums, rows$contrast)) &&
    (nrow(spec$x) + length(rows$offset)) * (ncol(spec$x) + 2)^2 < 1e6
}

# For a decision that is the engine's, and takes it no time.
ask_engine <- function(question, arguments) {
  outcome <- engine_answer(question, arguments)
  outcome$value %||% raise_failure(outcome)
}

task_labels <- c(
  smooth = "Smoothing the variances",
  design = "Preparing the model",
  transformation = "Estimating the transform",
  bounded = "Estimating the indicators",
  estimates = "Estimating the indicators",
  load = "Preparing the model",
  load_census = "Preparing the census",
  fit = "Fitting",
  refit = "Refitting replicates",
  coverage = "Simulating surveys",
  simulate = "Simulating"
)

is_quick <- function(engine, task, arguments) {
  isTRUE(engine$is_small) && task %in% c("load", "fit", "intervals") && is.null(arguments$records)
}

# Runs a task while R stays free to draw a progress bar and to take an interrupt.
run_task <- function(engine, task, arguments, threads = engine$threads) {
  arguments <- c(arguments, list(handle = engine$handle))
  if (is_quick(engine, task, arguments)) {
    # To start a thread would take longer than the task.
    threads <- 0
  }
  job <- NULL
  on.exit(if (typeof(job) == "externalptr") job_stop(job))
  job <- job_start(task, arguments, threads, engine$memory_limit)
  if (is.list(job)) {
    raise_failure(job, engine)
  }
  outcome <- job_wait(job, 0.1)
  if (is.numeric(outcome)) {
    label <- if (task %in% names(task_labels)) task_labels[[task]] else "Summarising replicates"
    on_wait <- current_job$on_wait
    bar <- if (is.null(on_wait)) cli::cli_progress_bar(label, total = 1000, auto_terminate = FALSE)
    while (is.numeric(outcome)) {
      if (is.null(bar)) {
        on_wait()
      } else {
        cli::cli_progress_update(id = bar, set = floor(1000 * outcome))
      }
      # R looks for an interrupt when it sleeps.
      Sys.sleep(0)
      stop_if_ended(engine$stop_file)
      outcome <- job_wait(job, 0.1)
    }
    if (!is.null(bar)) {
      cli::cli_progress_done(bar)
    }
  }
  outcome$value %||% raise_failure(outcome, engine)
}

memory_uses <- c(
  model = "The model's matrices",
  factor = "The factor of the model's equations",
  targets = "The targets",
  replicates = "The replicates",
  draws = "The draws",
  calibration = "Calibration",
  results = "The results",
  threads = "The threads"
)

raise_failure <- function(failure, engine) {
  switch(
    failure$failure,
    too_large = refuse_size(failure$bytes, memory_uses[[failure$what]]),
    no_memory = stop_pbsae(
      "too_large",
      "{memory_uses[[failure$what]]} would take {format_bytes(failure$bytes)} of memory.",
      x = "The system refused that much."
    ),
    unidentifiable = stop_pbsae(
      "unidentifiable",
      "The variance of the term {.code {all_terms(engine$spec)[[failure$term]]$label}} cannot be \\
      estimated.",
      i = "The fixed effects absorb the term, or its own columns are collinear."
    ),
    not_converged = stop_pbsae(
      "convergence",
      "The variance parameters could not be estimated.",
      i = "Check that the response varies within groups, and that no value is out of scale."
    ),
    overflow = refuse_overflow(),
    separated = refuse_separation(engine$spec),
    nothing_to_adjust = ,
    out_of_reach = refuse_benchmark(failure, engine$targets),
    no_calibration = refuse_feature("calibrate", "the `\"mspe\"` interval of a count model"),
    needs_one_ratio = stop_pbsae(
      "unsupported",
      "{.code calibrate = 2} needs a model with one variance parameter.",
      i = "An estimated residual variance does not count, unless {.arg floor} is positive."
    ),
    replicates = refuse_failures(failure$failed, failure$count, "replicates"),
    stop_pbsae("internal", "The engine failed: {failure$text}.", i = "This is a bug in pbsae.")
  )
}

refuse_failures <- function(failed, count, what) {
  stop_pbsae(
    "convergence",
    "{failed} of {count} {what} could not be refitted, too many to leave out.",
    i = "The model may be too rich for these data."
  )
}

report_failures <- function(failed, count, what) {
  text <- "{failed} of {count} {what} could not be refitted, and are left out."
  if (failed > 0 && ask_engine("too_many_failures", list(failed = failed, count = count))) {
    refuse_failures(failed, count, what)
  } else if (failed > 0.01 * count) {
    warn_pbsae("replicates", text)
  } else if (failed > 0) {
    inform_pbsae("replicates", text)
  }
}

check_finite <- function(...) {
  if (!all(vapply(list(...), function(values) all(is.finite(values)), TRUE))) {
    refuse_overflow()
  }
}

refuse_overflow <- function() {
  stop_pbsae(
    "numerical",
    "The results are too large or too ill-conditioned to compute.",
    i = "Check the scales of the response, the covariates and {.arg D}."
  )
}
