version: 1
title: Ten-day market risk from DAX returns
description: >-
  Daily returns of the DAX as a scale mixture of normals, and the 1% quantile over ten days. Data:
  1,860 daily closes, 1991 to 1998, from R's EuStockMarkets, provided there by Erste Bank AG,
  Vienna. Days are taken as independent, which ignores volatility clustering.
findings: [risk, density, qq, diagnostics]
params:
  returns: diff(log(prices.close))
  days: 10
steps:
  prices:
    use: read_table
    path: data/dax-1991-1998.csv
  diagnostics:
    title: Do the returns look like a scale mixture?
    use: check_scale_mixture
    of: returns
  squares:
    title: The fit by least squares
    use: unmix
    of: returns
  likelihood:
    title: The fit by maximum likelihood
    use: npmle
    of: returns
  horizon:
    use: poisson_sum
    of: iid_sum(likelihood, days)
  risk:
    title: "The 1% quantile of the log return over ${days} days"
    use: evaluate
    of: horizon
    ppf: 0.01
  risk_by_squares:
    title: The same from the least-squares fit
    use: evaluate
    of: iid_sum(squares, days)
    ppf: 0.01
  log_square:
    use: plot_log_square
    of: diagnostics
  density:
    use: plot_distribution
    of: likelihood
    data: returns
    xlabel: daily log return
  qq:
    heading: Quantiles against quantiles
    use: plot_qq
    of: returns
    against: likelihood
