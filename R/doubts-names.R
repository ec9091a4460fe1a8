# Names that are probably two spellings of one thing. See doubts-data.R.

# An area that `newdata` spells differently would be predicted as if it had no sample. A population
# lists some sampled area, and a census all but a few.
warn_of_renamed_areas <- function(spec, base, is_population, is_census) {
  known <- term_keys(spec)
  times <- unlist(lapply(spec$random, function(term) if (!is.null(term$time)) code_text(term$time)))
  for (name in setdiff(intersect(names(known), names(base$keys)), times)) {
    listed <- id_text(unique(base$keys[[name]]))
    unseen <- setdiff(listed, id_text(unique(known[[name]])))
    if (length(unseen) == 0) {
      next
    }
    sampled <- id_text(unique(known[[name]][spec$observed]))
    pairs <- renamed_pairs(sampled, setdiff(sampled, listed), unseen, is_population, is_census)
    if (length(pairs[[1]]) > 0) {
      warn_pbsae(
        "codes",
        "In {.var {name}}, {.arg newdata} lacks the sampled {some(pairs[[1]])}, and has \\
        {some(pairs[[2]])}, which will be predicted as unsampled.",
        i = "If they are the same areas, spell them the same way in both tables."
      )
    }
  }
}

# The `missed` and `unseen` names that may be the same areas.
renamed_pairs <- function(sampled, missed, unseen, is_population, is_census) {
  pairs <- similar_names(missed, unseen)
  none_found <- all(is_population, length(unseen) >= length(sampled), identical(missed, sampled))
  few_missed <- (is_census || (is_population && length(missed) == length(unseen))) &&
    length(missed) <= max(1, length(sampled) / 10)
  if (none_found || (few_missed && length(pairs[[1]]) == 0)) list(missed, unseen) else pairs
}

# The names in each set that resemble one in the other.
similar_names <- function(first, second) {
  worded <- function(names, most) {
    names <- utils::head(names[matches("[a-z]", names)], most)
    words <- stats::setNames(name_words(names), names)
    words[grepl("[a-z]{3}", words)]
  }
  first <- worded(first, 100)
  second <- if (length(first) > 0) worded(second, 2000)
  alike <- lapply(first, function(words) names(second)[resembles(words, second)])
  list(names(first)[lengths(alike) > 0], unique(unlist(alike)))
}

# The plain letter of each character from U+00C0 to U+017F.
plain_letters <- utf8ToInt(paste0(
  "aaaaaaaceeeeiiiidnooooo ouuuuytsaaaaaaaceeeeiiiidnooooo ouuuuyty",
  "aaaaaaccccccccddddeeeeeeeeeegggggggghhhhiiiiiiiiiiiijjkkklllllll",
  "lllnnnnnnnnnoooooooorrrrrrssssssssttttttuuuuuuuuuuuuwwyyyzzzzzzs"
))

# In small letters with no accents, however those were written, and with a space around each word.
name_words <- function(names) {
  unaccented <- function(name) {
    codes <- utf8ToInt(name)
    codes <- codes[!codes %in% 0x300:0x36F]
    is_accented <- codes %in% 0xC0:0x17F
    intToUtf8(replace(codes, is_accented, plain_letters[codes[is_accented] - 0xBF]))
  }
  names <- vapply(iconv(enc2utf8(names), "UTF-8", "UTF-8", sub = " "), unaccented, "")
  names <- gsub("([aou])e|(s)s", "\\1\\2", tolower(ascii(names)))
  sprintf(" %s ", trimws(gsub("[^a-z0-9]+", " ", names)))
}

# One has all the other's words, or nearly all its letters. But a number or a short word may be all
# that tells two areas apart, as in "Zone 12" and "Zone B".
resembles <- function(name, others) {
  marks <- function(text) gsub(" +", " ", gsub(" ?[a-z]{3,}", "", text))
  contains <- grepl(name, others, fixed = TRUE) | vapply(others, grepl, TRUE, name, fixed = TRUE)
  misspelt <- drop(utils::adist(name, others)) <= nchar(name) %/% 9
  marks(name) == marks(others) & (contains | misspelt)
}

# "male" and "MALE " would be two categories, or two groups.
warn_of_spellings <- function(spec) {
  is_text <- function(x) is.character(x) || is.factor(x)
  groups <- lapply(Filter(is_text, term_keys(spec)), function(x) id_text(unique(x)))
  columns <- c(spec$recipe$levels, groups)
  for (name in unique(names(columns))) {
    values <- columns[[name]]
    # Most codes are whole numbers, which have no spelling.
    loose <- if (anyNA(strtoi(values, 10))) loose_text(enc2utf8(values))
    if (!anyDuplicated(loose)) {
      next
    }
    twins <- which(loose %in% loose[duplicated(loose)])
    twins <- twins[matches("[a-z]{3}", loose[twins])]
    if (length(twins) > 0) {
      warn_pbsae(
        "codes",
        "{.var {name}} has values that differ only by case or spaces, and they count as \\
        different: {some(values[twins[order(loose[twins])]])}.",
        i = "If they are the same, spell them the same way."
      )
    }
  }
}
