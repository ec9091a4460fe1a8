# What was estimated, and how its intervals were made, in words.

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
      "It is for a finite population: sampled units count as observed, and the rest as predicted."
    }
  )
}

indicator_meanings <- c(
  mean = "the mean",
  headcount = "the share below the threshold",
  gap = "the mean of $1 - y / \\text{threshold}$, with 0 for units that are not below it",
  severity = "the mean of $(1 - y / \\text{threshold})^2$, with 0 for units that are not below it",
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
        "The model predicts the responses of a census, and each target is a function of those",
        sprintf("in one group: %s.", paste0(names, " is ", meanings, collapse = "; "))
      )
    },
    if (!is.null(census$threshold)) sprintf("The threshold is %s.", md_text(census$threshold)),
    if (census$has_weights) "Each unit is weighted by its number of people.",
    if (census$is_empirical) {
      "Predicted errors are drawn from the survey's own residuals, and need not be normal."
    },
    if (census$is_checked) {
      c(
        "The model's bias in each area is estimated from the area's own sample. That moves the",
        "estimate towards the direct one, and lengthens its interval."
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
  level <- paste0(rounded(100 * unique(table$level), 6), "%")
  label <- function(type) {
    methods <- method_labels[intersect(table$method[table$type == type], variance_methods)]
    named <- if (length(methods) > 0) paste0(" (", in_words(methods), ")")
    paste0("\n\nThe type ", md_names(type), named, ": ")
  }
  labels <- if (length(types) > 1) vapply(types, label, "")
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
    if (isTRUE(origin$failed > 0)) {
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
        "The interval is equal-tailed: it is made to miss as often above as below."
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
      "The estimate is the regression alone. Its interval is from a parametric bootstrap,",
      "scaled by the standard deviation of the random effects. It ignores the area's own data."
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
