version: 1
title: An excess-of-loss layer
description: >-
  A year's losses to an excess-of-loss layer, and the price of a stop-loss cover on top of it. The
  figures, in thousands, are made up for this example.
findings: [risk, stop_loss, exceedance]
params:
  claims_a_year: 20
  deductible: 50
  limit: 200
  retention: 200
steps:
  payment:
    title: "The payment on one claim: nothing, a part of it, or the whole limit"
    use: distribution
    of: clip(lognorm(2) - deductible, 0, limit)
  year:
    title: A year's losses to the layer
    use: distribution
    of: iid_sum(payment, poisson(claims_a_year))
  risk:
    title: "A year's losses: mean, value at risk and expected shortfall"
    use: evaluate
    of: year
    mean: true
    pmf: 0                          # a year without a loss
    ppf: [0.99, 0.995]              # the value at risk
    expected_shortfall: [0.99, 0.995]
  stop_loss:
    title: "The pure premium for losses above ${retention}"
    use: evaluate
    of: maximum(year - retention, 0)
    mean: true
  exceedance:
    heading: The chance of a larger loss
    use: plot_distribution
    of: year
    kind: sf
    log: true
    limits: [0, 800]
    marks: retention
    mark_labels: [retention]
    xlabel: loss in a year (thousands)
    ylabel: chance of a larger loss
