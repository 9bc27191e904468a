version: 1
title: Do the intervals of a meta-analysis cover?
description: >-
  Simulated meta-analyses whose true overall effect is 0, each analysed under three priors for the
  heterogeneity tau. A narrow prior gives short intervals, which miss too often if tau is large.
findings: [summary, coverage, width]
params:
  times: 50
steps:
  scenarios:
    use: read_table
    path: data/coverage-scenarios.csv
  runs:
    use: replicate
    matrix: {s: scenarios}
    of: parts/coverage-study.yaml
    times: times
    params: {tau: s.tau, k: s.k}
    keep: {of: intervals}
  all:
    use: collect
    of: runs
  summary:
    title: The coverage and width of 95% intervals
    use: summarise
    of: all
    by: [tau, k, prior]
    coverage: mean((lower < 0) & (0 < upper))
    monte_carlo_error: sem((lower < 0) & (0 < upper))
    width: median(upper - lower)
  coverage:
    heading: Coverage
    use: plot_sweep
    of: summary
    x: k
    y: coverage
    by: prior
    facet: tau
    marks: [0.95]
    xlabel: number of studies
  width:
    heading: Width
    use: plot_sweep
    of: summary
    x: k
    y: width
    by: prior
    facet: tau
    xlabel: number of studies
    ylabel: median width
