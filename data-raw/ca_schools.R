# Makes data/ca_schools.rda and data/ca_counties.rda. Run from the package's root.

source("data-raw/schools-design.R")
set.seed(2008)

population <- school_population()
counties <- sort(unique(population$county), method = "radix")
sizes <- table(population$county)
unsampled <- sample(counties[sizes[counties] < 30], 4)

ca_schools <- draw_schools(population, setdiff(counties, unsampled))
ca_counties <- summarise_counties(ca_schools, population)
county <- match(ca_schools$county, ca_counties$county)
ca_schools$county_schools <- ca_counties$schools[county]
ca_schools$weight <- ca_counties$schools[county] / ca_counties$sampled[county]
rownames(ca_schools) <- NULL

save(ca_schools, file = "data/ca_schools.rda", compress = "xz")
save(ca_counties, file = "data/ca_counties.rda", compress = "xz")
