version: 1
title: A layer's price, with the uncertainty of the fit
description: >-
  Only claims above 1 million are reported. A log-normal law is fitted to 400 of them, which are
  simulated. The layer of 20 in excess of 10 is then priced under the best fit, and under the
  mixture of 200 refits to resampled claims.
findings: [fit, price, range_of_claims, tail]
params:
  claims_a_year: 40
  attachment: 10
  limit: 20
steps:
  claims:
    title: Simulated claims, in millions
    use: sample
    of: truncate(lognorm(1.5, scale=0.5), 1, inf)
    size: 400
  fit:
    title: The fitted severity
    description: >-
      The curve and its range describe the size of single claims, in millions. The table says how
      well the parameters are known.
    use: fit_model
    of: claims
    model: truncate(lognorm(s, scale=exp(m)), 1, inf)
    start: {m: 0, s: 1}
    bootstrap: 200
  layer:
    use: evaluate
    matrix:
      severity: [fit, fit.predictive]
    of: clip(severity - attachment, 0, limit)
    mean: true
    sf: 0
  price:
    title: The expected loss to the layer in a year
    use: collect
    expected_loss: claims_a_year * layer.mean
    claims_in_the_layer: claims_a_year * layer.sf
  by_refit:
    use: summarise
    of: fit.draws
    by: [m, s]
    claims: claims_a_year * norm(m, s).sf(log(attachment)) / norm(m, s).sf(0)
  range_of_claims:
    title: How well the expected number of claims in the layer is known
    description: >-
      The expected number in a year lies between these under 95% of the refits. The count in any one
      year varies more.
    use: summarise
    of: by_refit
    low: quantile(claims, 0.025)
    high: quantile(claims, 0.975)
  tail:
    heading: The chance that a claim exceeds x
    use: plot_distribution
    of: fit
    kind: sf
    data: claims
    log: true
    log_x: true
    label: best fit
    beside: {with uncertainty: fit.predictive}
    xlabel: claim x, in millions
