# Terms that should not matter, on cluster samples of the real censuses. For studies.R.

added_terms <- c(
  none = "1",
  age = "(1 | band)",
  area_by_age = "(1 | area:band)",
  many_levels = "(1 | job)"
)

# `band` is the quartile of the census's age, or of its first covariate. `job` is noise, with twice
# as many levels as there are areas.
with_added_columns <- function(census) {
  units <- census$units
  age <- units[[c(intersect("age", names(units)), all.vars(census$formula[[3]]))[1]]]
  set.seed(1)
  units$band <- ceiling(4 * rank(age, ties.method = "first") / nrow(units))
  units$job <- sample(2 * nlevels(units$area), nrow(units), replace = TRUE)
  units
}

cluster_studies <- list(
  cluster_terms = function(runs = 20) {
    censuses <- names(clustered_censuses)
    over(family = c("gaussian", "binomial"), census = censuses, function(census, family) {
      census <- clustered_censuses[[census]]()
      units <- with_added_columns(census)
      if (family == "binomial") {
        units$y <- as.numeric(units$y < census$line)
      }
      areas <- stats::aggregate(cbind(truth = y) ~ area, units, mean)
      x <- all.vars(census$formula[[3]])[1]
      columns <- c("area", "band", "job")
      # Cells stand for the census. A share needs its covariate at the units, so it has none.
      cells <- stats::aggregate(cbind(N = rep(1, nrow(units)), units[x]), units[columns], sum)
      cells[[x]] <- cells[[x]] / cells$N
      over(
        design = c("linearised", "replicate"),
        term = names(added_terms),
        function(term, design) {
          terms <- c(if (family == "gaussian") x, "(1 | area)", added_terms[[term]])
          intervals <- function(areas) {
            drawn <- cluster_design(units)
            if (design == "replicate") {
              drawn <- survey::as.svrepdesign(drawn, "subbootstrap", replicates = 80)
            }
            formula <- stats::reformulate(terms, "y")
            pb_interval(
              formula,
              drawn,
              family = family,
              newdata = cells,
              by = "area",
              pop_size = "N",
              B = 100
            )
          }
          t(study(function() areas, intervals, runs))
        }
      )
    })
  }
)
