version: 1
title: The beta-binomial law as a compound
description: >-
  Binomial counts whose chance follows a beta law are beta-binomial.
findings: [values, comparison, error]
params:
  trials: 20
  a: 2
  b: 5
steps:
  model:
    use: distribution
    of: compound(binom(trials, p), p=beta(a, b))
  values:
    title: Exact probabilities
    use: evaluate
    of: model
    pmf: [0, 6, 20]
    mean: true
  approx:
    title: A finite mixture by DIRECT
    use: direct
    of: model
  error:
    title: How far the mixture is from the exact law
    use: divergence
    of: betabinom(trials, a, b)
    to: approx
  comparison:
    heading: The mixture beside the exact law
    use: plot_approximation
    of: approx
    exact: betabinom(trials, a, b)
