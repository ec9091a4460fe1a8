# The areas that pb_diagnose() looks at, and how the model and the survey compare in each.

# What all surveys share. Row i is in area `index[i]`, and has the part `share[i]` of its mean.
area_layout <- function(spec, request) {
  base <- data_rows(spec)
  rows <- seq_len(row_count(spec))
  is_sampled <- rows %in% spec$observed
  groups <- if (has_units(spec)) {
    unit_groups(spec)
  } else if (has_counts(spec)) {
    first_groups(spec)
  }
  # Unsampled rows of groups make one more group, which has no direct estimate.
  keys <- if (is.null(groups)) rows else replace(groups, !is_sampled, NA)
  index <- match(keys, unique(keys))
  count <- max(index)
  first <- first_rows(index, count)
  total <- function(values) sum_by(ifelse(is_sampled, values, 0), index, count)
  own <- spec$response$trials %||% row_weights(spec, base, NULL)
  size <- read_pop_size(request$pop_size, base)
  weight <- total(row_weights(spec, base, size))
  layout <- list(
    index = index,
    first = first,
    share = ifelse(is_sampled, own / total(own)[index], 0),
    is_grouped = !is.null(groups),
    label = (groups %||% id_labels(spec$ids))[first],
    weight = weight,
    size = if (is.null(size)) total(1 / spec$sampling$variances) else weight
  )
  layout$x <- area_sums(spec$x * layout$share, layout)
  layout$offset <- area_sums(spec$response$offset * layout$share, layout)
  by <- if (has_units(spec) && layout$is_grouped) rlang::quo(!!index)
  layout$targets <- make_targets(on_model_scale(spec), new_request(by = by))
  c(layout, area_regions(read_by(request$by, base), layout, is_sampled))
}

# The shrunk terms' `df` in the data's fit. Counts take their leverages from its scaled `columns`.
shrunk_layout <- function(fit) {
  if (!is.null(fit$spec$shrunk)) {
    scaled <- function() sweep(shrunk_matrix(fit$spec), 2, sqrt(shrunk_variances(fit)), "*")
    list(df = sum(shrunk_df(fit)), columns = if (has_counts(fit$spec)) scaled())
  }
}

# For a vector or a matrix with a value for each row.
area_sums <- function(values, layout) {
  if (!layout$is_grouped) {
    return(values)
  }
  sums <- unname(rowsum(values, layout$index))
  if (is.matrix(values)) sums else drop(sums)
}

area_regions <- function(by, layout, is_sampled) {
  if (is.null(by)) {
    return(list(region = rep(1L, length(layout$first))))
  }
  region <- by$group[layout$first]
  is_split <- is_sampled & by$group != region[layout$index]
  places <- list(area = layout$label[layout$index])
  refuse_rows(is_split, places, "`by`", "has several values", "A region is made of whole areas.")
  list(region = region, region_labels = id_labels(by$ids))
}

# The weights `x` between places `i` and `j` of `W`, and each area's `place`.
area_links <- function(spec, layout, W, code) {
  keys <- if (layout$is_grouped) spec$random[1][[1]]$keys else c(spec$ids, term_keys(spec))
  keys <- lapply(keys, `[`, layout$first)
  if (length(keys) == 0) {
    keys <- list(area = layout$label)
  }
  # Rows may be named by place and time. The column with most of W's names is the place.
  column <- c(intersect(names(keys), names(W)), names(keys))[1]
  names <- neighbour_graph(W, if (!is_pair_table(W)) id_text(keys[[1]]), column)$names
  key <- which.max(vapply(keys, function(key) sum(unique(id_text(key)) %in% names), 0))
  naming <- naming_code(W, code, as.name(names(keys)[key]))
  table <- if (!layout$is_grouped) spec$table
  term <- bind_neighbours(list(keys = keys[key], neighbours = W, naming = naming), table)
  links <- row_triplets(term$weights)
  c(lapply(links, `[`, links$i != links$j), list(place = term$index, count = term$weights$width))
}

# The areas that have a residual, as the kind's `compare` and with_gaps() give them, with the
# `synthetic` part of each. The gaps in `mean_*` are on the data's scale.
compare_areas <- function(engine, fit, layout) {
  kind <- kind_of(fit$spec)
  areas <- with_gaps(kind$compare(engine, fit, layout))
  areas$synthetic <- drop(layout$x %*% fit$coefficients) + layout$offset
  # Surveys are drawn with new shrunk coefficients, so `drawn` has their part of g2 too.
  areas$drawn <- areas$g1
  df <- length(fit$coefficients) + layout$shrunk$df %||% 0
  if (!is.null(layout$shrunk)) {
    part <- fit$shrunk_part %||% shrunk_part(fit)
    areas$synthetic <- areas$synthetic + area_sums(part * layout$share, layout)
    areas$drawn <- areas$g1 + areas$g2 * layout$shrunk$df / max(df, 1e-300)
  }
  areas$mean_gap <- areas$mean_gap %||% areas$gap
  areas$direct_mean <- areas$direct_mean %||% areas$direct
  areas$mean_variance <- areas$gap_variance * (areas$slope %||% 1)^2
  used <- which(!is.na(areas$residual))
  areas <- lapply(c(areas, layout[c("label", "weight", "size", "region")]), `[`, used)
  areas$place <- layout$links$place[used]
  if (has_units(fit$spec)) {
    own <- kind$working_residuals(fit)
    residual <- own$residual * sqrt(own$weight)
    areas$units <- list(residual = residual / sqrt(mean(residual^2)), fitted = own$signal)
    areas$units$label <- fit$spec$table$row[fit$spec$observed]
  }
  c(areas, list(layout = layout, coefficients = df))
}

# For each indicator of a `pb_boot`, how much the survey's check of the model added.
miss_rows <- function(boot) {
  targets <- boot$targets
  kept <- targets$census$kept
  if (is.null(kept$evidence)) {
    return(NULL)
  }
  targets$rows[c("sums", "contrast")] <- NULL
  checked <- predictions(boot$fit, targets)
  names <- names(targets$census$indicators)
  medians <- function(values) {
    apply(matrix(values, ncol = length(names)), 2, stats::median, na.rm = TRUE)
  }
  added <- medians(sqrt(checked$g1 / kept$variances) - 1)
  moved <- medians(abs(checked$estimate - kept$estimates) / sqrt(checked$g1))
  verdicts <- sprintf(
    "Allowed for: the survey typically adds %.0f%% to `se`, and moves an estimate by %.1f `se`.",
    100 * added,
    moved
  )
  rows <- Map(list, statistic = added, p.value = NA_real_, verdict = verdicts)
  stats::setNames(rows, paste0("miss_", names))
}
