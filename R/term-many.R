#' Many covariates, smooth curves, and areas of different sizes
#'
#' `many()`, `s()` and `sized()` are terms for a model's formula. They work in every family, with
#' tables, designs, units and [indicators], and together with every term of [pb_fit()]. Each has a
#' variance parameter that is estimated again in every bootstrap replicate, so the intervals allow
#' for its uncertainty. They are not functions: add each to the formula with `+`, and not inside an
#' interaction or another call.
#'
#' `many()` and `s()` count as covariates. So an area-level model with no other random term keeps
#' its random effect for each row, and `target = "fixed"` and the synthetic estimate include these
#' terms. A fit can predict `newdata`, and warns if the covariates there lie far outside the
#' sample's range.
#'
#' @section Covariates with no search:
#' `many(...)` takes covariates whose coefficients are shrunk towards 0, as in ridge regression, so
#' that you need not select among them. Name them as in `dplyr::select()`:
#' `many(age:income, starts_with("sat_"), all_of(names))`. Also write the one or two that you trust
#' most as ordinary terms, so that they are not shrunk.
#'
#' * It takes columns, and not expressions such as `log(x)` or `factor(x)`: compute those in the
#'   table.
#' * Columns may be numbers, logicals, dates or categories. They are standardised, so their units
#'   and their order do not matter.
#' * There may be more columns than areas, up to 1,000. Each category of a factor counts as one
#'   column. The time grows with the cube of the number of columns.
#' * Constant columns are ignored, and a column that is there twice counts once. Extreme values are
#'   winsorised: for a normal column, at about 11 standard deviations from the mean. A missing value
#'   is an error, unless `na.action = na.omit`.
#' * The response, its variance, the weights, the design's clusters and the columns that name the
#'   areas or groups are always left out, with a message. So is a column that is a monotone function
#'   of one of them, such as the standard error when `D` is the variance, unless you name that
#'   column itself.
#' * pbsae cannot recognise other estimates from the same survey. Leave them out yourself, because
#'   their sampling errors are correlated with those of the response.
#'
#' `many()` has two variances in [pb_variances()]. `many_linear` is for linear effects.
#' `many_curved` is for a Gaussian process in the covariates, which fits curves and interactions.
#' Each is the variance that its part adds to a typical row, so you can compare it with `A`. With
#' very few areas or distinct values, there is no curved part.
#'
#' In a unit-level model, give the area-level columns as `covariates`. They are joined both to the
#' sample and to `newdata`, but are stored once for each area, and not for each row of a census. The
#' census's area means of the unit-level covariates are often useful there.
#'
#' `many()` and `s()` are not linear in their columns. So if those columns vary within areas,
#' `newdata` needs a row for each unit or cell, and not the areas' means.
#'
#' @section Smooth curves:
#' `s(x)` is a penalised spline whose smoothness is estimated, and `s(x, z)` is a surface. They take
#' the arguments of [mgcv::s()], such as `k`, `bs` and `by`, for any basis with one penalty, but not
#' `sp`, `id` or `fx`. The part that is not penalised, such as the straight line, is among the
#' coefficients as `s(x).1`. With `method = "reml"` the fit is that of `mgcv::gam()`. If you have
#' defined a function called `s`, the formula uses yours.
#'
#' @section Areas of different sizes:
#' The true means of small areas often lie further from the regression than those of large areas.
#' With one variance for all, the intervals of the small areas are then too short.
#' `sized(1 | area, N)` gives each area a random effect of variance \eqn{A + C / N}. In
#' [pb_variances()], \eqn{A} has the name of the areas' column, and \eqn{C} is `C`. If the formula
#' also has `(1 | area)` or `bym2(1 | area, W)`, then `sized()` adds only \eqn{C / N}.
#' `D = estimated(N = )` adds the same term.
#'
#' * `N` is the population of the whole area: a positive column or expression, with the same value
#'   in all the area's rows.
#' * `N` does not make the target a finite population: `pop_size` does that. See the table of sizes
#'   and weights in `vignette("which-call")`.
#' * An area that is in `data` always keeps the `N` that it has there. For any other area, `newdata`
#'   or `covariates` must give `N`.
#' * If the `N` of an unsampled area is under a tenth of the smallest sampled `N`, it is raised to
#'   that tenth, with a warning.
#' * If the largest `N` is under 1.05 times the smallest, \eqn{C} is left out.
#' * With [indicators] and nested areas, `sized()` must be the term of the lowest level of areas.
#'
#' @seealso `vignette("publishing")` for the evidence, `vignette("algorithm")` for the formulas, and
#'   [summary.pb_fit()], [tidy.pb_fit()] and [plots] for what a fit shows of these terms.
#' @examples
#' fit <- pb_fit(api ~ meals + many(ell, schools) + sized(1 | county, schools), ca_counties,
#'   D = variance
#' )
#' summary(fit)
#' pb_interval(fit, B = 200, seed = 1)
#'
#' pb_fit(api ~ s(meals) + type + (1 | county), ca_schools)
#' @name many
#' @aliases s sized
NULL

