# A number of cases: on CRAN, in `make test`, and in `make studies`.
by_effort <- function(cran = usual, usual, long = usual) {
  if (Sys.getenv("PBSAE_LONG_TESTS") == "true") {
    long
  } else if (Sys.getenv("NOT_CRAN") == "true") {
    usual
  } else {
    cran
  }
}

skip_unless_long <- function() {
  skip_if(by_effort(usual = TRUE, long = FALSE), "a long test")
}
