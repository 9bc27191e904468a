version: 1
title: A small methods paper
description: >-
  Two 95% intervals for the overall effect of a meta-analysis, on the same simulated data: ours, and
  a rival's from a script. Run it with --trust. It writes the figure, the table and the numbers that
  parts/paper.tex takes in.
findings: [figure, table, numbers]
figures: {width: 85mm, size: 8, font: serif, math: true, format: pdf}
params:
  times: 200
  tau: 0.5
steps:
  runs:
    use: replicate
    matrix:
      k: [3, 6, 12]
    of: parts/paper.yaml
    times: times
    params: {k: k, tau: tau}
    keep: {of: intervals}
  all:
    use: collect
    of: runs
  summary:
    use: summarise
    of: all
    by: [method, k]
    replicates: len(lower)
    covered: sum((lower < 0) & (0 < upper))
    coverage: covered / replicates
    # By Jeffreys's method for a proportion, which holds even where every replicate covers.
    coverage_error: beta(covered + 0.5, replicates - covered + 0.5).std()
    coverage_lower: minimum(beta(covered + 0.5, replicates - covered + 0.5).ppf(0.025), coverage)
    coverage_upper: maximum(beta(covered + 0.5, replicates - covered + 0.5).ppf(0.975), coverage)
    width: mean(upper - lower)
    width_error: sem(upper - lower)
  coverage:
    use: plot_sweep
    of: summary
    x: k
    y: coverage
    lower: coverage_lower
    upper: coverage_upper
    by: method
    log_x: true
    marks: [0.95]
    xlabel: number of studies, $k$
    ylabel: coverage of $\mu$
  width:
    use: plot_sweep
    of: summary
    x: k
    y: width
    error: width_error
    by: method
    log_x: true
    xlabel: number of studies, $k$
    ylabel: mean width
  figure:
    heading: The paper's figure
    use: panels
    of: [coverage, width]
    columns: 2
    width: 160mm
  table:
    title: The paper's table
    use: typeset
    of: summary
    columns: [method, k, coverage, coverage_error, width, width_error]
    headings: [Method, $k$, Coverage, (s.e.), Mean width, (s.e.)]
    decimals: 3
    math: true
  numbers:
    title: The numbers that its text quotes
    use: typeset
    of:
      replicates: times
      heterogeneity: tau
      lowest_ours: 100 * min(summary.coverage[summary.method == "Bayes"])
      lowest_rival: 100 * min(summary.coverage[summary.method != "Bayes"])