# `many(...)` makes two terms. One is linear in the standardised columns, and the other is a
# Gaussian process in their normal scores. See model-shrunk.R.

# A value is cut off this many times the width of the middle 90% beyond that: for a normal column,
# at 11.5 standard deviations. A nearer limit would hide that an area is unlike all others.
wild_widths <- 3
# The process keeps its leading components. It is built on at most this many of the sampled points.
kernel_rank <- 40
most_landmarks <- 400

parse_many <- function(code, env) {
  if (length(code) < 2 || any(nzchar(names(code)))) {
    refuse_term(code, "Name its columns as in dplyr::select(), such as many(age:income).")
  }
  label <- code_text(code)
  label <- if (nchar(label) > 60) paste0(strtrim(label, 55), "...)") else label
  list(list(type = "many", label = label, code = code))
}

# Each column is a variable of its own. They are sorted, so that their order changes nothing.
select_many <- function(term, inputs, env, taken) {
  table <- inputs$table
  selection <- rlang::new_quosure(as.call(c(quote(c), as.list(term$code)[-1])), env)
  names <- names(blaming(
    tidyselect::eval_select(selection, table$columns, allow_rename = FALSE),
    "formula",
    c(
      "The columns of {.code {term$label}} could not be selected in {.arg data}.",
      i = "{.fn many} takes columns, and not expressions. Compute those in the table first."
    )
  ))
  check_shrunk_count(length(names), length(table$row), term$label)
  is_unnamed <- !names %in% vapply(as.list(term$code)[-1], code_text, "")
  is_copy <- vapply(table$columns[names], is_copy_of, TRUE, taken)
  left_out <- names[names %in% taken$names | (is_unnamed & is_copy)]
  if (length(left_out) == length(names)) {
    stop_pbsae(
      "formula",
      "{.code {term$label}} selects no covariate.",
      i = if (length(names) > 0) "It cannot take the response, its variance or the areas' names."
    )
  }
  if (length(left_out) > 0) {
    inform_pbsae(
      "covariates",
      "{.fn many} leaves out {some(left_out, '`')}: the response, the sample's design and the \\
      areas' names are not covariates."
    )
  }
  rlang::syms(stats::setNames(nm = sort(setdiff(names, left_out), method = "radix")))
}

# What is no covariate: the `names` of columns, `figures` for each row, and the areas' `groups`.
taken_columns <- function(parts, inputs, env, request) {
  table <- inputs$table
  errors <- inputs$errors
  quosures <- mget(c("area", "weights", "n_eff", "residual"), request, ifnotfound = list(NULL))
  own <- if (is_estimated(request$D)) estimated_arguments(request$D) else list(request$D)
  quosures <- Filter(length, c(quosures, own[!rlang::names2(own) %in% c("N", "trend")]))
  keys <- c(names(inputs$area$columns), group_columns_of(parts))
  design <- errors$design
  names <- c(
    all.vars(parts$response),
    unlist(lapply(quosures, function(own) freeze_argument(own, table)$columns)),
    c(keys, inputs$reserved, names(design$cluster), colnames(design$repweights))
  )
  y <- tryCatch(suppressWarnings(eval(parts$response, table$columns, env)), error = identity)
  y <- if (is.numeric(y) && NCOL(y) == 2) y[, 1] / rowSums(y) else y
  rate <- function(offset) y / exp(eval(offset, table$columns, env))
  rates <- lapply(offsets_of(parts$fixed), function(own) tryCatch(rate(own), condition = identity))
  figures <- c(
    list(y),
    rates,
    errors[c("variances", "weights", "survey")],
    errors$sizes["variance"]
  )
  is_figure <- function(x) is.numeric(x) && length(x) == length(table$row)
  groups <- lapply(table$columns[intersect(keys, names(table$columns))], function(x) match(x, x))
  list(names = names, figures = Filter(is_figure, figures), groups = groups)
}

