# The verbs share their arguments. These functions read them from a verb's frame.

column_arguments <- c("D", "area", "weights", "n_eff", "residual", "by", "pop_size")
model_arguments <- c(
  "data",
  "D",
  "area",
  "weights",
  "n_eff",
  "residual",
  "transform",
  "covariates",
  "na.action"
)
target_arguments <- c("newdata", "by", "pop_size", "contrast")
variance_methods <- c("adj_reml", "adj_ml", "reml", "ml", "fh", "pr")
bootstrap_types <- c("equal_tailed", "shortest", "level2")
analytic_types <- c("mspe", "cox", "direct", "synthetic")

# The arguments that the user gave, other than NULL. Those that name columns are quosures.
given_arguments <- function(frame = parent.frame()) {
  others <- c("formula", "method", "beta", "floor", "B", "seed", "quantiles")
  given <- list()
  for (name in intersect(c(others, model_arguments, target_arguments), names(frame))) {
    if (eval(call("missing", as.name(name)), frame)) {
      next
    }
    if (name %in% column_arguments) {
      quosure <- eval(as.call(list(rlang::enquo, as.name(name))), frame)
      given[[name]] <- if (!rlang::quo_is_null(quosure)) quosure
    } else {
      given[[name]] <- frame[[name]]
    }
  }
  # An environment, because `$` on a list would match partial names.
  list2env(given, parent = emptyenv())
}

given_among <- function(given, names) {
  intersect(names, names(given))
}

# The fit that the user passed, if any, with the model and the estimator that now apply.
resolve_model <- function(given, needs_response = TRUE) {
  source <- given$formula
  fit <- if (inherits(source, "pb_boot")) check_format(source)$fit else source
  if (inherits(fit, "pb_fit")) {
    refuse_with_fit(given_among(given, model_arguments), "a model that is already fitted")
    model <- list(spec = check_format(fit)$spec, method = fit$method, floor = fit$floor, fit = fit)
  } else {
    model <- read_model(source, given)
  }
  if (!is.null(given$beta)) {
    model$spec$beta <- check_choice(given$beta, c("gls", "ols"), "beta")
  }
  if (!is.null(given$method)) {
    model$method <- check_choice(given$method, variance_methods, "method")
  }
  model$floor <- check_floor(given$floor) %||% model$floor
  if (needs_response && is.null(model$spec$y)) {
    stop_pbsae(
      "formula",
      c(
        "The model has no response.",
        i = "Only {.fn pb_coverage} with {.arg truth} can do without one."
      )
    )
  }
  model
}

refuse_with_fit <- function(names, what) {
  if (length(names) > 0) {
    stop_pbsae("argument", "{.arg {names}} cannot be given with {what}.")
  }
}

read_model <- function(source, given) {
  if (inherits(source, "merMod")) {
    model_from_lmer(source, given)
  } else if (inherits(source, "rma")) {
    model_from_rma(source, given)
  } else if (inherits(source, "pb_model")) {
    list(spec = spec_from_matrices(check_format(source), given))
  } else if (inherits(source, "formula")) {
    list(spec = spec_from_formula(source, given))
  } else {
    stop_pbsae(
      if (is.object(source) && !is.data.frame(source)) "unsupported" else "argument",
      c(
        "{.arg formula} must be a formula or a model, not {.cls {class(source)[1]}}.",
        i = "Models are {.cls {c('pb_fit', 'pb_model', 'lmerMod', 'rma.uni')}}."
      )
    )
  }
}

# How intervals are to be made, checked.
interval_options <- function(level, quantiles, simultaneous, calibrate) {
  list(
    level = check_share(level, "level", 0.95),
    empirical = check_choice(quantiles, c("smooth", "empirical"), "quantiles") == "empirical",
    simultaneous = check_flag(simultaneous, "simultaneous"),
    calibrate = check_whole(
      if (rlang::is_bool(calibrate)) +calibrate else calibrate,
      "calibrate",
      0,
      2
    ),
    grid = TRUE
  )
}

# How many replicates to draw: `B` of them, or with a `tolerance`, at most `B`.
replicate_plan <- function(B, seed, mc_tolerance = 0.001, B_max = 1e5) {
  if (is.character(B) && !identical(B, "auto")) {
    refuse_argument("B", B, "a whole number or \"auto\"")
  }
  plan <- list(seed = resolve_seed(seed))
  tolerance <- check_share(mc_tolerance, "mc_tolerance", 0.001)
  most <- check_whole(B_max, "B_max", 2)
  if (identical(B, "auto")) {
    c(plan, B = most, tolerance = tolerance)
  } else {
    c(plan, B = check_whole(B, "B", 2))
  }
}

# Each interval's type and method. A missing method is the model's, or else the type's default.
parse_intervals <- function(intervals, method) {
  if (!is.character(intervals) || length(intervals) == 0 || anyNA(intervals)) {
    refuse_argument(
      "intervals",
      intervals,
      "a character vector such as c(\"equal_tailed\", \"mspe:reml\")"
    )
  }
  types <- sub(":.*", "", intervals)
  defaults <- method %||% ifelse(types %in% bootstrap_types, "adj_reml", "reml")
  methods <- ifelse(types == intervals, defaults, sub("^[^:]*:", "", intervals))
  lapply(types, check_choice, c(bootstrap_types, analytic_types), "intervals")
  lapply(methods, check_choice, variance_methods, "intervals")
  first <- !duplicated(paste(types, methods))
  list(type = types[first], method = methods[first])
}

# Groups the intervals that share a fit and its replicates. `at` is their places in `intervals`.
group_intervals <- function(intervals, options) {
  resamples <- intervals$type %in%
    bootstrap_types |
    (options$calibrate > 0 & intervals$type != "direct")
  key <- paste(intervals$method, resamples)
  lapply(unique(key), function(one) {
    at <- which(key == one)
    list(
      at = at,
      types = intervals$type[at],
      method = intervals$method[at[1]],
      resamples = resamples[at[1]]
    )
  })
}

check_options_fit <- function(options, B, spec, floor) {
  least <- ceiling(2 / (1 - options$level) - 1 - 1e-8)
  if (options$empirical && !options$simultaneous && B < least) {
    stop_pbsae(
      "argument",
      c(
        "Empirical quantiles at this {.arg level} need {.arg B} of {least} or more, not {B}.",
        i = "Smooth quantiles have no such limit."
      )
    )
  }
  if (options$calibrate == 2 && !has_one_ratio(spec, floor)) {
    stop_pbsae(
      "unsupported",
      c(
        "{.code calibrate = 2} needs a model with one variance parameter.",
        i = "An estimated residual variance does not count, unless {.arg floor} is positive."
      )
    )
  }
}

has_one_ratio <- function(spec, floor) {
  estimated <- !spec$errors$known
  length(spec$random) == 1 &&
    length(variance_names(spec)) == 1 + estimated &&
    !(estimated && isTRUE(floor > 0))
}
