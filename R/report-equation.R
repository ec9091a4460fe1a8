# A model's equation in TeX, and what its symbols mean. `model` is from model_facts().

# Each part of a product has letters of its own. `mark` is a superscript.
new_symbols <- function(y = "y", rate = "p", mean = "\\theta", ..., mark = "") {
  symbols <- list(y = y, rate = rate, mean = mean, beta = "\\beta", effect = "u", curve = "f")
  c(replace(symbols, ...names(), list(...)), mark = mark)
}

part_symbols <- list(
  category = new_symbols(rate = "q", mark = "^{(k)}"),
  share = new_symbols(y = "k"),
  amount = new_symbols(mean = "\\mu", beta = "\\gamma", effect = "v", curve = "g")
)

# The parts that the equation shows, named as their symbols are. The parts of categories are alike,
# but one may have lost a term.
shown_parts <- function(model) {
  if (model$family == "two_part") {
    return(model$parts)
  }
  sizes <- vapply(model$parts, function(part) length(c(part$terms, part$shrunk)), 0)
  list(category = model$parts[[which.max(sizes)]])
}

model_equation <- function(model) {
  lines <- if (is.null(model$parts)) {
    equation_lines(model, new_symbols())
  } else {
    parts <- shown_parts(model)
    product <- if (model$family == "two_part") {
      "\\theta_i = p_i \\, \\mu_i"
    } else {
      "p_i^{(k)} = (1 - q_i^{(1)}) \\cdots (1 - q_i^{(k - 1)}) \\, q_i^{(k)}"
    }
    c(product, unlist(Map(equation_lines, parts, part_symbols[names(parts)])))
  }
  # `aligned` would start a cell with an operator, which some word processors refuse.
  lines <- paste(lines, collapse = " \\\\ ")
  paste0("$$\\begin{array}{c} ", lines, " \\end{array}$$")
}

of_row <- function(letter, symbols, index = "") {
  paste0(letter, "_{", index, "i}", symbols$mark)
}

equation_lines <- function(model, symbols) {
  y <- of_row(symbols$y, symbols)
  rate <- of_row(symbols$rate, symbols)
  lines <- switch(
    model$family,
    binomial = c(
      sprintf("%s \\sim \\text{Binomial}(%s, %s)", y, of_row("n", symbols), rate),
      on_scale("logit", rate)
    ),
    poisson = c("y_{i} \\sim \\text{Poisson}(E_i \\lambda_i)", on_scale("log", "\\lambda_i")),
    gaussian = linear_lines(model, symbols)
  )
  predictor <- paste(predictor_symbols(model, symbols), collapse = " + ")
  c(lines[1], paste(lines[2], "=", predictor), if (model$family == "gaussian") error_law(model))
}

on_scale <- function(transform, symbol) {
  form <- c(none = "%s", log = "\\log(%s)", logit = "\\operatorname{logit}(%s)")
  sprintf(c(form, arcsine = "\\arcsin \\sqrt{%s}")[[transform]], symbol)
}

# The line of the response, and the left side of the line of the regression.
linear_lines <- function(model, symbols) {
  mean <- of_row(symbols$mean, symbols)
  response <- if (model$has_units) unit_response(model) else on_scale(model$transform, "y_i")
  if (!model$has_units) {
    mean <- on_scale(model$transform, mean)
  }
  if (symbols$mean == "\\mu" && model$transform == "log") {
    response <- paste(response, "+ D_i / 2")
  }
  c(sprintf("%s = %s + e_i", response, mean), mean)
}

unit_response <- function(model) {
  scale <- model$scale
  if (is.null(scale)) {
    return("y_i")
  }
  shifted <- if (scale$shift == 0) "y_i" else "y_i + s"
  if (model$transform == "box_cox") {
    base <- if (scale$shift == 0) shifted else sprintf("{(%s)}", shifted)
    sprintf("\\frac{%s^{\\lambda} - 1}{\\lambda}", base)
  } else {
    on_scale("log", shifted)
  }
}

has_linked_errors <- function(model) {
  model$sampling$is_correlated || !is.null(model$sampling$time)
}

error_law <- function(model) {
  if (has_linked_errors(model)) {
    "e \\sim N(0, R)"
  } else if (!model$has_units) {
    "e_i \\sim N(0, D_i)"
  } else if (model$sampling$is_unequal) {
    "e_i \\sim N(0, \\sigma_e^2 / w_i)"
  } else {
    "e_i \\sim N(0, \\sigma_e^2)"
  }
}

# The blocks of each many() or s() that was written.
written_shrunk <- function(model) {
  unname(split(as.list(model$shrunk), in_order_seen(vapply(model$shrunk, `[[`, "", "written"))))
}

