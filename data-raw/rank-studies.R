# The study of each area's own set of ranks, and of `p_top`, for studies.R.

# The models `many` and `two` of wide_analyses.
rank_terms <- list(
  many = function(usual) c(usual, shrunk_terms),
  two = function(usual) usual
)

# A row for each area in each sample, drawn as in wide_study(). The top is the highest tenth.
ranked_samples <- function(population, terms, runs) {
  rows <- population$rows
  all <- population$all
  formula <- stats::reformulate(terms(population$usual), "cbind(k, n - k)", env = environment())
  samples <- lapply(runs + seq_len(runs), function(run) {
    set.seed(run)
    d <- transform(rows, k = stats::rhyper(nrow(rows), K, N - K, n), K = NULL)
    d$k[sample(nrow(d), nrow(d) %/% 5)] <- NA
    result <- suppressWarnings(suppressMessages(pb_rank(
      formula,
      d,
      family = "binomial",
      area = "area",
      pop_size = "N",
      simultaneous = FALSE,
      top = 0.1
    )))
    truth <- rank(rows$K / rows$N, ties.method = "random")
    count <- round(0.1 * nrow(d))
    data.frame(
      holds = result$rank_lower <= truth & truth <= result$rank_upper,
      width = (result$rank_upper - result$rank_lower + 1) / nrow(d),
      p_top = result$p_top,
      is_top = truth > nrow(d) - count,
      is_selected = rank(-result$p_top, ties.method = "random") <= count
    )
  })
  do.call(rbind, samples)
}

rank_scores <- function(areas) {
  data.frame(
    areas = nrow(areas),
    coverage = mean(areas$holds),
    width = mean(areas$width),
    p_top = mean(areas$p_top),
    in_top = mean(areas$is_top)
  )
}

rank_studies <- list(
  # `among` is all the areas, those with the greatest `p_top`, or those whose `p_top` is in a fifth
  # of [0, 1].
  ranks = function(runs = 10) {
    over(analysis = names(rank_terms), function(analysis) {
      areas <- over(population = names(wide_populations), function(population) {
        ranked_samples(wide_populations[[population]](), rank_terms[[analysis]], runs)
      })
      if (is.null(areas)) {
        return(NULL)
      }
      each <- over(population = c(unique(areas$population), "pooled"), function(population) {
        own <- areas[population == "pooled" | areas$population == population, ]
        scores <- rbind(rank_scores(own), rank_scores(own[own$is_selected, ]))
        cbind(among = c("all", "selected"), scores)
      })
      ends <- 0:5 / 5
      fifths <- cut(areas$p_top, ends, paste(ends[-6], "to", ends[-1]), include.lowest = TRUE)
      pooled <- over(among = levels(fifths), function(among) rank_scores(areas[fifths == among, ]))
      rbind(each, cbind(population = "pooled", pooled))
    })
  }
)
