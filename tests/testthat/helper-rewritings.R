# Random small cases, and other ways to say them. See test-rewritings.R.

# A case has its `terms` and `response` as text, its tables, and the other arguments of its call.
case_arguments <- function(case) {
  env <- list2env(list(W = case$W), parent = globalenv())
  formula <- stats::reformulate(case$terms, case$response, env = env)
  data <- if (is.null(case$design)) case$rows else case$design(case$rows)
  arguments <- c(list(formula, data = data, family = case$family), case$arguments)
  arguments$newdata <- case$cells
  arguments
}

shown_rows <- function(result, case) {
  if (is.null(case$shown)) result else result[result$response == case$shown, ]
}

run_case <- function(case) {
  result <- shown_rows(do.call(pb_interval, c(case_arguments(case), B = 200, seed = 1)), case)
  result[match((case$name %||% identity)(case$areas), result$area), ]
}

# The errors of the case's model and of its direct estimates.
validate_case <- function(case) {
  arguments <- case_arguments(case)
  is_target <- names(arguments) %in% target_arguments
  models <- list(model = do.call(pb_fit, arguments[!is_target]))
  design <- if (case$kind == "domains") arguments["data"]
  result <- do.call(pb_validate, c(list(models, seed = 1), arguments[is_target], design))
  unlist(shown_rows(result, case)[c("rmse", "claimed", "weighted_rmse")])
}

# A clustered survey with unequal weights, and its population in cells. Only the area, the cluster
# and `x` matter. Of the other columns, `job` has more levels than the areas, and `zone` fewer.
random_survey <- function() {
  m <- sample(14:20, 1)
  psus <- sample(3:5, m, replace = TRUE)
  size <- sample(c(12, 18), 1)
  rows <- data.frame(area = rep(1:m, psus * size), psu = rep(seq_len(sum(psus)), each = size))
  count <- nrow(rows)
  each <- function(group, sd) stats::rnorm(max(group), sd = sd)[group]
  rows <- transform(rows, x = rbinom(count, 1, 0.5), age = sample(6, count, TRUE), unit = 1:count)
  rows <- transform(rows, job = sample(2 * m, count, TRUE), w = 200 * exp(each(psu, 0.3)))
  signal <- 0.5 * rows$x + each(rows$area, runif(1, 0.4, 0.7)) + each(rows$psu, runif(1, 0.6, 0.9))
  family <- sample(c("gaussian", "binomial", "poisson"), 1, prob = c(2, 2, 1))
  rows$y <- switch(
    family,
    gaussian = 10 + signal + rnorm(count),
    binomial = rbinom(count, 1, plogis(signal)),
    poisson = rpois(count, exp(signal / 2))
  )
  placed <- function(table) transform(table, zone = area %% 5, pair = (area + 1) %/% 2)
  list(
    kind = "survey",
    family = family,
    response = "y",
    terms = c("x", "(1 | area)"),
    areas = 1:m,
    rows = placed(rows),
    cells = placed(expand.grid(area = 1:m, age = 1:6, x = 0:1, N = 1e5)),
    design = function(rows) survey::svydesign(~psu, weights = ~w, data = rows),
    arguments = list(by = "area", pop_size = "N")
  )
}

# The same survey's direct estimates, in an area-level model.
random_domains <- function() {
  case <- random_survey()
  case$family <- sub("poisson", "gaussian", case$family)
  covariates <- data.frame(area = case$areas, z = rnorm(length(case$areas)))
  arguments <- list(area = "area", covariates = covariates)
  with_parts(case, kind = "domains", terms = "z", cells = NULL, arguments = arguments)
}

# Counts or direct estimates on a grid of squares, whose neighbours share a side or a corner.
random_map <- function() {
  rows <- expand.grid(east = seq_len(sample(4:6, 1)), north = seq_len(sample(5:6, 1)))
  m <- nrow(rows)
  rows <- transform(rows, area = sample(m), x = rnorm(m), n = sample(30:90, m, TRUE), v = 0.2)
  signal <- 0.3 * rows$x + sin(rows$east + runif(1, 0, 6)) / 2 + rnorm(m, sd = 0.3)
  family <- sample(c("gaussian", "binomial"), 1)
  rows$y <- if (family == "binomial") rbinom(m, rows$n, plogis(signal)) else rnorm(m, signal, 0.45)
  near <- which(as.matrix(dist(rows[1:2], "maximum")) == 1, arr.ind = TRUE)
  list(
    kind = "map",
    family = family,
    response = if (family == "binomial") "cbind(y, n - y)" else "y",
    terms = c("x", sprintf("%s(1 | area, W)", sample(c("bym2", "sar"), 1))),
    areas = 1:m,
    rows = rows,
    W = data.frame(from = rows$area[near[, 1]], to = rows$area[near[, 2]]),
    arguments = if (family == "gaussian") list(D = "v")
  )
}