# Whether a column only rises or falls with one of the `taken` figures, or names the rows or groups.
is_copy_of <- function(column, taken) {
  if (!is.atomic(column) || is.matrix(column)) {
    return(FALSE)
  }
  if (is.character(column) || is.factor(column)) {
    groups <- match(column, column)
    return(!anyDuplicated(column) || any(vapply(taken$groups, identical, TRUE, groups)))
  }
  any(vapply(taken$figures, has_same_order, TRUE, as.numeric(column)))
}

# The first few rows settle it for nearly every column.
has_same_order <- function(figure, column) {
  both <- which(!is.na(figure + column))
  agree <- function(rows) {
    ranks <- lapply(list(figure, column), function(x) rank(signif(x[rows], 7)))
    all(ranks[[1]] == ranks[[2]]) || all(ranks[[1]] + ranks[[2]] == length(rows) + 1)
  }
  length(both) >= 10 && agree(both[1:10]) && agree(both) && diff(range(figure[both])) > 0
}

learn_many <- function(term, points) {
  scales <- Filter(length, lapply(points, learn_variable))
  if (length(scales) == 0) {
    return(list())
  }
  basis <- list(scales = scales)
  widths <- lapply(scales, function(own) lengths(lapply(own, `[[`, "centre")))
  check_shrunk_count(sum(unlist(widths)), NROW(points[[1]]), term$label)
  basis$weights <- repeat_weights(standardised(basis, points))
  linear <- c(basis, list(axes = principal_axes(standardised(basis, points))))
  bases <- Filter(length, list(many_linear = linear, many_curved = learn_kernel(basis, points)))
  lapply(names(bases), function(name) replace(term, c("name", "basis"), list(name, bases[[name]])))
}

# How each of a variable's columns is standardised. A constant one is left out.
learn_variable <- function(x) {
  learn <- if (is_category(x)) learn_categories else learn_numbers
  scales <- Map(function(own, at) c(learn(own), at = at), single_columns(x), seq_len(NCOL(x)))
  Filter(function(scale) length(scale) > 1, scales)
}

is_category <- function(x) {
  is.character(x) || is.factor(x)
}

# A factor weighs as much as one number, so a rare category is shrunk hard. The last column is for
# categories that the sample lacks.
learn_categories <- function(x) {
  levels <- sort(unique(x), method = "radix")
  shares <- c(tabulate(match(x, levels)) / length(x), 0)
  if (length(levels) > 1) list(levels = levels, centre = shares, sd = sqrt(1 - sum(shares^2)))
}

learn_numbers <- function(x) {
  x <- as.numeric(x)
  if (diff(range(x)) <= 1e-12 * max(abs(x))) {
    return(NULL)
  }
  middle <- stats::quantile(x, c(0.05, 0.95), names = FALSE)
  fences <- if (diff(middle) > 0) middle + c(-1, 1) * wild_widths * diff(middle) else range(x)
  tamed <- pmin(pmax(x, fences[1]), fences[2])
  scores <- stats::qnorm((rank(x) - 0.5) / length(x))
  scores <- (scores - mean(scores)) / root_mean_square(scores - mean(scores))
  # A knot for every 0.02 of a normal score is as good as all.
  sums <- unname(rowsum(cbind(x, scores, 1), round(scores / 0.02)))
  list(
    centre = mean(tamed),
    sd = root_mean_square(tamed - mean(tamed)),
    fences = fences,
    knots = sums[, 1] / sums[, 3],
    scores = sums[, 2] / sums[, 3]
  )
}

root_mean_square <- function(x) {
  sqrt(mean(x^2))
}

