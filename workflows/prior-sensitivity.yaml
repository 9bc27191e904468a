version: 1
title: Does the prior on tau matter?
description: >-
  How much the meta-analysis of Cochran's fly counts depends on the prior for tau. Data: W. G.
  Cochran (1954), Biometrics 10:101-129, table 9.
findings: [picture, sensitivity]
steps:
  studies:
    use: read_table
    path: data/cochran1954.csv
  fit:
    title: One meta-analysis for each scale of the prior
    use: meta_analysis
    matrix:
      scale: [2.5, 5, 10, 20, 40, 80]
    y: studies.mean
    se: sqrt(studies.variance)
    tau_prior: halfnorm(scale=scale)
  sensitivity:
    title: The overall effect under each prior
    description: Posterior summaries of mu. The columns lower and upper bound its 95% credible interval.
    use: collect
    mu: fit.mu
  picture:
    heading: The overall effect against the scale of the prior
    use: plot_sweep
    of: sensitivity
    x: scale
    y: mu_median
    lower: mu_lower
    upper: mu_upper
    xlabel: scale of the half-normal prior on tau
    ylabel: median of mu, with 95% interval
