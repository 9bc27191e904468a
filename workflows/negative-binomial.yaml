version: 1
title: The negative binomial law as a compound
description: >-
  Poisson counts whose rate follows a gamma law are negative binomial.
findings: [values, comparison, error]
params:
  shape: 3
  scale: 2
steps:
  model:
    use: distribution
    of: compound(poisson(rate), rate=gamma(shape, scale=scale))
  values:
    title: Exact probabilities
    use: evaluate
    of: model
    pmf: [0, 5, 100]
    ppf: [0.5, 0.99]
  approx:
    title: A finite mixture by DIRECT
    use: direct
    of: model
  error:
    title: How far the mixture is from the exact law
    use: divergence
    of: nbinom(shape, 1 / (1 + scale))
    to: approx
  comparison:
    heading: The mixture beside the exact law
    use: plot_approximation
    of: approx
    exact: nbinom(shape, 1 / (1 + scale))
