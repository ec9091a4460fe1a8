library(testthat)
library(pbsae)

test_check("pbsae")
