destination: .build/site

template:
  bootstrap: 5

# The default sidebar and the release dates ask CRAN, so the site would not build offline.
home:
  sidebar: false
news:
  cran_dates: false

reference:
  - title: Intervals
    contents: [pb_interval, mspe_interval, pb_compare, benchmark, indicators]
  - title: The whole distribution
    contents: [pb_boot, pb_test, pb_rank]
  - title: Checking
    contents: [survey_checks, pb_diagnose, pb_validate, pb_table, pb_report, summary.pb_intervals, pb_coverage, summary.pb_fit, plots]
  - title: Models
    contents: [pb_fit, responses, ratio, parts, many, neighbours, estimated, rates, pb_model, pb_variances, pb_fit-methods, tidy.pb_fit]
  - title: Choosing a model
    contents: [anova.pb_fit, update.pb_fit, confint.pb_fit]
  - title: Data and options
    contents: [ca_schools, pbsae-package]

articles:
  - title: Guides
    navbar: ~
    contents: [pbsae, which-call, from-sae, models, rates, polls, poverty, production, validation, publishing, comparing, planning, limits, coverage]
  - title: Methods
    contents: [algorithm, algorithm-counts, algorithm-surveys]
