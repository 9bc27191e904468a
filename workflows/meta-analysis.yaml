version: 1
title: Seven observers count flies
description: >-
  A Bayesian random-effects meta-analysis of seven observers' fly counts. Data: W. G. Cochran
  (1954), The combination of estimates from different experiments, Biometrics 10:101-129, table 9,
  as in the data set Cochran1954 of R's bayesmeta.
findings: [forest, fit, above_150, funnel, joint]
params:
  tau_prior: null                   # flat; try --set "tau_prior=halfnorm(scale=20)", or Jeffreys
steps:
  studies:
    use: read_table
    path: data/cochran1954.csv
  fit:
    title: Posterior estimates
    use: meta_analysis
    y: studies.mean
    se: sqrt(studies.variance)
    labels: studies.observer
    tau_prior: tau_prior
  on_a_grid:
    title: The same by DIRECT, as finite mixtures over 35 values of tau
    use: meta_analysis
    y: studies.mean
    se: sqrt(studies.variance)
    labels: studies.observer
    tau_prior: tau_prior
    delta: 0.01
    epsilon: 0.001
  grid:
    heading: DIRECT's grid
    use: plot_grid
    of: on_a_grid.mu
    mixing: on_a_grid.tau
    xlabel: heterogeneity tau
  above_150:
    title: The probability that the true mean count exceeds 150
    use: evaluate
    of: fit.mu
    sf: 150
  forest:
    heading: Forest plot
    use: plot_forest
    of: fit
    xlabel: fly count, with 95% intervals
  funnel:
    heading: Funnel plot
    use: plot_funnel
    of: fit
  joint:
    heading: The joint posterior of tau and mu
    use: plot_joint_posterior
    of: fit
  effect:
    use: plot_distribution
    of: fit.mu
    xlabel: overall effect mu
