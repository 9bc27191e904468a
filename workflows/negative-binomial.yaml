# Poisson counts whose rate follows a gamma law are negative binomial.
version: 1
params:
  shape: 3
  scale: 2
steps:
  model:
    use: distribution
    of: compound(poisson(rate), rate=gamma(shape, scale=scale))
  values:
    use: evaluate
    of: model
    pmf: [0, 5, 100]
    ppf: [0.5, 0.99]
  approx:
    use: direct
    of: model
  error:
    use: divergence
    of: nbinom(shape, 1 / (1 + scale))
    to: approx
  comparison:
    use: plot_approximation
    of: approx
    exact: nbinom(shape, 1 / (1 + scale))