# One symbol for each of predictor_meanings().
predictor_symbols <- function(model, symbols) {
  numbers <- function(items) if (length(items) == 1) "" else seq_along(items)
  shrunk <- written_shrunk(model)
  effect <- function(term, number) {
    own <- of_row(symbols$effect, symbols, number)
    has_design <- !is.null(term$slopes) || term$type == "matrix"
    if (has_design) sprintf("z_{%si}^{T} %s", number, own) else own
  }
  c(
    if (length(model$coefficients) > 0) paste0("x_i^{T} ", symbols$beta, symbols$mark),
    if (model$has_offset) "o_i",
    sprintf(
      "%s%s%s(c_i)",
      symbols$curve,
      if (length(shrunk) == 1) "" else sprintf("_{%d}", seq_along(shrunk)),
      symbols$mark
    ),
    unlist(Map(effect, model$terms, numbers(model$terms)))
  )
}

predictor_meanings <- function(model) {
  c(
    if (length(model$coefficients) > 0) fixed_meaning(names(model$coefficients)),
    if (model$has_offset) "is an offset: a known number, with no coefficient.",
    vapply(written_shrunk(model), shrunk_meaning, ""),
    vapply(model$terms, term_meaning, "", row_noun(model))
  )
}

row_noun <- function(model) {
  is_area <- model$family == "gaussian" || model$has_areas
  if (model$has_units) {
    "unit"
  } else if (model$has_own_effects && is_area) {
    "area"
  } else {
    "row"
  }
}

fixed_meaning <- function(names) {
  covariates <- setdiff(names, "(Intercept)")
  if (length(covariates) == 0) {
    return("is an intercept, with no covariate.")
  }
  intercept <- if ("(Intercept)" %in% names) "an intercept" else "no intercept"
  sprintf("is the regression on %s, with %s.", md_names(covariates), intercept)
}

shrunk_meaning <- function(blocks) {
  variables <- md_names(blocks[[1]]$variables, 60)
  if (blocks[[1]]$type == "s") {
    return(sprintf("is a penalised smooth function of %s. Its smoothness is estimated.", variables))
  }
  is_curved <- any(startsWith(vapply(blocks, `[[`, "", "name"), "many_curved"))
  md_paragraph(
    sprintf("holds the effects of %s,", variables),
    if (is_curved) "as straight lines, curves and interactions." else "as straight lines.",
    "Their coefficients have a normal prior with mean 0, which shrinks them.",
    "The amount of shrinkage is estimated from the data."
  )
}

term_meaning <- function(term, noun) {
  groups <- md_names(term$groups)
  whose <- if (length(term$groups) == 0) {
    paste("each", noun)
  } else {
    paste(if (length(term$groups) == 1) "each value of" else "each combination of", groups)
  }
  normal <- "These effects are independent and normal, with mean 0 and"
  switch(
    term$type,
    area = sprintf("is a random effect for %s. %s variance $A$.", whose, normal),
    iid = if (is.null(term$slopes)) {
      sprintf("is a random effect for %s. %s a common variance.", whose, normal)
    } else {
      slopes_meaning(term, whose)
    },
    cluster = sprintf(
      "is a random effect for each cluster of the design. %s a common variance. %s",
      normal,
      "The targets average over them."
    ),
    sized = sprintf(
      "is a random effect for %s, of variance $C / N$, where $N$ is its population. %s",
      whose,
      "So small areas may lie further from the regression than large ones."
    ),
    sar = md_paragraph(
      sprintf("is a spatial effect for %s, from a simultaneous autoregression:", whose),
      "$u = \\rho W u + \\varepsilon$, where $W$ holds the neighbours' weights",
      "and $\\varepsilon$ is independent and normal."
    ),
    bym2 = md_paragraph(
      sprintf("is a spatial effect for %s, from the BYM2 model.", whose),
      "A share $\\phi$ of its variance is an intrinsic autoregression, which makes neighbours",
      "alike, and the rest is independent."
    ),
    ar1 = md_paragraph(
      sprintf("is a first-order autoregression in %s, within %s:", md_names(term$time), whose),
      "$u_t = \\rho u_{t - 1} + \\varepsilon_t$, with independent normal $\\varepsilon_t$."
    ),
    matrix = md_paragraph(
      sprintf("holds the random effects %s, whose design was given.", md_names(term$label)),
      paste(normal, "a common variance."),
      if (term$is_error) "They count as errors, and are not part of the targets."
    ),
    sprintf("is the random term %s.", md_names(term$label))
  )
}

slopes_meaning <- function(term, whose) {
  slopes <- setdiff(term$slopes, "(Intercept)")
  effects <- c(
    if ("(Intercept)" %in% term$slopes) "a random intercept",
    if (length(slopes) > 0) paste("a random slope of", md_names(slopes))
  )
  md_paragraph(
    sprintf("gives %s %s.", whose, in_words(effects)),
    "These are normal with mean 0, and independent between groups.",
    if (length(term$slopes) > 1) "Within a group they may be correlated."
  )
}
