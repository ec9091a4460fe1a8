# A model from lme4's fit. Its own frame is used, so its dropped rows stay dropped.

model_from_lmer <- function(object, given) {
  check_installed("lme4", "to read its models")
  if (!methods::is(object, "lmerMod")) {
    stop_pbsae(
      "unsupported",
      "Only linear mixed models from {.fn lmer} are supported, not a \\
      {.cls {class(object)[1]}} from {.fn glmer} or {.fn nlmer}."
    )
  }
  refuse_with_fit(given_among(given, setdiff(model_arguments, "area")), "a fit from lme4")
  frame <- stats::model.frame(object)
  formula <- stats::formula(object)
  call <- stats::getCall(object)
  terms <- attr(frame, "terms")
  variables <- stats::setNames(as.list(attr(terms, "predvars"))[-1], names(term_variables(terms)))
  data <- with_other_columns(
    frame,
    tryCatch(eval(call$data, environment(formula)), error = function(error) NULL)
  )
  if (!is.null(frame[["(offset)"]])) {
    offset <- call("offset", if (is.language(call$offset)) call$offset else quote(offset))
    formula[[3]] <- call("+", formula[[3]], offset)
    data[[code_text(offset)]] <- frame[["(offset)"]]
  }
  arguments <- list(
    data = data,
    area = given$area,
    weights = if (!is.null(frame[["(weights)"]])) rlang::quo("(weights)")
  )
  known <- list(variables = variables, contrasts = attr(lme4::getME(object, "X"), "contrasts"))
  list(
    spec = spec_from_formula(formula, list2env(arguments), known),
    method = if (lme4::isREML(object)) "reml" else "ml"
  )
}

# Adds the original table's other columns, for `area` and `by`, if it still matches the frame.
with_other_columns <- function(frame, original) {
  attr(frame, "terms") <- NULL
  rows <- if (is.data.frame(original)) match(rownames(frame), rownames(original))
  if (length(rows) == 0 || anyNA(rows)) {
    return(frame)
  }
  original <- lapply(as.list(original), take_rows, rows)
  shared <- intersect(names(frame), names(original))
  if (
    all(vapply(
      shared,
      function(name) identical(as.character(frame[[name]]), as.character(original[[name]])),
      TRUE
    ))
  ) {
    for (name in setdiff(names(Filter(is.atomic, original)), c(shared, ""))) {
      frame[[name]] <- original[[name]]
    }
  }
  frame
}
