# `bym2(1 | area, W)`: independent effects, and an intrinsic autoregression. See model-spatial.R.

# An intrinsic autoregression needs symmetric weights. Rows that were standardised lose theirs.
# The engine has two levels for each area, and one for each connected part.
bind_intrinsic <- function(term) {
  weights <- term$weights
  links <- list(i = entry_rows(weights), j = weights$columns, x = weights$values)
  links <- lapply(links, `[`, links$i != links$j & links$x != 0)
  size <- length(term$labels)
  mirror <- mirror_links(links, size)
  refuse_links(is.na(mirror), links, term, "is a neighbour of", "but not the other way round")
  refuse_links(links$x < 0, links, term, "has a negative weight for", "which cannot be")
  differs <- function(others) abs(links$x - others) > 1e-6 * links$x
  if (!any(differs(links$x[match(links$i, links$i)]))) {
    links$x[] <- 1
  }
  refuse_links(differs(links$x[mirror]), links, term, "has one weight for", "and gets another")
  term$weights <- sparse_rows(links$i, links$j, (links$x + links$x[mirror]) / 2, size, size)
  term$parts <- connected_parts(links, size)
  if (max(term$parts) == 0) {
    stop_pbsae("data", "{.arg W} makes every area an island, so {.fn bym2} has no spatial part.")
  }
  term$count <- 2 * size + max(term$parts)
  term
}

refuse_links <- function(bad, links, term, relation, problem) {
  if (any(bad)) {
    ends <- term$labels[c(links$i[bad][1], links$j[bad][1])]
    stop_pbsae(
      "data",
      "{.fn bym2} needs a symmetric {.arg W}, with no negative weight.",
      x = "{.val {ends[1]}} {relation} {.val {ends[2]}}, {problem}.",
      i = "Give {.arg W} as two columns of pairs, which count both ways."
    )
  }
}

register_term(
  "bym2",
  usage = "bym2(1 | area, W)",
  parse = parse_spatial,
  outside = neighbour_variables,
  bind = function(term, values, spec) list(bind_intrinsic(bind_neighbours(term, spec$table))),
  extend = extend_spatial,
  check = check_map_size,
  parameters = c("bym2_variance", "bym2_phi"),
  structure = "bym2",
  to_engine = function(term) term[c("weights", "parts")],
  has_independent = function(term) TRUE,
  least_correlation = 0
)
