# What each kind of model takes. Every refusal of a feature reads this table, and so do the help
# and a test that tries each cell. A dot means that the feature makes it another kind, or that the
# model decides.

model_support <- "
              area estimated unit weighted binomial poisson binomial_terms poisson_terms
  D           yes  yes       .    no       no       no      no             no
  weights     no   no        yes  no       no       no      no             no
  n_eff       yes  no        .    no       yes      no      yes            no
  residual    yes  yes       yes  no       no       no      no             no
  design      yes  yes       .    yes      yes      .       yes            yes
  nested      yes  yes       yes  yes      .        .       yes            yes
  terms       yes  yes       yes  yes      .        .       yes            yes
  shrunk      yes  yes       yes  yes      .        .       yes            yes
  log         yes  yes       yes  yes      no       no      no             no
  logit       yes  yes       no   no       no       no      no             no
  box_cox     no   no        yes  yes      no       no      no             no
  reml        yes  yes       yes  yes      no       no      no             no
  moments     yes  yes       no   no       no       no      no             no
  ols         yes  yes       yes  no       no       no      no             no
  zero_floor  yes  yes       yes  yes      no       no      no             no
  indicator   no   no        yes  yes      no       no      no             no
  populations no   no        yes  yes      yes      no      yes            no
  observation yes  yes       yes  yes      no       no      no             no
  fixed       yes  yes       yes  yes      no       no      yes            yes
  level2      yes  yes       yes  yes      no       no      no             no
  calibrate   yes  yes       yes  yes      yes      yes     yes            yes
  true_D      yes  yes       no   no       no       no      no             no
  conditional yes  no        no   no       no       no      no             no
"
target_support <- "
              census benchmark sums
  D           .      .         .
  weights     no     .         .
  n_eff       .      .         .
  residual    no     .         .
  design      yes    .         .
  nested      yes    .         .
  terms       no     .         .
  shrunk      yes    .         .
  log         yes    .         .
  logit       no     .         .
  box_cox     yes    .         .
  reml        yes    .         .
  moments     no     .         .
  ols         no     .         .
  zero_floor  yes    .         .
  indicator   yes    .         .
  populations yes    .         .
  observation yes    no        yes
  fixed       no     no        yes
  level2      no     no        no
  calibrate   no     no        no
  true_D      no     .         .
  conditional no     no        no
"
support <- as.matrix(cbind(
  utils::read.table(text = model_support),
  utils::read.table(text = target_support)
))

kind_labels <- c(
  area = "an area-level model",
  estimated = "an area-level model with `estimated()` variances",
  unit = "a unit-level model",
  weighted = "a unit-level model with survey weights",
  binomial = "`family = binomial` with one random intercept",
  poisson = "`family = poisson` with one random intercept",
  binomial_terms = "`family = binomial` with other random terms",
  poisson_terms = "`family = poisson` with other random terms",
  census = "`indicator` or a unit-level `transform`",
  benchmark = "`benchmark`",
  sums = "`by`, `contrast` or a drawn population, under a transform or a family"
)

