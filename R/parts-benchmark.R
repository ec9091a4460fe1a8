# A benchmark for a product of parts. It is met in the estimates and in every draw, one part after
# another, so that categories still add up. As in the engine, an area's move on the link's scale
# follows its weight times its variance.

# As svyby_figures(), with a column `category`.
category_figures <- function(data, response) {
  statistics <- svyby_layout(data)$statistics
  # survey puts the factor's name before each level.
  first <- response$categories[1]
  named <- statistics[endsWith(statistics, first)]
  stems <- substr(named, 1, nchar(named) - nchar(first))
  stems <- Filter(function(stem) all(paste0(stem, response$categories) %in% statistics), stems)
  stems <- if (response$name %in% stems) response$name else stems
  if (length(stems) != 1) {
    stop_pbsae(
      "benchmark",
      "{.arg benchmark} must estimate one factor with the levels {some(response$categories)}.",
      x = "Its statistics are {some(statistics)}."
    )
  }
  tables <- lapply(
    paste0(stems, response$categories),
    svyby_figures,
    data = data,
    has_indicators = FALSE
  )
  figures <- do.call(rbind, tables)
  figures$category <- rep(response$categories, each = nrow(data))
  figures
}

# As read_benchmark(). `value` and `variance` have a column for each category, in the chain's order.
read_part_benchmark <- function(benchmark, base, spec, sizes) {
  chain <- spec$response$chain
  if (!is.data.frame(benchmark) || is.null(chain)) {
    return(read_benchmark(benchmark, base, spec, sizes))
  }
  if (is.null(benchmark[["category"]])) {
    stop_pbsae(
      "benchmark",
      "{.arg benchmark} needs a column {.var category}, with a figure for each."
    )
  }
  category <- id_text(benchmark$category)
  refuse_groups(setdiff(chain, category), "has no figure for the category")
  is_unknown <- !category %in% chain & !benchmark[["value"]] %in% 0
  refuse_groups(category[is_unknown], "has a figure for a category that the sample lacks:")
  each <- lapply(chain, function(own) {
    figures <- as.data.frame(benchmark)[
      category == own,
      names(benchmark) != "category",
      drop = FALSE
    ]
    kept <- c("are_totals", "is_published")
    attributes(figures)[kept] <- attributes(benchmark)[kept]
    read_benchmark(figures, base, spec, sizes)
  })
  column <- function(name) do.call(cbind, lapply(each, `[[`, name))
  sums <- rowSums(column("value"))
  refuse_groups(
    each[[1]]$labels[abs(sums - 1) > most_rounding],
    paste("does not add up to", if (is.null(each[[1]]$sizes)) 1 else "`pop_size`", "for")
  )
  if (any(abs(sums - 1) > 1e-9)) {
    inform_pbsae("benchmark", "The figures of {.arg benchmark} are scaled, so that they add up.")
  }
  replace(each[[1]], c("value", "variance"), list(column("value") / sums, column("variance")))
}

benchmark_parts <- function(spec, parts, layout) {
  chain <- spec$response$chain
  products <- multiply_parts(spec, parts)[
    if (is.null(chain)) 1 else match(chain, spec$response$categories)
  ]
  benchmark <- layout$benchmark
  survey <- survey_totals(spec$parts[[1]]$spec, layout$base, benchmark)
  benchmark$survey <- if (!is.null(survey)) sum_by(survey, layout$area, length(layout$first))
  benchmark$group <- benchmark$group[layout$first]
  rows <- benchmark_rows(benchmark, layout$totals, !is.na(products[[1]]$direct))
  wanted <- wanted_means(spec, products, rows)
  entries <- list(group = entry_rows(rows$weights), area = rows$weights$columns)
  weights <- rows$weights$values *
    if (is.null(chain)) parts[[1]]$values[entries$area, , drop = FALSE] else 1
  link <- stats::make.link(if (is.null(chain)) "log" else "logit")
  for (at in if (is.null(chain)) 2 else seq_along(parts)) {
    values <- parts[[at]]$values[entries$area, , drop = FALSE]
    figures <- wanted[[if (is.null(chain)) 1 else at]]
    values <- meet_figures(values, weights + 0 * values, entries$group, figures, link, rows$labels)
    parts[[at]]$values[entries$area, ] <- values
    weights <- weights * (1 - values)
  }
  is_far <- Reduce(`|`, lapply(wanted, attr, "is_far"))
  warn_if(
    any(is_far),
    "benchmark",
    "{.arg benchmark} is far from the survey's estimates for {some(rows$labels[is_far])}.",
    i = "Check that its figures are of the same population, and in the same units."
  )
  parts[[1]]$doubts[entries$area[is_far[entries$group]]] <- "benchmark"
  parts
}

