# A wrong interval can be coherent. So each random case is also said in other ways, which should not
# matter. A new feature adds its own cases or rewritings to helper-rewritings.R.

skip_if_not_installed("survey")

makers <- list(
  survey = random_survey,
  domains = random_domains,
  map = random_map,
  wide = random_wide,
  census = random_census
)
for (kind in names(makers)) {
  for (seed in seq_len(by_effort(1, 4, 60))) {
    test_that(paste("other ways to say", kind, seed, "agree, or pbsae names the cause"), {
      withr::local_seed(seed)
      case <- makers[[kind]]()
      plain <- quietly(run_case(case))
      found <- lapply(Filter(function(own) applies_to_case(own, case), rewritings), function(own) {
        disagreement(own, case, plain)
      })
      found <- unlist(found)
      expect(length(found) == 0, paste0(case$family, ", ", names(found), ": ", found))
    })
  }
}

keeps_splits <- function(rewriting) {
  identical(rewriting$tolerance, agreements$exact) && is.null(rewriting$cause)
}
same_splits <- Filter(keeps_splits, rewritings)
# These weights give other variances, and these numerators are dealt to other folds.
same_splits[c("bootstrap weights", "a ratio for weights")] <- NULL

for (kind in names(makers)) {
  for (seed in seq_len(by_effort(0, 1, 10))) {
    test_that(paste("other ways to say", kind, seed, "have the same validation"), {
      withr::local_seed(seed)
      case <- makers[[kind]]()
      if (kind == "census") {
        case$arguments[c("indicator", "threshold")] <- list("headcount", median(case$rows$y))
      }
      plain <- quietly(validate_case(case))
      own <- Filter(function(own) applies_to_case(own, case), same_splits)
      found <- lapply(own, function(own) quietly(validate_case(own$change(case))))
      expect_equal(found, lapply(own, function(own) plain), tolerance = agreements$exact[[1]])
    })
  }
}
