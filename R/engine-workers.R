# Spreads work over the workers of a future::plan(). Each piece has random streams of its own,
# so the result is that of a local run.

has_workers <- function() {
  isNamespaceLoaded("future") && !inherits(future::plan(), "sequential")
}

worker_count <- function() {
  min(future::nbrOfWorkers(), 256)
}

# Ranges that cover `from` to `to`: a few for each worker, so that progress shows.
share_out <- function(from, to) {
  ends <- unique(round(seq(from, to, length.out = 4 * worker_count() + 1)))
  Map(function(from, to) list(from = from, to = to), ends[-length(ends)], ends[-1])
}

# The records of a range of replicates, in pieces. The first few are timed here, to see if workers
# would pay.
refit_range <- function(engine, arguments, from, to) {
  here <- function(from, to) {
    if (to > from) list(run_task(engine, "refit", c(arguments, from = from, to = to)))
  }
  if (!has_workers()) {
    return(here(from, to))
  }
  trial <- min(to, from + max(16 * engine$threads, ceiling((to - from) / 50)))
  seconds <- system.time(first <- here(from, trial), gcFirst = FALSE)[["elapsed"]]
  expected <- seconds * (to - trial) / (trial - from)
  engine$spread <- trial < to && expected >= positive_option("pbsae.future_seconds", 5)
  rest <- if (engine$spread) {
    run_on_workers(engine, "refit", arguments, share_out(trial, to))
  } else {
    here(trial, to)
  }
  c(first, rest)
}

# Runs the task once for each of `pieces`, with the engine's model and targets.
run_on_workers <- function(engine, task, arguments, pieces) {
  shared <- list(
    model = if (task != "coverage") {
      engine_model(engine$spec, engine$targets)
    },
    task = task,
    arguments = arguments,
    memory_limit = engine$memory_limit,
    labels = list(random = lapply(all_terms(engine$spec), `[`, "label")),
    work = work_on_task
  )
  run_pieces(shared, pieces, "Running on workers")
}

# shared$work(shared, piece) for each of `pieces`. Each one's `needs` are `globals` and `packages`.
run_pieces <- function(shared, pieces, label, needs = NULL) {
  shared$version <- utils::packageVersion("pbsae")
  shared$stop_file <- tempfile("pbsae-stop-")
  results <- vector("list", length(pieces))
  waiting <- seq_along(pieces)
  running <- list()
  on.exit(cancel_pieces(running, shared$stop_file))
  bar <- cli::cli_progress_bar(label, total = length(pieces), auto_terminate = FALSE)
  while (length(waiting) + length(running) > 0) {
    if (length(waiting) > 0 && length(running) < worker_count()) {
      running[[as.character(waiting[1])]] <- from_workers(launch_piece(
        shared,
        pieces[[waiting[1]]],
        needs[[waiting[1]]]
      ))
      waiting <- waiting[-1]
    } else {
      Sys.sleep(0.02)
    }
    for (id in names(Filter(function(future) from_workers(future::resolved(future)), running))) {
      results[[as.integer(id)]] <- from_workers(future::value(running[[id]]))
      running[[id]] <- NULL
    }
    cli::cli_progress_update(id = bar, set = length(pieces) - length(waiting) - length(running))
  }
  cli::cli_progress_done(bar)
  results
}

# After an interrupt or an error. Workers that share this machine's files see `stop_file`; the
# others can be reached only by future 1.58 and later.
cancel_pieces <- function(futures, stop_file) {
  if (length(futures) > 0) {
    file.create(stop_file)
    cancel <- get0("cancel", asNamespace("future"), inherits = FALSE)
    for (future in if (!is.null(cancel)) futures) {
      # Unless it is collected now, future warns of it at the user's next one.
      try(suppressWarnings(future::resolve(cancel(future), result = TRUE)), silent = TRUE)
    }
  }
}

stop_if_ended <- function(stop_file) {
  if (!is.null(stop_file) && file.exists(stop_file)) {
    stop_pbsae("worker", "The call that this work was for has ended.")
  }
}

launch_piece <- function(shared, piece, needs) {
  # The model is the payload, so future's guard against large globals does not apply.
  old <- options(future.globals.maxSize = Inf)
  on.exit(options(old))
  globals <- c(list(.work = work_on_piece, .shared = shared, .piece = piece), needs$globals)
  future::future(
    quote(.work(.shared, .piece)),
    substitute = FALSE,
    envir = baseenv(),
    globals = globals,
    packages = union("pbsae", needs$packages),
    seed = NULL
  )
}

from_workers <- function(code) {
  value <- tryCatch(list(code), error = identity)
  if (inherits(value, "pbsae_error")) {
    rlang::cnd_signal(value)
  }
  if (inherits(value, "error")) {
    stop_pbsae(
      "worker",
      parent = value,
      c(
        "A worker failed or died, so there is no result.",
        i = "Check that each worker has pbsae installed and enough memory, then set the plan again."
      )
    )
  }
  value[[1]]
}

work_on_piece <- function(shared, piece) {
  if (utils::packageVersion("pbsae") != shared$version) {
    stop_pbsae(
      "worker",
      "A worker has pbsae {utils::packageVersion('pbsae')}, not {shared$version}."
    )
  }
  shared$work(shared, piece)
}

# availableCores() is the worker's own share: 1 under multisession, or what Slurm granted.
worker_threads <- function() {
  min(future::availableCores()[[1]], resolve_threads(NULL))
}

work_on_task <- function(shared, piece) {
  engine <- new_engine(worker_threads())
  engine$memory_limit <- shared$memory_limit
  engine$spec <- shared$labels
  engine$stop_file <- shared$stop_file
  if (!is.null(shared$model)) {
    engine$handle <- run_task(engine, "load", shared$model)
  }
  run_task(engine, shared$task, c(shared$arguments, piece))
}