# A figure is doubted beyond this many standard errors.
farthest_figure <- 5

# For each of the `products`, what each group's mean must be: its figure, and then the same less its
# error in each draw. The survey's own figure has the error of the estimates' mean, and more.
wanted_means <- function(spec, products, rows) {
  count <- dim(products[[1]]$values)[2] - 1
  size <- count * length(rows$labels)
  seed <- part_seed(spec$plan$seed, length(spec$parts) + 1)
  normals <- ask_engine("normals", list(seed = seed, count = size * length(products)))
  own <- rows$survey %||% rows$weights
  spent <- list(noise = 0, share = 0)
  lapply(seq_along(products), function(at) {
    product <- products[[at]]
    means <- rowsum(
      rows$weights$values * product$values[rows$weights$columns, , drop = FALSE],
      entry_rows(rows$weights)
    )
    errors <- means - means[, 1]
    square <- rowSums(errors^2) / count
    variances <- ifelse(is.finite(product$variances), product$variances, 0)
    figure <- if (is.null(rows$value)) times(own, product$direct) else as.matrix(rows$value)[, at]
    variance <- if (is.null(rows$value)) {
      times(own, variances, 2)
    } else {
      as.matrix(rows$variance)[, at]
    }
    is_own <- is.null(rows$value) || !is.null(rows$survey)
    # What the earlier categories' noise adds to them, the later ones lose in proportion.
    lost <- -spent$noise * figure / (1 - spent$share) + matrix(0, length(figure), count)
    rest <- pmax(variance - is_own * square - rowMeans(lost^2), 0)
    noise <- lost + sqrt(rest) * normals[(at - 1) * size + seq_len(size)]
    spent <<- list(noise = spent$noise + noise, share = spent$share + figure)
    is_far <- (figure - means[, 1])^2 > farthest_figure^2 * (square + variance)
    structure(figure + is_own * errors + cbind(0, noise), is_far = is_far & !is.null(rows$value))
  })
}

# Moves each column of `values` until its weighted sums are the `figures`, or as near as its range
# allows. This is Newton's method on the size of each group's move, within a bracket.
meet_figures <- function(values, weights, group, figures, link, labels) {
  etas <- link$linkfun(values)
  is_inside <- is.finite(etas)
  spread <- rowMeans((values - values[, 1])^2)
  rates <- weights[, 1] * spread / pmax(link$mu.eta(etas[, 1]), 1e-3 * sqrt(spread), 1e-300)
  rates[!is_inside[, 1] | spread <= 1e-24 * values[, 1]^2] <- 0
  most <- as.vector(tapply(rates, group, max))
  refuse_groups(labels[most == 0], "has nothing to adjust: the data fix every estimate in")
  rates <- rates / most[group]
  size <- 0 * figures
  low <- size - Inf
  high <- size + Inf
  for (step in 1:60) {
    moved <- etas + rates * size[group, , drop = FALSE]
    met <- ifelse(is_inside & rates > 0, link$linkinv(moved), values)
    excess <- rowsum(weights * met, group) - figures
    is_open <- abs(excess) > 1e-13 * abs(figures) & abs(size) < 1e4
    if (!any(is_open)) {
      break
    }
    slope <- rowsum(weights * rates * is_inside * link$mu.eta(moved), group)
    low[excess < 0] <- size[excess < 0]
    high[excess > 0] <- size[excess > 0]
    longest <- 1 + abs(size)
    newton <- size - pmax(pmin(excess / (slope + 1e-300), longest), -longest)
    size[is_open] <- ifelse(newton > low & newton < high, newton, (low + high) / 2)[is_open]
  }
  refuse_groups(
    labels[!(abs(excess[, 1]) <= 1e-10 * figures[, 1])],
    "cannot be met by estimates within their range, for",
    "A group whose direct estimates are all 0 needs an outside figure, or merging with another."
  )
  met
}
