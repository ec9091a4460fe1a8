# The report's section on the sample and its design.

sample_section <- function(each, table) {
  listed <- function(items_of) {
    lapply(by_same_text(each, function(own) md_list(items_of(own))), `[`, c("heading", "text"))
  }
  md_blocks(
    sprintf(
      "The table of estimates has %s, of which %s a direct estimate.",
      counted(nrow(table), "row"),
      counted(sum(!is.na(table$direct)), "has", "have")
    ),
    if (is.null(each)) "The sample and its design are not recorded.",
    listed(design_items),
    listed(function(own) c(sample_items(own$model$parts[[1]] %||% own$model), md_text(own$dropped)))
  )
}

design_items <- function(origin) {
  design <- origin[["design"]]
  if (is.null(design)) {
    return(without_design(origin))
  }
  c(
    sprintf(
      "The survey design that was given has %s, whose weights add up to %s.",
      counted(design$units, "sampled unit"),
      format_count(round(design$population))
    ),
    if (!is.null(design$replicates)) {
      sprintf("Its design has %d replicate weights (%s).", design$replicates, md_text(design$type))
    } else {
      stage_sentences(design)
    }
  )
}

without_design <- function(origin) {
  sampling <- (origin$model$parts[[1]] %||% origin$model)$sampling
  if (sampling$is_weighted || sampling$is_from_design) {
    "The data came from a survey design, whose details are not recorded."
  } else if (is_partial(origin)) {
    "No survey design is recorded."
  } else {
    "The data were given without a survey design."
  }
}

stage_sentences <- function(design) {
  md_paragraph(
    sprintf(
      "Its design has %s, %s and %s.",
      if (design$strata == 1) "no strata" else counted(design$strata, "stratum", "strata"),
      counted(design$stages, "stage"),
      if (design$psus == design$units) {
        "no clusters"
      } else {
        counted(design$psus, "primary sampling unit")
      }
    ),
    if (design$has_fpc) "It has a finite population correction.",
    if (design$is_calibrated) "Its weights are calibrated."
  )
}

sample_items <- function(model) {
  noun <- row_noun(model)
  joins_rows <- function(term) isTRUE(term$count < model$sampled) && is.null(term$time)
  grouped <- Filter(joins_rows, model$terms)
  groups_of <- function(term) {
    paste(counted(term$count, "group"), "by", md_names(term$groups))
  }
  sizes <- rounded(model$sampling$sizes)
  c(
    md_paragraph(
      sprintf("The model is fitted to %s.", counted(model$sampled, noun)),
      if (model$rows > model$sampled) {
        sprintf("The data also list %s with no sample.", counted(model$rows - model$sampled, noun))
      }
    ),
    if (length(grouped) > 0) {
      sprintf("The sample has %s.", in_words(unique(vapply(grouped, groups_of, ""))))
    },
    if (model$family == "binomial" && model$trials != model$sampled) {
      what <- if (model$is_effective) "effective sample sizes" else "trials"
      sprintf("The %s add up to %s.", what, format_count(round(model$trials)))
    },
    if (length(sizes) > 0) {
      sprintf(
        "A direct estimate rests on %s sampled units, or clusters if the sample is clustered.%s",
        paste(unique(sizes[-2]), collapse = " to "),
        if (sizes[1] == sizes[3]) "" else sprintf(" The median is %s.", sizes[2])
      )
    }
  )
}
