# Successes in trials whose common chance follows a beta law are beta-binomial.
version: 1
params:
  trials: 20
  a: 2
  b: 5
steps:
  model:
    use: distribution
    of: compound(binom(trials, p), p=beta(a, b))
  values:
    use: evaluate
    of: model
    pmf: [0, 6, 20]
    mean: true
  approx:
    use: direct
    of: model
  error:
    use: divergence
    of: betabinom(trials, a, b)
    to: approx
  comparison:
    use: plot_approximation
    of: approx
    exact: betabinom(trials, a, b)
