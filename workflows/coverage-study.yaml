version: 1
title: Do the intervals of a meta-analysis cover?
description: >-
  Simulated meta-analyses whose true overall effect is 0, each analysed under three priors for the
  heterogeneity tau. A narrow prior gives short intervals, which miss too often if tau is large.
findings: [table, coverage, width]
params:
  times: 100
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
    use: summarise
    of: all
    by: [tau, k, prior]
    replicates: len(lower)
    covered: sum((lower < 0) & (0 < upper))
    coverage: covered / replicates
    monte_carlo_error: beta(covered + 0.5, replicates - covered + 0.5).std()
    coverage_lower: minimum(beta(covered + 0.5, replicates - covered + 0.5).ppf(0.025), coverage)
    coverage_upper: maximum(beta(covered + 0.5, replicates - covered + 0.5).ppf(0.975), coverage)
    width: mean(upper - lower)
    width_error: sem(upper - lower)
  table:
    title: The coverage and width of 95% intervals
    description: >-
      The Monte Carlo error of a coverage, and its 95% interval, are those of Jeffreys's method for
      a proportion, which holds even where every replicate covers.
    use: collect
    of: summary[["tau", "k", "prior", "replicates", "coverage", "monte_carlo_error", "width"]]
  coverage:
    heading: Coverage
    description: Each point is from ${times} replicates. The bars are 95% Monte Carlo intervals.
    use: plot_sweep
    of: summary
    x: k
    y: coverage
    lower: coverage_lower
    upper: coverage_upper
    by: prior
    facet: tau
    marks: [0.95]
    xlabel: number of studies
  width:
    heading: Width
    description: Each point is from ${times} replicates. The bars are 95% Monte Carlo intervals.
    use: plot_sweep
    of: summary
    x: k
    y: width
    error: width_error
    by: prior
    facet: tau
    xlabel: number of studies
    ylabel: mean width
