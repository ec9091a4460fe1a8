# The verbs share their arguments. A request holds those of one call, checked, with the defaults of
# the verb's own signature. `given` names the ones that the user set; NULL sets nothing. It is
# locked, and what a call derives from it is kept elsewhere.

model_columns <- c("D", "area", "weights", "n_eff", "residual")
column_arguments <- c(model_columns, "by", "pop_size", "threshold", "pop_weights", "true_D")
model_arguments <- c("data", model_columns, "family", "transform", "covariates", "na.action")
row_arguments <- c("newdata", "by", "pop_size", "contrast", "benchmark", "total", "target")
target_arguments <- c(row_arguments, census_arguments)

# The arguments that a fitted model has settled. `na.action` may be meant for `newdata`.
set_by_model <- function(request) {
  setdiff(model_arguments, if (!is.null(request$newdata)) "na.action")
}

variance_methods <- c("adj_reml", "adj_ml", "reml", "ml", "fh", "pr")

one_of <- function(choices) {
  function(value, name) check_choice(value, choices, name)
}

whole_from <- function(...) {
  function(value, name) check_whole(value, name, ...)
}

share_like <- function(example) {
  function(value, name) check_share(value, name, example)
}

# For an argument that can be checked only against the model or its table.
checked_later <- function(value, name) {
  value
}

# Every argument of every verb, but for `column_arguments`, which are kept as quosures.
argument_checks <- list(
  formula = checked_later,
  data = checked_later,
  covariates = checked_later,
  newdata = checked_later,
  truth = checked_later,
  intervals = checked_later,
  type = checked_later,
  null = checked_later,
  method = one_of(variance_methods),
  beta = one_of(c("gls", "ols")),
  floor = function(value, name) check_floor(value),
  family = function(value, name) check_family(value),
  contrast = function(value, name) check_contrast(value),
  benchmark = function(value, name) check_benchmark(value),
  total = function(value, name) check_flag(value, name),
  transform = function(value, name) check_choice(value, transform_names, name),
  indicator = function(value, name) check_indicator(value),
  target = one_of(c("signal", "observation", "fixed")),
  errors = one_of(c("empirical", "normal")),
  na.action = function(value, name) check_na_action(value),
  level = share_like(0.95),
  quantiles = one_of(c("smooth", "empirical")),
  simultaneous = function(value, name) check_flag(value, name),
  calibrate = function(value, name) {
    check_whole(if (rlang::is_bool(value)) +value else value, name, 0, 2)
  },
  B = function(value, name) check_replicate_count(value),
  mc_tolerance = share_like(0.001),
  B_max = whole_from(2),
  splits = whole_from(1, 1000),
  seed = whole_from(-2^53, 2^53),
  threads = whole_from(1, 1024),
  runs = whole_from(1),
  effects = one_of(c("normal", "t", "exponential")),
  conditional = function(value, name) check_flag(value, name),
  alternative = one_of(c("two.sided", "less", "greater")),
  adjust = one_of(c("maxT", stats::p.adjust.methods)),
  top = function(value, name) check_top(value),
  decreasing = function(value, name) check_flag(value, name)
)

missing_calls <- sapply(c(names(argument_checks), column_arguments), function(name) {
  call("missing", as.name(name))
})

# Reads the calling verb's arguments, but for those in `skip`. A verb may add values of its own.
read_request <- function(skip = NULL, ...) {
  frame <- parent.frame()
  defaults <- formals(sys.function(sys.parent()))
  names <- names(defaults)[!names(defaults) %in% c("...", skip)]
  is_missing <- eval(as.call(c(c, missing_calls[names])), frame)
  given <- lapply(stats::setNames(nm = names[!is_missing]), given_value, frame)
  given <- given[!vapply(given, is.null, TRUE)]
  others <- lapply(defaults[names[!names %in% c(names(given), "formula")]], eval, frame)
  locked(c(given, others, list(..., given = names(given))))
}

given_value <- function(name, frame) {
  if (name %in% column_arguments) {
    quosure <- eval(as.call(list(rlang::enquo, as.name(name))), frame)
    return(if (!rlang::quo_is_null(quosure)) quosure)
  }
  value <- get(name, frame)
  if (!is.null(value)) argument_checks[[name]](value, name)
}

# An environment, because `$` on a list would match partial names.
locked <- function(values) {
  request <- list2env(values, parent = emptyenv())
  lockEnvironment(request, bindings = TRUE)
  request
}

# For a model or targets that pbsae states itself.
new_request <- function(...) {
  values <- Filter(Negate(is.null), list(...))
  locked(c(values, list(given = names(values))))
}

# Another request, in which some arguments have been worked out.
with_values <- function(request, ...) {
  values <- list(...)
  locked(replace(as.list(request), names(values), values))
}

given_among <- function(request, names) {
  names[names %in% request$given]
}

# A model that the user passed keeps its `own` settings, unless the call gives them.
settings_of <- function(request, own, names) {
  is_own <- function(name) !name %in% request$given && !is.null(own[[name]])
  lapply(stats::setNames(nm = names), function(name) (if (is_own(name)) own else request)[[name]])
}

refuse_given <- function(request, names, what) {
  names <- given_among(request, names)
  if (length(names) > 0) {
    stop_pbsae("argument", "{.arg {names}} cannot be given with {what}.")
  }
}

# For arguments that only tune something which this call does not do. The result is right
# without them, so it is still returned.
warn_unused <- function(names, reason) {
  if (length(names) > 0) {
    warn_pbsae("unused", "{.arg {names}} ha{?s/ve} no effect {reason}.")
  }
}