# Areas with many covariates, of which a fifth are unsampled.
random_wide <- function() {
  rows <- made_wide(sample(c(40, 60, 80), 1), sample(5:12, 1), seed = sample(1e6, 1))
  family <- sample(c("gaussian", "binomial"), 1)
  list(
    kind = "wide",
    family = family,
    response = if (family == "binomial") "cbind(k, n - k)" else "y",
    terms = c("s(x, k = 5)", "many(starts_with(\"z\"))", "sized(1 | area, N)"),
    areas = rows$area,
    rows = rows,
    arguments = if (family == "gaussian") list(D = "v")
  )
}

# The same survey's poverty rates or Ginis, from a census of small cells.
random_census <- function() {
  case <- random_survey()
  case$rows$y <- exp(case$rows$y / stats::sd(case$rows$y) / 2 + rnorm(nrow(case$rows), sd = 0.3))
  case$cells$N <- sample(0:60, nrow(case$cells), replace = TRUE)
  case$arguments$transform <- sample(c("log", "box_cox"), 1)
  case$arguments$indicator <- sample(c("headcount", "gini"), 1)
  case$arguments$threshold <- if (case$arguments$indicator == "headcount") median(case$rows$y)
  with_parts(case, kind = "census", family = "gaussian")
}

# How far two results may differ: the root mean square of the estimates' gaps in standard errors,
# and the log of the ratio of their mean lengths. Other random numbers move the lengths, and
# another model the estimates too. A term above the areas changes what they are shrunk to.
agreements <- list(
  exact = c(estimate = 1e-4, length = 1e-4),
  redrawn = c(estimate = 1e-3, length = 0.1),
  close = c(estimate = 0.3, length = 0.15),
  regrouped = c(estimate = 0.75, length = 0.3)
)

# `change` rewrites a case of one `kind`. With a `cause`, pbsae may name that in place of agreeing.
rewriting <- function(kind, agreement, change, cause = NULL, families = NULL, needs = NULL) {
  list(
    kind = kind,
    tolerance = agreements[[agreement]],
    change = change,
    cause = cause,
    families = families,
    needs = needs
  )
}

with_parts <- function(case, ...) {
  parts <- list(...)
  replace(case, names(parts), parts)
}

with_term <- function(term, agreement = "close") {
  rewriting("survey", agreement, function(case) {
    if (grepl("job", term)) {
      case$cells <- merge(case$cells, unique(case$rows["job"]))
    }
    with_parts(case, terms = sample(c(case$terms, term)))
  })
}

with_design <- function(agreement, design) {
  rewriting("survey", agreement, function(case) with_parts(case, design = design))
}

with_stages <- function(ids) {
  with_design("exact", function(rows) survey::svydesign(ids, weights = ~w, data = rows))
}

with_replicates <- function(...) {
  with_design("exact", function(rows) {
    survey::as.svrepdesign(survey::svydesign(~psu, weights = ~w, data = rows), ...)
  })
}

both <- function(first, second) {
  replace(first, "change", list(function(case) second$change(first$change(case))))
}

shuffled <- function(table) {
  if (!is.null(table)) table[sample(nrow(table)), ]
}

with_neighbours <- function(form, needs = NULL, cause = NULL) {
  change <- function(case) with_parts(case, W = form(case$W, case$rows))
  rewriting("map", "exact", change, cause, needs = needs)
}

# In another order than the table's, with rows that add up to 1.
neighbour_matrix <- function(pairs, rows) {
  order <- sample(rows$area)
  unclass(proportions(table(factor(pairs$from, order), factor(pairs$to, order)), 1))
}

neighbour_list <- function(pairs, rows) {
  order <- sort(rows$area)
  lists <- lapply(order, function(area) sort(match(pairs$to[pairs$from == area], order)))
  structure(lists, class = "nb", region.id = as.character(order))
}

squares <- function(pairs, rows, error = 0) {
  square <- function(east, north) {
    corners <- cbind(east + c(0, 1, 1, 0), north + c(0, 0, 1, 1)) + runif(8, -error, error)
    sf::st_polygon(list(corners[c(1:4, 1), ]))
  }
  shuffled(sf::st_sf(area = rows$area, geometry = sf::st_sfc(Map(square, rows$east, rows$north))))
}

