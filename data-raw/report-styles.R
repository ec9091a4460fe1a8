# Writes inst/report/styles.docx, from which the Word form of pb_report() takes its styles and its
# page. Run it from the repository's root. It needs the program zip.

style <- function(name, paragraph = "", run = "", parent = "Normal") {
  sprintf(
    paste0(
      '<w:style w:type="paragraph" w:styleId="%s"><w:name w:val="%s"/><w:basedOn w:val="%s"/>',
      "<w:qFormat/><w:pPr>%s</w:pPr><w:rPr>%s</w:rPr></w:style>"
    ),
    gsub(" ", "", tools::toTitleCase(name)),
    name,
    parent,
    paragraph,
    run
  )
}

# Spaces and sizes are in points.
space <- function(before, after) {
  sprintf('<w:spacing w:before="%d" w:after="%d"/>', 20 * before, 20 * after)
}
size <- function(points) sprintf('<w:sz w:val="%d"/>', 2 * points)
font <- function(name) sprintf('<w:rFonts w:ascii="%s" w:hAnsi="%s"/>', name, name)
blue <- '<w:b/><w:color w:val="1F4E79"/>'
grey <- '<w:color w:val="555555"/>'
line <- function(side, eighths, colour) {
  sprintf('<w:%s w:val="single" w:sz="%d" w:space="0" w:color="%s"/>', side, eighths, colour)
}
heading <- function(level, points) {
  outline <- sprintf('<w:outlineLvl w:val="%d"/>', level - 1)
  paragraph <- paste0("<w:keepNext/>", space(points, 4), outline)
  style(paste("heading", level), paragraph, paste0(blue, size(points)))
}

styles <- c(
  sprintf(
    "<w:docDefaults><w:rPrDefault><w:rPr>%s%s</w:rPr></w:rPrDefault></w:docDefaults>",
    font("Arial"),
    size(10)
  ),
  '<w:style w:type="paragraph" w:default="1" w:styleId="Normal"><w:name w:val="Normal"/>',
  sprintf("<w:pPr>%s</w:pPr></w:style>", space(0, 3)),
  style("Body Text", space(6, 6)),
  style("First Paragraph", parent = "BodyText"),
  # Pandoc gives this style to the cells of tables.
  style("Compact", space(1.5, 1.5), size(8)),
  style("Title", space(0, 4), paste0(blue, size(22))),
  style("Date", space(0, 10), grey),
  heading(1, 17),
  heading(2, 14),
  heading(3, 11),
  style("Captioned Figure", paste0("<w:keepNext/>", space(6, 0))),
  style("Image Caption", space(2, 10), paste0(grey, size(9))),
  style("Source Code", paste0('<w:shd w:val="clear" w:fill="F4F6F8"/>', space(4, 4))),
  '<w:style w:type="character" w:styleId="VerbatimChar"><w:name w:val="Verbatim Char"/>',
  sprintf("<w:rPr>%s%s</w:rPr></w:style>", font("Courier New"), size(9)),
  '<w:style w:type="table" w:default="1" w:styleId="Table"><w:name w:val="Table"/><w:tblPr>',
  sprintf(
    "<w:tblBorders>%s%s%s</w:tblBorders>",
    line("top", 8, "1F4E79"),
    line("bottom", 8, "1F4E79"),
    line("insideH", 2, "D0D7DE")
  ),
  '<w:tblCellMar><w:left w:w="80" w:type="dxa"/><w:right w:w="80" w:type="dxa"/></w:tblCellMar>',
  "</w:tblPr><w:trPr><w:cantSplit/></w:trPr>",
  '<w:tblStylePr w:type="firstRow"><w:rPr><w:b/></w:rPr></w:tblStylePr></w:style>'
)

# A4, with a text 6.5 inches wide, as the figures are.
page <- paste0(
  "<w:body><w:p><w:r><w:t>The styles of the quality report.</w:t></w:r></w:p><w:sectPr>",
  '<w:pgSz w:w="11906" w:h="16838"/><w:pgMar w:top="1273" w:right="1273" w:bottom="1273" ',
  'w:left="1273" w:header="708" w:footer="708" w:gutter="0"/></w:sectPr></w:body>'
)

schemas <- "http://schemas.openxmlformats.org/"
element <- function(name, space, content) {
  prefix <- if (startsWith(name, "w:")) ":w" else ""
  start <- sprintf('<%s xmlns%s="%s%s">', name, prefix, schemas, space)
  paste(c('<?xml version="1.0" encoding="UTF-8"?>', start, content, "</", name, ">"), collapse = "")
}
relation <- function(type, target) {
  form <- '<Relationship Id="rId1" Type="%sofficeDocument/2006/relationships/%s" Target="%s"/>'
  element("Relationships", "package/2006/relationships", sprintf(form, schemas, type, target))
}
types <- c(
  '<Default Extension="rels" ',
  'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>',
  sprintf(
    '<Override PartName="/word/%s.xml" ContentType="application/%s.%s+xml"/>',
    c("document", "styles"),
    "vnd.openxmlformats-officedocument.wordprocessingml",
    c("document.main", "styles")
  )
)
files <- c(
  "[Content_Types].xml" = element("Types", "package/2006/content-types", types),
  "_rels/.rels" = relation("officeDocument", "word/document.xml"),
  "word/_rels/document.xml.rels" = relation("styles", "styles.xml"),
  "word/document.xml" = element("w:document", "wordprocessingml/2006/main", page),
  "word/styles.xml" = element("w:styles", "wordprocessingml/2006/main", styles)
)

target <- file.path(normalizePath("inst/report"), "styles.docx")
unlink(target)
folder <- tempfile()
dir.create(folder)
withr::with_dir(folder, {
  for (name in names(files)) {
    dir.create(dirname(name), recursive = TRUE, showWarnings = FALSE)
    writeLines(files[[name]], name)
  }
  utils::zip(target, names(files), flags = "-q9X -nw")
})
