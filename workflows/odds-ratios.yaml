version: 1
title: Does the BCG vaccine prevent tuberculosis?
description: >-
  A meta-analysis of odds ratios from counts: thirteen trials of the BCG vaccine. Data: G. A.
  Colditz and others (1994), Efficacy of BCG vaccine in the prevention of tuberculosis, JAMA
  271:698-702, as tabulated in R's metadat (dat.bcg).
findings: [forest, odds_ratios]
params:
  tau_prior: halfnorm(scale=0.5)
steps:
  trials:
    use: read_table
    path: data/bcg-trials.csv
  effects:
    title: Each trial's log odds ratio
    use: log_odds_ratio
    events: trials.vaccinated_cases
    total: trials.vaccinated
    control_events: trials.control_cases
    control_total: trials.controls
  fit:
    title: The meta-analysis, in log odds ratios
    use: meta_analysis
    y: effects.y
    se: effects.se
    labels: trials.trial
    tau_prior: tau_prior
  odds_ratios:
    title: Posterior odds ratios
    description: >-
      Medians with 95% credible intervals. mu is the overall odds ratio, and predictive that of a new
      trial. A trial's row is its shrinkage estimate (blue in the plot), which borrows from the other
      trials. The numbers beside the plot are what each trial reported on its own.
    use: collect
    parameter: fit.summary.parameter[1:]
    median: exp(fit.summary.median[1:])
    lower: exp(fit.summary.lower[1:])
    upper: exp(fit.summary.upper[1:])
  forest:
    heading: Forest plot
    use: plot_forest
    of: fit
    ratio: true
    header: Trial
    columns:
      Vaccinated: [trials.vaccinated_cases, trials.vaccinated]
      Controls: [trials.control_cases, trials.controls]
    favours: [vaccine, control]
    subgroups: trials.allocation
    xlabel: odds ratio, with 95% intervals
