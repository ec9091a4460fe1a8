# Each cell of `support` is tried: a "yes" gives a result, and a "no" is refused with a way out.

skip_if_not_installed("survey")
made <- made_census(m = 24, N = 30, n = c(6, 10))
units <- transform(made$survey, N = 30, w = 2 + people, t = ave(x, area, FUN = seq_along))
units <- transform(units, poor = as.numeric(y < 18), share = y / (20 + y))
areas <- transform(made_estimates(24), area = unique(units$area), region = rep(1:6, each = 4))
areas <- transform(areas, share = y / 20, t = rep(1:4, 6), n = n + 3, k = rep_len(1:5, 24))
areas <- transform(areas, N = 10 * n, people = n, sex = c("f", "m"))
design <- survey::svydesign(~1, strata = ~area, weights = ~w, data = units)
nested <- y ~ x + (1 | area)

# A call of each kind, and below what each feature changes in it.
calls <- list(
  area = list(formula = y ~ x, data = areas, D = "v"),
  estimated = list(formula = y ~ x, data = areas, D = quote(estimated(v, n))),
  unit = list(formula = nested, data = units),
  weighted = list(formula = nested, data = design),
  binomial = list(formula = cbind(k, n - k) ~ x, data = areas, family = "binomial"),
  poisson = list(formula = k ~ x + offset(log(n)), data = areas, family = "poisson"),
  binomial_terms = list(
    formula = cbind(k, n - k) ~ x + (1 | area) + (1 | t),
    data = areas,
    family = "binomial"
  ),
  poisson_terms = list(formula = k ~ x + (1 | area) + (1 | t), data = areas, family = "poisson"),
  census = list(formula = nested, data = units, newdata = made$census, by = "area"),
  benchmark = list(formula = y ~ x, data = areas, D = "v", benchmark = ~1),
  sums = list(formula = y ~ x, data = areas, D = "v", transform = "log", by = "region")
)
calls$census[c("indicator", "errors")] <- list("median", "normal")

with_response <- function(call, name) {
  call$formula[[2]] <- as.name(name)
  call["formula"]
}
with_design <- function(call) {
  if (!is.null(call$indicator) || !is.data.frame(call$data)) {
    return(list(data = design))
  }
  formula <- if (is.null(call$family)) y ~ 1 else poor ~ 1
  if (!is.null(call$family) && "t" %in% all.vars(call$formula)) {
    formula <- poor ~ (1 | region / area)
  }
  area <- if (!identical(call$family, "poisson")) "area"
  list(formula = formula, data = design, area = area, D = NULL)
}
changes <- list(
  D = function(call) list(D = call[["D"]] %||% "N"),
  weights = function(call) list(weights = "people"),
  n_eff = function(call) {
    own <- if (is.null(call$family)) list(transform = "arcsine")
    if (identical(call[["D"]], "v")) {
      own["D"] <- list(NULL)
    }
    c(with_response(call, "share"), n_eff = "N", own)
  },
  residual = function(call) list(residual = ~ ar1(0 + t | area)),
  design = with_design,
  nested = function(call) {
    call$formula[[3]] <- quote(x + (1 | region / area))
    call["formula"]
  },
  terms = function(call) {
    call$formula[[3]] <- quote(x + (1 | area) + (1 | t))
    call["formula"]
  },
  shrunk = function(call) {
    added <- . ~ . + s(x, k = 4) + many(people, sex) + sized(1 | area, 10 * xtfrm(factor(area)))
    list(formula = stats::update(call$formula, added))
  },
  log = function(call) list(transform = "log"),
  logit = function(call) c(with_response(call, "share"), transform = "logit"),
  box_cox = function(call) list(transform = "box_cox"),
  reml = function(call) list(method = "reml"),
  moments = function(call) list(method = "fh"),
  ols = function(call) list(beta = "ols"),
  zero_floor = function(call) list(method = "ml", floor = 0),
  indicator = function(call) list(indicator = "median", by = "area", newdata = made$census),
  populations = function(call) {
    rows <- if (is.null(call[["D"]]) && is.null(call$family)) transform(areas, N = 30)
    c(list(pop_size = "N", newdata = rows), if (!is.null(call$indicator)) list(by = "area"))
  },
  observation = function(call) {
    c(list(target = "observation"), if (!is.null(call$indicator)) without_indicator)
  },
  fixed = function(call) list(target = "fixed"),
  level2 = function(call) list(type = "level2"),
  calibrate = function(call) list(calibrate = 1),
  true_D = function(call) list(true_D = "N", verb = pb_coverage),
  conditional = function(call) list(conditional = TRUE, verb = pb_coverage)
)
without_indicator <- list(indicator = NULL, transform = "log")

run <- function(call, change) {
  change$residual <- if (!is.null(change$residual)) {
    if (identical(call$data, areas)) ~ ar1(0 + t | region) else change$residual
  }
  call[names(change)] <- change
  verb <- call$verb %||% pb_interval
  if (!is.null(call$verb)) {
    call[c("runs", "intervals")] <- list(2, "equal_tailed")
  }
  quietly(do.call(verb, c(Filter(length, call[names(call) != "verb"]), B = 24, seed = 1)))
}

test_that("the table has a name, a way out and a trial for each of its rows and columns", {
  expect_identical(dimnames(support), list(names(features), names(kind_labels)))
  expect_identical(dimnames(support), list(names(changes), names(calls)))
})

for (kind in colnames(support)) {
  test_that(paste("the table is true of", kind), {
    for (feature in rownames(support)[support[, kind] != "."]) {
      call <- calls[[kind]]
      outcome <- tryCatch(run(call, changes[[feature]](call)), pbsae_error = identity)
      text <- if (inherits(outcome, "error")) error_text(outcome)
      if (supports(kind, feature)) {
        expect(is.data.frame(outcome), paste(feature, "is refused:", text))
      } else {
        way_out <- substr(features[[feature]][2], 1, 20)
        is_refused <- inherits(outcome, "pbsae_error_unsupported") &&
          grepl(way_out, text, fixed = TRUE)
        expect(is_refused, paste(feature, "is not refused by the table:", text))
      }
    }
  })
}
