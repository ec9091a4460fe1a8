# The method in words, from a response's origin. `table` has its rows.

method_text <- function(origin, table) {
  model <- origin$model
  md_blocks(
    model_name(model),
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
      "The model has two parts, since the amount is often 0. One is for the share of units above 0,",
      "and the other for the mean of their amounts."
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
      "In row $i$, $y_i$ is the count, $E_i$ the exposure (1 if none is given),",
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
      "In %s $i$, $y_i$ is the direct estimate%s, $%s$ its true value and $e_i$ the sampling error.",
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
      "For a unit $i$ above 0, $y_i$ is the amount, $\\mu_i$ its mean and $e_i$ the unit's own error."
    } else {
      "For unit $i$, $y_i$ is the response and $e_i$ the unit's own error."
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
    sprintf("The variance parameters are estimated by %s.", names[[model$method]]),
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

target_sentences <- function(model, targets) {
  if (!is.null(targets$census)) {
    return(census_sentences(targets$census))
  }
  signal <- switch(
    model$family,
    multinomial = "each category's share $p_i^{(k)}$",
    binomial = "the rate $p_i$",
    poisson = "the rate $\\lambda_i$",
    if (isFALSE(model$has_units)) "the true value $\\theta_i$" else "the mean $\\theta_i$"
  )
  c(
    switch(
      targets$target,
      fixed = sprintf("The target is %s, with the random effects left out.", signal),
      observation = "The target is a new response $y_i$, with an error of its own.",
      sprintf("The target is %s.", signal)
    ),
    if (targets$is_averaged) {
      weights <- if (targets$has_sizes) ", weighted by their populations" else ""
      sprintf("The rows are averaged within groups%s.", weights)
    },
    if (targets$is_finite) {
      "It is that of a finite population: sampled units count as observed, and others are predicted."
    }
  )
}

indicator_meanings <- c(
  mean = "the mean",
  headcount = "the share below the threshold",
  gap = "the mean of $1 - y / \\mathrm{threshold}$, with 0 for units that are not below it",
  severity = "the mean of $(1 - y / \\mathrm{threshold})^2$, with 0 for units that are not below it",
  gini = "the Gini coefficient",
  quintile_share = "the mean of the top fifth over that of the bottom fifth",
  q50 = "the median",
  `function` = "a function that the analyst wrote"
)

census_sentences <- function(census) {
  meanings <- indicator_meanings[census$indicators]
  meanings <- ifelse(is.na(meanings), sub("^q", "percentile ", census$indicators), meanings)
  names <- vapply(names(census$indicators), md_names, "")
  c(
    if (census$is_expected) {
      "The target is the expected response on the original scale, given the covariates and effects."
    } else {
      c(
        "The model predicts the responses of a census, and each target is a function of those in one",
        sprintf("group: %s.", paste0(names, " is ", meanings, collapse = "; "))
      )
    },
    if (!is.null(census$threshold)) sprintf("The threshold is %s.", md_text(census$threshold)),
    if (census$has_weights) "Each unit is weighted by its number of people.",
    if (census$is_empirical) {
      "In the prediction, the units' errors follow the survey's own residuals, and not the normal law."
    },
    if (census$is_checked) {
      c(
        "What the model misses in an area's own sample also moves its estimate towards the direct",
        "one, and lengthens its interval."
      )
    }
  )
}

combining_sentences <- function(targets) {
  c(
    if (!is.null(targets$benchmark)) benchmark_sentence(targets$benchmark),
    if (targets$is_total) "Each target is multiplied by its population, to give a total.",
    if (!is.null(targets$contrast)) contrast_sentence(targets$contrast)
  )
}

benchmark_sentence <- function(benchmark) {
  figures <- c(
    direct = "the mean of the direct estimates",
    published = "the same survey's own estimate",
    uncertain = "an outside figure, which has an error of its own",
    exact = "an outside figure, which is taken as exact"
  )
  sprintf(
    "The estimates are benchmarked: %s, %s are moved until they agree with %s.",
    if (length(benchmark$groups) == 0) "overall" else paste("in each", md_names(benchmark$groups)),
    if (benchmark$kind == "direct") "those of sampled areas" else "they",
    figures[[benchmark$kind]]
  )
}

contrast_sentence <- function(contrast) {
  if (length(contrast) == 1) {
    kinds <- c(pairwise = "the differences between all pairs", given = "weighted sums")
    return(sprintf("The table has %s of these targets.", kinds[[contrast]]))
  }
  others <- c(
    sequential = "the one before",
    reference = "the first",
    pairwise = "each later one",
    overall = "the mean of all, weighted by their populations"
  )
  text <- "The table has differences: each value of %s less %s."
  sprintf(text, md_names(contrast[2]), others[[contrast[1]]])
}

interval_sentences <- function(origin, table) {
  types <- unique(table$type)
  targets <- origin$targets
  methods <- unique(table$method[!is.na(table$method)])
  level <- paste0(rounded(100 * unique(table$level), 6), "%")
  labels <- if (length(types) > 1) paste0("For ", vapply(types, md_names, ""), ": ") else ""
  c(
    if (targets$simultaneous) {
      sprintf("They are simultaneous: together they cover all targets with probability %s.", level)
    } else {
      sprintf("Each has a nominal coverage of %s.", level)
    },
    paste0(labels, vapply(types, type_text, "", origin)),
    if (targets$calibrate > 0) {
      sprintf(
        "Their level is calibrated by %s of the bootstrap.",
        counted(targets$calibrate, "round")
      )
    },
    if (!all(methods %in% origin$model$method)) {
      "Each row's method names its own estimator of the variances."
    },
    if (origin$failed > 0) {
      sprintf(
        "Replicates that could not be refitted are left out: %s.",
        format_count(origin$failed)
      )
    }
  )
}

type_text <- function(type, origin) {
  estimate <- if (is.null(origin$model$parts)) {
    "The estimate comes from the empirical best predictor: the target's mean given the data."
  } else {
    "The estimate is the product of the parts' predictions."
  }
  is_drawn <- !is.null(origin$model$parts) || !is.null(origin$targets$census)
  error <- "the root of the mean squared prediction error"
  md_paragraph(switch(
    type,
    equal_tailed = ,
    shortest = c(
      estimate,
      bootstrap_sentences(origin),
      if (type == "shortest" && !origin$targets$simultaneous) {
        "The interval is the shortest one."
      } else {
        "The interval misses as often above as below."
      },
      sprintf("The standard error is %s, from the same replicates.", error)
    ),
    mspe = c(
      estimate,
      sprintf("The interval assumes a normal error. The standard error is %s,", error),
      if (is_drawn) {
        sprintf("from %s simulated replicates.", format_count(max(origin$B)))
      } else {
        "from an approximation that allows for the estimated parameters."
      }
    ),
    cox = c(estimate, "The interval is Cox's, which treats the estimated parameters as known."),
    direct = "The estimate is the direct one, and its interval assumes a normal error.",
    synthetic = c(
      "The estimate is the regression alone.",
      "Its normal interval uses the variance of the random effects."
    ),
    level2 = c(
      "The estimate is the regression alone. Its interval is from a parametric bootstrap, scaled by",
      "the standard deviation of the random effects, and ignores the area's own data."
    ),
    sprintf("The interval is of the type %s.", md_names(type))
  ))
}

bootstrap_sentences <- function(origin) {
  model <- origin$model
  targets <- origin$targets
  is_summed <- targets$is_averaged || !is.null(targets$contrast)
  has_pivot <- model$family == "gaussian" &&
    is.null(targets$benchmark) &&
    (model$transform == "none" || !is_summed)
  c(
    sprintf(
      "In a parametric bootstrap, the fitted model was simulated and refitted %s times.",
      paste(format_count(origin$B), collapse = " or ")
    ),
    if (!is.null(model$parts)) {
      "Each part is bootstrapped alone, and the limits are read off the products of their draws."
    } else if (!is.null(targets$census)) {
      "The limits are read off one simulated value of the target for each replicate."
    } else if (has_pivot) {
      c(
        "The limits use the bootstrap's quantiles of the standardised prediction error in place of",
        "the normal ones (Chatterjee, Lahiri and Li, 2008)."
      )
    } else {
      "So the limits allow for the errors of the estimated parameters."
    }
  )
}
