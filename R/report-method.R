# The method in words, from a response's origin. `table` has its rows.

method_text <- function(origin, table) {
  model <- origin$model
  # The rows of pb_compare() may have other estimators than the fit that is remembered.
  methods <- intersect(table$method, variance_methods)
  model$method <- if (length(methods) > 0) methods else model$method
  md_blocks(
    model_equation(model),
    if (is.null(model$parts)) symbol_text(model, new_symbols()) else parts_text(model),
    md_paragraph(
      "**What is estimated.**",
      target_sentences(model, origin$targets),
      combining_sentences(origin$targets)
    ),
    md_paragraph("**The intervals.**", interval_sentences(origin, table))
  )
}

model_name <- function(model) {
  switch(
    model$family,
    multinomial = md_paragraph(
      "The model is multinomial. It is a chain of binomial mixed models, called parts, so that the",
      "categories' shares add up to 1."
    ),
    two_part = md_paragraph(
      "The model has two parts, since the amount is often 0. One is for the share of units",
      "above 0, and the other for the mean of their amounts."
    ),
    binomial = "The model is a binomial mixed model, with the logit link.",
    poisson = "The model is a Poisson mixed model, with the log link.",
    if (model$has_units) {
      "The model is a linear mixed model for the sampled units (a unit-level model)."
    } else if (model$has_own_effects) {
      "The model is a Fay-Herriot model: a linear mixed model for the areas' direct estimates."
    } else {
      "The model is a linear mixed model for direct estimates (an area-level model)."
    }
  )
}

parts_text <- function(model) {
  parts <- shown_parts(model)
  texts <- Map(symbol_text, parts, part_symbols[names(parts)], names(parts))
  if (model$family == "multinomial") {
    lead <- md_paragraph(
      sprintf("From the rarest in the sample, the categories are %s.", md_names(model$chain, 100)),
      "The share of category $k$ is $p_i^{(k)}$. Its share among the units that are in no earlier",
      "category is $q_i^{(k)}$, and the last category has the rest.",
      "Each part is fitted alone, with its own coefficients and effects."
    )
    return(md_blocks(lead, texts))
  }
  md_blocks(
    "The mean $\\theta_i$ is the product of that share, $p_i$, and that mean amount, $\\mu_i$.",
    paste("**The share.**", texts$share),
    paste("**The amount.**", texts$amount)
  )
}

# `role` names the part, if the model is one.
symbol_text <- function(model, symbols, role = "whole") {
  response <- switch(
    model$family,
    binomial = binomial_sentences(model, symbols, role),
    poisson = c(
      paste("In", row_noun(model)),
      "$i$, $y_i$ is the count, $E_i$ the exposure (1 if none is given),",
      "and $\\lambda_i$ the rate per unit of exposure."
    ),
    if (model$has_units) unit_sentences(model, role) else area_sentences(model, symbols, role)
  )
  md_blocks(
    md_paragraph(response, error_sentences(model)),
    md_list(sprintf("$%s$ %s", predictor_symbols(model, symbols), predictor_meanings(model))),
    md_paragraph(fitting_sentences(model), weighting_sentences(model))
  )
}

binomial_sentences <- function(model, symbols, role) {
  y <- of_row(symbols$y, symbols)
  n <- of_row("n", symbols)
  start <- paste("In", row_noun(model), "$i$,")
  if (model$is_effective) {
    text <- "%s $%s$ is the effective sample size, and $%s$ is that size times the direct rate."
    return(c(
      sprintf(text, start, n, y),
      sprintf("The true rate is $%s$.", of_row(symbols$rate, symbols)),
      if (model$sampling$is_from_design) {
        "The effective size allows for the design's weights and any clusters."
      }
    ))
  }
  text <- switch(
    role,
    category = "%s $%s$ units are in category $k$, out of $%s$ in that or a later one.",
    share = "%s $%s$ units are above 0, out of $%s$.",
    "%s there are $%s$ events in $%s$ trials, each with probability $p_i$."
  )
  sprintf(text, start, y, n)
}

