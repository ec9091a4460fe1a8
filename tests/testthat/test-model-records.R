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

test_that("a spec's constructor checks each field of its response and its sampling", {
  spec <- pb_fit(y ~ x, made_areas(), D = v)$spec
  parts <- list(response = response_fields, sampling = sampling_fields)
  for (part in names(parts)) {
    for (field in c(names(parts[[part]]), "other")) {
      spoilt <- spec
      spoilt[[part]][[field]] <- 1:2
      expect_refusal(new_spec(spoilt), "internal", field)
    }
  }
})
