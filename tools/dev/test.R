# Runs the testthat suite against the installed package. An argument filters the files by name.

library(testthat)
options(cli.progress_show_after = Inf)
# Most of a test's time is R's, so files run side by side.
Sys.setenv(TESTTHAT_PARALLEL = Sys.getenv("TESTTHAT_PARALLEL", "true"))
# The workers keep the cores busy, so BLAS threads would only wait. To compile a test takes longer
# than it saves.
Sys.setenv(OPENBLAS_NUM_THREADS = 1, R_ENABLE_JIT = 0)
options(Ncpus = 2)
results <- as.data.frame(test_dir(
  "tests/testthat",
  filter = if (length(commandArgs(TRUE)) > 0) commandArgs(TRUE)[1],
  package = "pbsae",
  load_package = "installed",
  reporter = "check",
  stop_on_failure = FALSE
))
failed <- sum(results$failed > 0 | results$error | results$warning > 0)
skipped <- sum(results$skipped)
cat(sprintf(
  "%d passed, %d failed, %d skipped\n",
  nrow(results) - failed - skipped,
  failed,
  skipped
))
quit(status = failed > 0)