area_sentences <- function(model, symbols, role) {
  is_scaled <- model$transform != "none"
  c(
    sprintf(
      "In %s $i$, $y_i$ is the direct estimate%s, $%s$ its true value and $e_i$ its error.",
      row_noun(model),
      if (role == "amount") " of the mean amount above 0" else "",
      of_row(symbols$mean, symbols)
    ),
    if (is_scaled) {
      sprintf("The model is on the %s scale, and results are transformed back.", model$transform)
    },
    if (role == "amount" && model$transform == "log") {
      "The log of a mean is too low by about $D_i / 2$, so that is added."
    },
    variance_sentences(model$sampling, is_scaled, if (!has_linked_errors(model)) " $D_i$")
  )
}

variance_sentences <- function(sampling, is_scaled, symbol) {
  subject <- paste0("The sampling variances", symbol)
  if (sampling$is_from_n_eff) {
    return(paste(subject, "are $1 / (4 n_i)$, where $n_i$ is the effective sample size."))
  }
  c(
    if (sampling$is_estimated) {
      paste(subject, "are estimated from the survey, and smoothed by shrinking them to a trend.")
    } else {
      paste(subject, "are taken as known.")
    },
    if (is_scaled) "They are put on the model's scale by the delta method."
  )
}

unit_sentences <- function(model, role) {
  scale <- model$scale
  c(
    if (role == "amount") {
      "For a unit $i$ above 0, $y_i$ is the amount, $\\mu_i$ its mean and $e_i$ its error."
    } else {
      c(
        "For unit $i$, $y_i$ is the response and $e_i$ the unit's own error.",
        paste0("Its mean", if (!is.null(scale)) " on the model's scale", " is $\\theta_i$.")
      )
    },
    if (role == "amount") "A mean that the model puts below 0 counts as 0.",
    if (model$sampling$is_unequal && !has_linked_errors(model)) {
      "Its precision weight is $w_i$."
    },
    if (model$transform == "box_cox") {
      sprintf("The Box-Cox power $\\lambda$ is estimated as %s, by REML.", rounded(scale$power))
    },
    if (model$transform == "log_shift") {
      sprintf("The shift $s$ is estimated as %s, by REML.", rounded(scale$shift))
    } else if (isTRUE(scale$shift != 0)) {
      sprintf("The shift $s$ is %s, which keeps the responses above 0.", rounded(scale$shift))
    },
    if (!is.null(scale)) "Results are on the original scale."
  )
}

error_sentences <- function(model) {
  time <- model$sampling$time
  if (!is.null(time)) {
    sprintf(
      "The errors have the covariance matrix $R$, of a first-order autoregression in %s.",
      md_names(time)
    )
  } else if (has_linked_errors(model)) {
    "The errors have the covariance matrix $R$, whose form was given."
  }
}

fitting_sentences <- function(model) {
  names <- c(
    adj_reml = "adjusted restricted maximum likelihood (adjusted REML)",
    adj_ml = "adjusted maximum likelihood",
    reml = "restricted maximum likelihood (REML)",
    ml = "maximum likelihood",
    fh = "Fay and Herriot's method of moments",
    pr = "Prasad and Rao's method of moments"
  )
  squares <- if (model$beta == "ols") "ordinary" else "generalised"
  integral <- if (model$is_laplace) "Laplace's approximation" else "quadrature"
  c(
    sprintf(
      "The variance parameters are estimated by %s.",
      paste(names[model$method], collapse = ", or for other intervals by ")
    ),
    if (isTRUE(model$floor > 0)) sprintf("Variances are at least %s.", rounded(model$floor)),
    if (model$family != "gaussian") {
      sprintf("The random effects are integrated out by %s.", integral)
    } else if (!model$sampling$is_weighted) {
      sprintf("The coefficients are estimated by %s least squares.", squares)
    }
  )
}

weighting_sentences <- function(model) {
  if (!model$sampling$is_weighted) {
    NULL
  } else if (model$family == "gaussian") {
    c(
      "The survey weights enter the coefficients, the groups' effects and the direct estimates,",
      "but not the variance parameters."
    )
  } else {
    "The likelihood is a pseudo-likelihood, with survey weights scaled to a mean of 1 within areas."
  }
}