# The points' standardised columns, or their normal scores.
standardised <- function(basis, points, as_scores = FALSE) {
  of_column <- function(scale, x, name) {
    if (!is.null(scale$levels)) {
      at <- match(as.character(x), scale$levels, nomatch = length(scale$centre))
      return(sweep(outer(at, seq_along(scale$centre), "=="), 2, scale$centre) / scale$sd)
    }
    x <- if (is_category(x)) as_numbers(x, backtick(name)) else as.numeric(x)
    if (as_scores) {
      return(stats::approx(scale$knots, scale$scores, x, rule = 2, ties = mean)$y)
    }
    (pmin(pmax(x, scale$fences[1]), scale$fences[2]) - scale$centre) / scale$sd
  }
  columns <- lapply(names(basis$scales), function(name) {
    own <- single_columns(points[[name]])
    lapply(basis$scales[[name]], function(scale) of_column(scale, own[[scale$at]], name))
  })
  x <- do.call(cbind, do.call(c, columns))
  if (is.null(basis$weights)) x else sweep(x, 2, basis$weights, "*")
}

# A column that is there k times counts once, with a weight of 1 / sqrt(k) for each. A factor's
# columns have a mean square under 1, and keep their weights.
repeat_weights <- function(x) {
  1 / sqrt(pmax(1, colSums(abs(crossprod(x)) > (1 - 1e-9) * nrow(x))))
}

# A component with an eigenvalue under 1 says less than one point does alone. It would pass for the
# sampled areas' own effects, and leave too little variance for the others'. So each eigenvalue
# loses 1, and only what is left counts.
learn_kernel <- function(basis, points) {
  scores <- standardised(basis, points, as_scores = TRUE)
  basis$spread <- 2 * sum(scores^2) / nrow(scores)
  # Landmarks are spaced evenly along the first principal component, whatever the rows' order.
  sorted <- order(scores %*% principal_axes(scores)[, 1])
  count <- min(nrow(scores), most_landmarks)
  spaced <- ceiling((seq_len(count) - 0.5) * nrow(scores) / count)
  basis$landmarks <- scores[sorted[spaced], , drop = FALSE]
  kernel <- kernel_at(basis, basis$landmarks)
  means <- colMeans(kernel)
  found <- eigen(kernel - outer(means, means, "+") + mean(means), symmetric = TRUE)
  excess <- found$values - count / nrow(scores)
  kept <- utils::head(which(excess > 0), kernel_rank)
  if (length(kept) == 0) {
    return(NULL)
  }
  map <- sweep(found$vectors[, kept, drop = FALSE], 2, sqrt(excess[kept]) / found$values[kept], "*")
  basis$axes <- map %*% principal_axes(sweep(kernel, 2, means) %*% map)
  replace(basis, "centre", list(drop(means %*% basis$axes)))
}

# exp(-|r - r'|^2 / 2p), for each row r of `scores` and each landmark.
kernel_at <- function(basis, scores) {
  squares <- outer(rowSums(scores^2), rowSums(basis$landmarks^2), "+")
  exp((2 * tcrossprod(scores, basis$landmarks) - squares) / basis$spread)
}

many_columns <- function(basis, points) {
  count <- NROW(points[[1]])
  check_memory(16 * count * ncol(basis$axes), "The columns of `many()`")
  of_rows <- function(rows) {
    x <- standardised(basis, lapply(points, take_rows, rows), !is.null(basis$landmarks))
    if (is.null(basis$landmarks)) {
      return(x %*% basis$axes)
    }
    sweep(kernel_at(basis, x) %*% basis$axes, 2, basis$centre)
  }
  list(block = in_blocks(count, of_rows))
}

register_term(
  "many",
  usage = "many(...)",
  parse = parse_many,
  outside = function(code) all.vars(code),
  select = select_many,
  learn = learn_many,
  columns = many_columns,
  size = function(terms) c(covariate = length(terms[[1]]$basis$scales)),
  coefficients = function(term) if (is.null(term$basis$landmarks)) covariate_loadings(term$basis),
  curves = many_curves,
  # It cuts such values off, and of dozens of skewed covariates one is often a few ranges out.
  reach = 20
)
