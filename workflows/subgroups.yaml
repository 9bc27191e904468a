version: 1
title: Subgroups and influential trials of the BCG vaccine
description: >-
  Subgroup and leave-one-out analyses of thirteen trials of the BCG vaccine. Data: G. A. Colditz
  and others (1994), Efficacy of BCG vaccine in the prevention of tuberculosis, JAMA 271:698-702,
  as tabulated in R's metadat (dat.bcg).
findings: [subgroups, moderators, leave_one_out, influence]
params:
  tau_prior: halfnorm(scale=0.5)
steps:
  trials:
    use: read_table
    path: data/bcg-trials.csv
  effects:
    use: log_risk_ratio
    events: trials.vaccinated_cases
    total: trials.vaccinated
    control_events: trials.control_cases
    control_total: trials.controls

  subgroup:
    title: One analysis for each way of allocating the vaccine
    use: meta_analysis
    matrix:
      allocation: unique(trials.allocation)
    y: effects.y[trials.allocation == allocation]
    se: effects.se[trials.allocation == allocation]
    tau_prior: tau_prior
  subgroups:
    title: The mean log risk ratio in each subgroup
    description: The columns lower and upper bound its 95% credible interval.
    use: collect
    trials: sum(trials.allocation == allocation)
    of: subgroup.mu
  moderators:
    title: Do the subgroups still differ, given the latitude?
    use: meta_regression
    y: effects.y
    se: effects.se
    covariates: trials[["allocation", "latitude"]]
    labels: trials.trial
    tau_prior: tau_prior

  without:
    title: One analysis for each trial that is left out
    use: meta_analysis
    matrix:
      left_out: trials.trial
    y: effects.y[trials.trial != left_out]
    se: effects.se[trials.trial != left_out]
    tau_prior: tau_prior
  leave_one_out:
    title: The mean log risk ratio without each trial
    use: collect
    of: without.mu
  influence:
    heading: No single trial decides the result
    use: plot_sweep
    of: leave_one_out
    x: left_out
    y: median
    lower: lower
    upper: upper
    xlabel: trial left out
    ylabel: mean log risk ratio, with 95% interval
