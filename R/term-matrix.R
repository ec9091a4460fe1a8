# A term of a pb_model(): independent effects, whose design is given. One that is part of the errors
# is not `in_signal`.

matrix_term <- function(z, name, in_signal) {
  z <- as_sparse(z)
  block <- if (length(z@x) > prod(dim(z)) / 2) as.matrix(z) else z
  list(type = "matrix", label = name, name = name, block = block, in_signal = in_signal)
}

register_term("matrix")
