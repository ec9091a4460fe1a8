# As made_labour(), with a `status` in three categories and an amount that is often 0. `counts` has
# each area's sample.
made_statuses <- function(...) {
  made <- made_labour(...)
  people <- made$people
  people$status <- ifelse(
    people$unemployed,
    "seeking",
    ifelse(people$active, "working", "inactive")
  )
  people$status <- factor(people$status, c("working", "seeking", "inactive"))
  people$benefit <- people$rent * people$poor
  counts <- table(factor(people$area, made$areas$area), people$status)
  list(
    areas = made$areas,
    people = people,
    design = survey::svydesign(~psu, weights = ~w, data = people),
    counts = cbind(made$areas, as.data.frame.matrix(counts), row.names = NULL)
  )
}
