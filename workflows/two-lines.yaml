version: 1
title: Two kinds of economy, as a mixture of regressions
description: >-
  Carbon dioxide against income, both for each person, in 28 countries in 1996. One line is tested
  against two by a parametric bootstrap, since chi-square does not hold for a number of components.
  Data: Hurn, Justel and Robert (2003), as CO2data in R's mixtools.
findings: [two, models, test, check]
params:
  replicates: 99
steps:
  countries:
    use: read_table
    path: data/co2.csv
  one:
    title: One line
    use: fit_model
    of: countries.CO2
    model: norm(a + b*GNP, s)
    start: {a: 0, b: 0, s: 1}
    given: countries
  two:
    title: Two lines, of which the first has the weight w
    use: fit_model
    of: countries.CO2
    model: mixture([norm(a + b*GNP, s), norm(c + d*GNP, r)], weights=[w, 1 - w])
    start: {a: 5, b: 0, s: 1, c: 0, d: 1, r: 1, w: 0.5}
    given: countries
    intervals: wald
  models:
    title: The two models
    use: compare_fits
    of: {one line: one, two lines: two}
  test:
    title: A test of one line against two
    use: likelihood_ratio
    smaller: one
    larger: two
    bootstrap: replicates
    seed: 1
  check:
    heading: The residuals of the two lines
    use: plot_fit
    of: two
