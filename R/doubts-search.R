# Fits whose covariates were chosen by step(), which leaves its path in them as `anova`.

warn_of_search <- function(fit) {
  warn_if(
    !is.null(fit[["anova"]]),
    c("search", "model"),
    "{.fn step} chose this model from the same data. The intervals do not allow for that search, \\
    and may be too short.",
    i = "Put the candidate covariates in {.fn many}, which shrinks their effects and chooses none."
  )
}

# A changed fit is still the search's, unless it has other data or a new right-hand side.
keeps_search <- function(changes, formula) {
  !"data" %in% names(changes) && "." %in% all.vars(rlang::f_rhs(stats::as.formula(formula)))
}
