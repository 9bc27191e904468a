version: 1
title: A disease in cattle, with an effect for each herd
description: >-
  New cases of contagious bovine pleuropneumonia in 15 herds, over four periods. The rows of a herd
  share a normal effect on the log odds. Data: Lesnoff and others (2004), as cbpp in R's lme4.
findings: [fit, models, period_matters, new_herd, check]
steps:
  herds:
    use: read_table
    path: data/cbpp.csv
  fit:
    title: The periods, and the spread between herds
    use: fit_model
    of: herds.incidence
    model: compound(binom(size, expit(a[period] + u)), u=norm(0, s))
    start: {a: 0, s: 1}
    given: herds
    groups: herds.herd
    derived:
      odds ratio of period 2: exp(a[2] - a[1])
    intervals: profile
  without_herds:
    title: The same, without an effect of the herd
    use: fit_model
    of: herds.incidence
    model: binom(size, expit(a[period]))
    start: {a: 0}
    given: herds
  without_periods:
    title: The same, without an effect of the period
    use: fit_model
    of: herds.incidence
    model: compound(binom(size, expit(a + u)), u=norm(0, s))
    start: {a: 0, s: 1}
    given: herds
    groups: herds.herd
  models:
    title: The three models
    use: compare_fits
    of: {both: fit, periods only: without_herds, herds only: without_periods}
  period_matters:
    title: A test of the periods
    use: likelihood_ratio
    smaller: without_periods
    larger: fit
  new_herd:
    title: The cases among 20 cattle of a new herd
    use: predict_rows
    of: fit
    given: {size: 20, period: [1, 2, 3, 4]}
  check:
    heading: The residuals of the fit
    use: plot_fit
    of: fit
