# The steps of "Adding a term" in docs/architecture.md, for each of its two cases.

panel <- transform(made_panel(), w = 1 + t / 3, z = cos(g * t))

with_term_kind <- function(type, ..., frame = parent.frame()) {
  register_term(type, ...)
  withr::defer(rm(list = type, envir = term_kinds), frame)
}

test_that("a term of groups needs only to be parsed", {
  with_term_kind("scaled", parse = function(code, env) {
    own <- list(groups = single_grouping(code), slopes = call("+", 0, code[[3]]))
    list(c(own, type = "scaled", label = code_text(code), name = "scaled"))
  })
  interval <- function(formula) {
    limits(quietly(pb_interval(formula, panel, newdata = panel[9:1, ], B = 40, seed = 1)))
  }
  expect_close(interval(y ~ x + scaled(1 | g, w)), interval(y ~ x + (0 + w | g)), 1e-9)
})

test_that("a term of covariates needs three methods more", {
  with_term_kind(
    "ridge",
    parse = function(code, env) list(list(type = "ridge", code = code)),
    select = function(term, ...) rlang::syms(stats::setNames(nm = all.vars(term$code))),
    learn = function(term, points) list(c(term, list(basis = list()))),
    columns = function(basis, points) list(block = do.call(cbind, points))
  )
  fit <- quietly(pb_fit(y ~ ridge(x, z, w) + (1 | g), panel, method = "reml"))
  psi <- pb_variances(fit)
  signal <- psi[[1]] * same(panel$g) + psi[[2]] * tcrossprod(as.matrix(panel[c("x", "z", "w")]))
  dense <- dense_blup(panel$y, cbind(1 + 0 * panel$y), signal, diag(psi[[3]], nrow(panel)))
  expect_close(predict(fit, panel[9:1, ]), dense$mean[9:1], 1e-8)
  expect_output(print(summary(fit)), "ridge\\(x, z, w\\) with 3 columns")
  expect_equal(sum(tidy(fit)$block %in% "ridge(x, z, w)"), 3)
})
