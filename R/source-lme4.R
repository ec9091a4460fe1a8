# A model from lme4's fit. Its own frame is used, so its dropped rows stay dropped.

model_from_lmer <- function(object, request) {
  check_installed("lme4", "to read its models")
  if (lme4::isNLMM(object)) {
    stop_pbsae("unsupported", "A nonlinear model from {.fn nlmer} is not supported.")
  }
  family <- check_family(stats::family(object))
  refuse_given(request, setdiff(set_by_model(request), "area"), "a fit from lme4")
  frame <- stats::model.frame(object)
  formula <- lmer_formula(object, frame)
  call <- stats::getCall(object)
  terms <- attr(frame, "terms")
  variables <- stats::setNames(as.list(attr(terms, "predvars"))[-1], names(term_variables(terms)))
  original <- tryCatch(eval(call$data, environment(formula)), error = function(error) NULL)
  data <- with_other_columns(frame, matching_rows(frame, original, variables, environment(formula)))
  if (!is.null(frame[["(offset)"]])) {
    offset <- call("offset", if (is.language(call$offset)) call$offset else quote(offset))
    # A formula would count a repeated offset once.
    if (code_text(offset) %in% names(frame)) {
      offset[[2]] <- call("(", offset[[2]])
    }
    formula[[3]] <- call("+", formula[[3]], offset)
    data[[code_text(offset)]] <- frame[["(offset)"]]
  }
  weights <- if (!is.null(frame[["(weights)"]])) rlang::quo("(weights)")
  arguments <- new_request(
    data = data,
    area = request$area,
    family = family,
    n_eff = if (family == "binomial") weights,
    weights = if (family != "binomial") weights
  )
  known <- list(variables = variables, contrasts = attr(lme4::getME(object, "X"), "contrasts"))
  spec <- spec_from_formula(formula, arguments, known)
  method <- if (lme4::isREML(object)) "reml" else "ml"
  if (lme4::isLMM(object)) {
    check_like_lmer(spec, method, object)
  } else {
    check_like_glmer(spec, object)
  }
  list(spec = spec, settings = list(method = method))
}

# A dot stands for the columns that the data had then.
lmer_formula <- function(object, frame) {
  formula <- stats::formula(object)
  if ("." %in% all.vars(formula[[3]])) {
    parts <- split_sum(formula[[3]], environment(formula))
    columns <- Filter(is.name, term_variables(attr(frame, "terms")))
    fixed <- rlang::new_formula(formula[[2]], parts$fixed)
    terms <- stats::terms(fixed, data = frame[names(columns)])
    offsets <- term_variables(terms)[attr(terms, "offset")]
    formula[[3]] <- sum_of_terms(terms, c(unname(offsets), parts$random))
  }
  formula
}

# The table is looked up again, and may have been sorted or changed since the fit. Its rows are
# taken only if they give every one of the frame's variables.
matching_rows <- function(frame, original, variables, env) {
  rows <- if (is.data.frame(original)) match(rownames(frame), rownames(original))
  if (length(rows) == 0 || anyNA(rows)) {
    return(NULL)
  }
  gives_frame <- function(code, name) {
    values <- tryCatch(take_rows(eval(code, original, env), rows), error = function(error) NULL)
    same_values(values, frame[[name]])
  }
  if (all(as.logical(suppressWarnings(Map(gives_frame, variables, names(variables)))))) {
    lapply(as.list(original), take_rows, rows)
  }
}

# Adds the other columns of the user's table, for `area` and `by`.
with_other_columns <- function(frame, original) {
  attr(frame, "terms") <- NULL
  for (name in setdiff(names(Filter(is.atomic, original)), c(names(frame), ""))) {
    frame[[name]] <- original[[name]]
  }
  frame
}

check_like_lmer <- function(spec, method, object) {
  theirs <- stats::logLik(object)
  parameters <- spec$parameters
  ours <- list(parameters = ncol(spec$x) + length(parameters$name), log_lik = NA)
  covariances <- lapply(spec$random, lmer_covariance, object)
  if (all(lengths(covariances) > 0)) {
    estimate <- function(term, is_correlation, row, column, ...) {
      if (term == 0) {
        stats::sigma(object)^2
      } else if (is_correlation) {
        attr(covariances[[term]], "rho")
      } else {
        covariances[[term]][row, column]
      }
    }
    psi <- do.call(mapply, c(estimate, parameters))
    ours$log_lik <- log_likelihood_at(spec, psi, method)
    if (method == "reml") {
      # lme4 may have rescaled X, which moves a restricted likelihood by a constant.
      ours$log_lik <- ours$log_lik + log_volume(spec$x) - log_volume(object@pp$X)
    }
  }
  theirs <- list(parameters = attr(theirs, "df"), log_lik = as.numeric(theirs))
  check_imported(ours, theirs, "lme4", lme4_hint)
}

lme4_hint <- "In lme4, ar1() takes a term's columns as one step apart, and `||` depends on an \\
  option. Give the formula and the data in place of the fit, to use pbsae's meaning."

# The two packages approximate this likelihood differently, so the terms themselves are compared.
check_like_glmer <- function(spec, object) {
  ours <- list(parameters = ncol(spec$x) + length(spec$parameters$name), log_lik = 0)
  theirs <- list(parameters = attr(stats::logLik(object), "df"), log_lik = 0)
  check_imported(ours, theirs, "lme4", lme4_hint)
  for (term in spec$random) {
    if (is.null(lmer_covariance(term, object)) || !has_lmer_steps(term, object)) {
      refuse_import("lme4", "It has no term that is pbsae's {.code {term$label}}.", lme4_hint)
    }
  }
}

# Whether a series' periods are one step apart, in the order of lme4's columns.
has_lmer_steps <- function(term, object) {
  if (is.null(term$time)) {
    return(TRUE)
  }
  series <- describe_series(term)
  columns <- paste0(series$name, series$periods)
  all(diff(sort(unique(term$steps))) == 1) &&
    any(vapply(lme4::getME(object, "cnms"), identical, TRUE, columns))
}

log_volume <- function(x) {
  sum(log(abs(diag(qr.R(qr(x))))))
}

# lme4's estimate for one of our terms, or NULL if it has no such term. For a series, that is the
# variance of its innovations, with its `rho`.
lmer_covariance <- function(term, object) {
  bare <- function(names) gsub("[()`]", "", names)
  theirs <- strsplit(bare(names(lme4::getME(object, "cnms"))), ":")
  is_same_group <- vapply(theirs, setequal, TRUE, bare(vapply(term$groups, code_text, "")))
  columns <- effect_names(term)
  for (covariance in lme4::VarCorr(object)[is_same_group]) {
    if (!is.null(term$time) && all(startsWith(colnames(covariance), code_text(term$time)))) {
      rho <- if (covariance[1] > 0) covariance[2] / covariance[1] else 0
      return(structure(matrix(covariance[1] * (1 - rho^2)), rho = rho))
    }
    if (is_grouping(term) && all(columns %in% colnames(covariance))) {
      return(covariance[columns, columns, drop = FALSE])
    }
  }
}
