test_that("the constructors refuse a fault in any field, and a field that they do not know", {
  areas <- made_areas()
  boot <- pb_boot(y ~ x, areas, D = v, area = id, contrast = "pairwise", B = 8, seed = 1)
  cases <- list(
    list(new_spec, boot$fit$spec, names(spec_fields)),
    list(new_targets, boot$targets, names(target_fields))
  )
  for (case in cases) {
    expect_identical(case[[1]](case[[2]]), case[[2]])
    for (field in c(case[[3]], "other")) {
      spoilt <- case[[2]]
      spoilt[field] <- list(if (is.null(spoilt[[field]]) || field == "area_name") sum)
      expect_refusal(case[[1]](spoilt), "internal", field)
    }
  }
})