# After a response that is missing in a fifth of the rows.
among_responses <- function(kind) {
  rewriting(kind, "exact", function(case) {
    case$rows$other <- replace(case$rows$y, runif(nrow(case$rows)) < 0.2, NA)
    other <- if (case$response == "y") "other" else sub("y|k", "other", case$response)
    both <- sprintf("c(other = %s, own = %s)", other, case$response)
    with_parts(case, response = str2lang(both), shown = "own")
  })
}

with_ratio_of <- function(response, change = identity) {
  rewriting("domains", "exact", function(case) {
    with_parts(case, rows = change(case$rows), response = response)
  })
}

rewritings <- list(
  "among a survey's responses" = among_responses("survey"),
  "among a design's responses" = among_responses("domains"),
  "among a map's responses" = among_responses("map"),
  "among a wide table's responses" = among_responses("wide"),
  "a mean as a ratio" = with_ratio_of(quote(ratio(y, 1))),
  "a ratio in other units" = with_ratio_of(quote(ratio(y / 7, 1 / 7))),
  "a ratio with rows outside its denominator" = with_ratio_of(quote(ratio(y, b)), function(rows) {
    shuffled(rbind(cbind(rows, b = 1), transform(rows, b = 0, y = 0, w = 3 * w)))
  }),
  "a ratio for weights" = with_ratio_of(quote(ratio(y * b, b)), function(rows) {
    transform(rows, b = w, w = 200)
  }),
  "a crossed term with fewer levels" = with_term("(1 | age)"),
  "a crossed term with more levels" = with_term("(1 | job)"),
  "a term within the areas" = with_term("(1 | area:age)"),
  "a term of wider zones" = with_term("(1 | zone)", "regrouped"),
  "jackknife weights" = with_replicates("JK1"),
  "bootstrap weights" = with_replicates("subbootstrap", replicates = 100),
  "replicates and a crossed term" = both(with_term("(1 | age)"), with_replicates("JK1")),
  "replicates and a term within areas" = both(with_term("(1 | area:age)"), with_replicates("JK1")),
  "the units as a stage" = with_stages(~ psu + unit),
  "the areas as a stage" = with_stages(~ area + psu),
  "pairs of areas as a stage" = with_stages(~ pair + area + psu + unit),
  "stages and a crossed term" = both(with_term("(1 | job)"), with_stages(~ area + psu)),
  "the clusters as a term" = rewriting("survey", "redrawn", function(case) {
    with_parts(case, terms = c(case$terms, "(1 | area:psu)"))
  }),
  "clusters numbered within strata" = with_design("exact", function(rows) {
    rows$psu <- rows$psu - stats::ave(rows$psu, rows$area, FUN = min)
    survey::svydesign(~psu, strata = ~area, weights = ~w, data = rows, nest = TRUE)
  }),
  "a subset of a wider design" = with_design("exact", function(rows) {
    wider <- rbind(cbind(rows, is_in = TRUE), transform(rows, is_in = FALSE, y = rev(y)))
    subset(survey::svydesign(~psu, weights = ~w, data = shuffled(wider)), is_in)
  }),
  "cells for rows" = rewriting("survey", "redrawn", families = "binomial", function(case) {
    rows <- aggregate(cbind(y, n = 1 + 0 * y) ~ area + psu + x + w, case$rows, sum)
    with_parts(case, rows = rows, response = "cbind(y, n - y)")
  }),
  "cells for rows of counts" = rewriting("survey", "redrawn", families = "poisson", function(case) {
    rows <- aggregate(cbind(y, n = 1 + 0 * y) ~ area + psu + x + w, case$rows, sum)
    with_parts(case, rows = rows, terms = c(case$terms, "offset(log(n))"))
  }),
  "shares for the population" = rewriting("survey", "close", families = "binomial", function(case) {
    case$cells$N <- ifelse(case$cells$age <= 2, 9, 8)
    case
  }),
  "sorted tables" = rewriting("survey", "exact", function(case) {
    with_parts(case, rows = shuffled(case$rows), cells = shuffled(case$cells))
  }),
  "a row for each unit" = rewriting("census", "exact", function(case) {
    case$arguments$pop_size <- NULL
    with_parts(case, cells = shuffled(case$cells[rep(seq_len(nrow(case$cells)), case$cells$N), ]))
  }),
  "larger cells" = rewriting("census", "exact", function(case) {
    with_parts(case, cells = aggregate(N ~ area + x, case$cells, sum))
  }),
  "among a census's responses" = among_responses("census"),
  "names for codes" = rewriting("survey", "redrawn", function(case) {
    name <- function(area) paste("Area", 100 - area)
    case$rows$area <- factor(name(case$rows$area))
    case$cells$area <- name(case$cells$area)
    with_parts(case, name = name)
  }),
  "another coding of a covariate" = rewriting("survey", "close", cause = "`x`", function(case) {
    case$cells$x <- case$cells$x + 1
    case
  }),
  "another spelling of a group" = rewriting("survey", "exact", cause = "`age`", function(case) {
    case$rows$age <- paste("band", case$rows$age)
    case$cells$age <- sub("band 6", "oldest", paste("band", case$cells$age))
    with_parts(case, terms = c(case$terms, "(1 | age)"))
  }),
  "other units and another order of covariates" = rewriting("wide", "exact", function(case) {
    case$rows <- transform(case$rows, z1 = -1000 * z1, z2 = z2 + 50, x = x / 10, N = N / 1000)
    with_parts(case, rows = shuffled(case$rows)[sample(names(case$rows))])
  }),
  "covariates from a second table" = rewriting("wide", "exact", function(case) {
    is_own <- names(case$rows) %in% c("y", "v", "k", "n")
    case$arguments$covariates <- shuffled(case$rows[!is_own])
    with_parts(case, rows = case$rows[is_own | names(case$rows) == "area"])
  }),
  "unsampled areas as newdata" = rewriting("wide", "redrawn", function(case) {
    with_parts(case, rows = case$rows[!is.na(case$rows$y), ], cells = case$rows)
  }),
  "a copied and a constant covariate" = rewriting("wide", "redrawn", function(case) {
    with_parts(case, rows = transform(case$rows, z_again = 3 * z2, z_flat = 1))
  }),
  "the areas' intercept written too" = rewriting("wide", "exact", function(case) {
    with_parts(case, terms = c(case$terms, "(1 | area)"))
  }),
  "a sorted map" = rewriting("map", "exact", function(case) {
    with_parts(case, rows = shuffled(case$rows), W = shuffled(case$W))
  }),
  "a merged map" = rewriting("map", "exact", function(case) {
    is_own <- names(case$rows) != "x"
    with_parts(case, rows = merge(case$rows[is_own], case$rows[c("area", "x")]))
  }),
  "rates for counts" = rewriting("map", "exact", families = "binomial", function(case) {
    with_parts(case, response = "I(y / n)", arguments = list(n_eff = "n"))
  }),
  "each pair once" = with_neighbours(function(pairs, rows) pairs[pairs$from < pairs$to, ]),
  "pairs with spaces" = with_neighbours(cause = "`W`", function(pairs, rows) {
    transform(pairs, to = paste0(" ", to))
  }),
  "a matrix" = with_neighbours(neighbour_matrix),
  "a sparse matrix" = with_neighbours(function(...) {
    W <- neighbour_matrix(...)
    Matrix::Matrix(W, sparse = TRUE, dimnames = unname(dimnames(W)))
  }),
  "a list" = with_neighbours(neighbour_list),
  "a list with weights" = with_neighbours(needs = "spdep", function(...) {
    spdep::nb2listw(neighbour_list(...))
  }),
  "polygons" = with_neighbours(squares, needs = "sf"),
  "polygons with rounding errors" = with_neighbours(needs = "sf", function(...) {
    squares(..., error = 1e-10)
  })
)

applies_to_case <- function(rewriting, case) {
  rewriting$kind == case$kind &&
    case$family %in% (rewriting$families %||% case$family) &&
    all(vapply(rewriting$needs, requireNamespace, TRUE, quietly = TRUE))
}

# NULL if a rewritten case agrees with the `plain` result, or pbsae names the cause. Else why not.
disagreement <- function(rewriting, case, plain) {
  said <- ""
  note <- function(condition) said <<- paste(said, conditionMessage(condition))
  result <- tryCatch(
    quietly(withCallingHandlers(run_case(rewriting$change(case)), pbsae_warning = note)),
    pbsae_error = function(error) {
      note(error)
      NULL
    }
  )
  if (!is.null(rewriting$cause) && grepl(rewriting$cause, said)) {
    return(NULL)
  }
  gaps <- c(
    estimate = sqrt(mean(((result$estimate - plain$estimate) / plain$se)^2)),
    length = abs(log(mean(half_width(result)) / mean(half_width(plain))))
  )
  if (!isTRUE(all(gaps <= rewriting$tolerance))) {
    paste(toString(paste(names(gaps), signif(gaps, 2))), if (is.null(result)) said)
  }
}
