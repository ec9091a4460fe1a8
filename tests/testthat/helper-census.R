# A census with log-normal incomes `y`, and a survey of the first `n` units of each area.
made_census <- function(m = 12, N = 60, n = c(4, 8, 15), seed = 1) {
  withr::with_seed(seed, {
    units <- data.frame(area = sprintf("a%02d", rep(seq_len(m), each = N)), x = rnorm(m * N))
    number <- rep(seq_len(m), each = N)
    units$region <- LETTERS[1 + (number - 1) %/% 4]
    units$sex <- sample(c("f", "m"), m * N, replace = TRUE)
    units$people <- sample(5, m * N, replace = TRUE)
    effects <- rnorm(m, sd = 0.25)[number] + rnorm(m, sd = 0.2)[1 + (number - 1) %/% 4]
    units$y <- exp(3 + 0.3 * units$x + effects + rnorm(m * N, sd = 0.5))
    sampled <- rep(seq_len(N), m) <= rep_len(n, m)[number]
    list(
      units = units,
      survey = units[sampled, ],
      census = units[names(units) != "y"],
      linked = transform(units, y = ifelse(sampled, y, NA))
    )
  })
}

# A verb on such a census, with any of these arguments replaced.
on_census <- function(made, ..., verb = pb_interval) {
  arguments <- rlang::quos(
    formula = y ~ x + (1 | area),
    data = made$survey,
    newdata = made$census,
    by = area,
    transform = "box_cox",
    threshold = 14,
    B = 100,
    seed = 1
  )
  own <- rlang::enquos(...)
  if (!"indicator" %in% names(own)) {
    arguments$threshold <- NULL
  }
  arguments[names(own)] <- own
  rlang::eval_tidy(rlang::quo(verb(!!!arguments)))
}

all_indicators <- c(
  "mean",
  "headcount",
  "gap",
  "severity",
  "gini",
  "quintile_share",
  "median",
  "q10",
  "q97.5"
)

# The indicators from their definitions, in that order.
plain_indicators <- function(y, w = rep(1, length(y)), line = 14) {
  stepped <- function(p) {
    share <- cumsum(w[order(y)]) / sum(w)
    mean(sort(y)[c(which(share >= p - 1e-12)[1], which(share > p + 1e-12)[1])])
  }
  percentile <- function(p) if (all(w == w[1])) unname(quantile(y, p)) else stepped(p)
  top <- y > stepped(0.8)
  bottom <- y <= stepped(0.2)
  c(
    weighted.mean(y, w),
    vapply(0:2, function(power) weighted.mean((y < line) * (1 - y / line)^power, w), 0),
    sum(outer(w, w) * abs(outer(y, y, "-"))) / (2 * sum(w) * sum(w * y)),
    (if (any(top)) weighted.mean(y[top], w[top]) else max(y)) / weighted.mean(y[bottom], w[bottom]),
    vapply(c(0.5, 0.1, 0.975), percentile, 0)
  )
}

# As results list them: every group of one indicator, then of the next.
by_indicator <- function(units, group, values) {
  c(t(sapply(split(units, factor(group, unique(group))), values)))
}

# Areas of 30 clusters of 10, and a survey of 6 units from each of a few clusters.
made_clusters <- function(m = 16, taken = c(2, 3, 5), seed = 1) {
  withr::with_seed(seed, {
    units <- data.frame(area = rep(1:m, each = 300), psu = rep(1:(30 * m), each = 10))
    units$region <- (units$area + 3) %/% 4
    units$x <- rnorm(300 * m)
    effects <- rnorm(m, sd = 0.25)[units$area] + rnorm(30 * m, sd = 0.3)[units$psu]
    units$z <- 3 + 0.3 * units$x + effects + rnorm(300 * m, sd = 0.5)
  })
  units <- transform(units, y = exp(z), poor = as.numeric(z < log(14)))
  taken <- rep_len(taken, m)[units$area]
  survey <- transform(units, w = 50 / taken)[(units$psu - 1) %% 30 < taken & 1:10 <= 6, ]
  list(units = units, survey = survey, census = units[c("area", "region", "x")])
}
as_design <- function(survey, ids = ~psu, ...) {
  survey::svydesign(ids, weights = ~w, data = survey, ...)
}