# Each feature's name, and the nearest call that works without it.
features <- list(
  D = c("`D`", "Leave it out. For a Fay-Herriot model, give `D` and `area` with no `family`."),
  weights = c(
    "`weights`",
    "Leave it out. Give a proportion's sample size as `n_eff`, a Poisson count's exposure as \\
    `offset(log(exposure))`, and survey weights through a design."
  ),
  n_eff = c(
    "`n_eff`",
    "It goes with a table of rates, and `family = binomial` or the arcsine. Give a Poisson \\
    count's exposure as `offset(log(exposure))`."
  ),
  residual = c("`residual`", "Leave it out, or fit a linear model to a plain data frame."),
  design = c("a survey design", "Leave out `area`, and write a term such as `(1 | area)`."),
  nested = c("`(1 | region/area)`", "Use one random intercept, such as `(1 | area)`."),
  terms = c("another random term", "Use `(1 | area)` or `(1 | region/area)`."),
  shrunk = c("`many()`, `s()` or `sized()`", "Write the covariates as ordinary terms."),
  log = c("`transform = \"log\"`", "Leave it out: the family has its own link."),
  logit = c(
    "`transform = \"logit\"` or `\"arcsine\"`",
    "For rates, use `family = binomial` with no `transform`. Units take `\"log\"` or `\"box_cox\"`."
  ),
  box_cox = c(
    "`transform = \"box_cox\"` or `\"log_shift\"`",
    "Fit a linear model to the units. Areas take `\"log\"`, `\"logit\"` or `\"arcsine\"`."
  ),
  reml = c("`method = \"reml\"` or `\"adj_reml\"`", "Use `\"adj_ml\"` or `\"ml\"`."),
  moments = c(
    "`method = \"fh\"` or `\"pr\"`",
    "These are for Fay-Herriot models with one variance. Leave out `method`."
  ),
  ols = c("`beta = \"ols\"`", "Leave out `beta`: it would ignore the rows' weights."),
  zero_floor = c("a bootstrap with `floor = 0`", "Leave out `floor`."),
  indicator = c("`indicator`", "Fit the units, with no `D` or `family`: `y ~ x + (1 | area)`."),
  populations = c(
    "`pop_size` as a finite population",
    "As a weight it needs `by` or `benchmark`, such as `by = 1`."
  ),
  observation = c("`target = \"observation\"`", "Leave out `target`, for the signal."),
  fixed = c("`target = \"fixed\"`", "Give `newdata` a new name for each group."),
  level2 = c(
    "a `\"level2\"` or `\"synthetic\"` interval",
    "Use `\"equal_tailed\"`, `\"mspe\"` or `\"cox\"`."
  ),
  calibrate = c("`calibrate`", "Leave it out: `pb_interval()` needs none."),
  true_D = c("`true_D`", "Leave it out, and set the variances with `truth`."),
  conditional = c("`conditional = TRUE`", "Leave it out: it is for Fay-Herriot models.")
)

supports <- function(kind, feature) {
  support[feature, kind] != "no"
}

# Stops if a kind, given by its name, lacks one of the features that are `used`.
check_support <- function(kind, used, shown = NULL) {
  lacking <- used[!supports(kind, used)]
  if (length(lacking) > 0) {
    refuse_feature(lacking[1], kind_labels[[kind]], shown)
  }
}

# Also for a feature that a kind takes, but not together with something else.
refuse_feature <- function(feature, with, shown = NULL) {
  # These have always been errors of the argument.
  is_argument <- feature %in% c("D", "weights", "n_eff", "residual", "log", "populations", "true_D")
  shown <- shown %||% features[[feature]][1]
  stop_pbsae(
    c("unsupported", if (is_argument) "argument"),
    "pbsae cannot use {shown} with {with}.",
    i = features[[feature]][2]
  )
}

# The features that are arguments of a model.
model_features <- function(request) {
  transform <- c(log_shift = "box_cox", arcsine = "logit")[request$transform]
  c(
    given_among(request, c("D", "weights", "n_eff", "residual")),
    if (is_design(request$data)) "design",
    intersect(c(request$transform, transform), rownames(support))
  )
}

check_term_support <- function(kind, terms) {
  labels <- unique(vapply(terms, function(term) term$label, ""))
  count <- if (all(vapply(terms, is_intercept, TRUE))) length(terms) else Inf
  is_nested <- count == 2 && (do.call(lies_within, terms) || do.call(lies_within, rev(terms)))
  if (count != 1) {
    shown <- paste("the random part", backtick(paste(labels, collapse = " + ")))
    check_support(kind, if (is_nested) "nested" else "terms", shown)
  }
}

# For the help.
support_table <- function() {
  cells <- function(...) paste("|", paste(..., collapse = " | "), "|")
  names <- gsub("|", "\\|", vapply(features, `[`, "", 1), fixed = TRUE)
  c(
    "@section What each kind of model takes:",
    paste0("* **", names(kind_labels), "**: ", kind_labels),
    "",
    cells(c("", colnames(support))),
    cells(rep("---", 1 + ncol(support))),
    apply(cbind(names, sub(".", "", support, fixed = TRUE)), 1, cells)
  )
}
