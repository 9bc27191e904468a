version: 1
title: P-values of a quadratic form
description: >-
  P-values of a quadratic form in normal variables: a weighted sum of chi-squares.
findings: [p_values, tail]
params:
  eigenvalues: [0.6, 0.3, 0.1]
  observed: [0.7, 2, 10, 60]
steps:
  statistic:
    use: poisson_sum
    of: quadratic_form(eigenvalues)
  p_values:
    title: P-values
    use: evaluate
    of: statistic
    sf: observed
    isf: [0.05, 5e-8]               # critical values
  tail:
    heading: The upper tail
    use: plot_distribution
    of: statistic
    kind: sf
    log: true
    limits: [0, 60]
    ylabel: p-value
