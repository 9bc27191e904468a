version: 1
title: What a driver's claims say about their risk
description: >-
  Each policy has its own Poisson rate, and the law of those rates is estimated with no assumption
  on its shape. Data: 9,461 Belgian motor policies, from P. Thyrion (1960), ASTIN Bulletin 1:142-162.
findings: [experience, fit_to_the_data]
steps:
  portfolio:
    use: read_table
    path: data/thyrion1960.csv
  rates:
    title: The law of the rates
    description: Its points are poorly determined. The counts that it predicts are not.
    use: npmle
    of: portfolio.claims
    frequencies: portfolio.policies
    kernel: poisson
  counts:
    title: The fitted law of a policy's claims
    use: distribution
    of: compound(poisson(rate), rate=rates)
  experience:
    title: Claims to expect next year
    description: The posterior mean and standard deviation of a policy's rate, given its claims.
    use: collect
    claims: portfolio.claims
    policies: portfolio.policies
    rate: rates.posterior_mean
    rate_sd: rates.posterior_sd
  fit_to_the_data:
    use: plot_distribution
    of: counts
    data: portfolio.claims
    frequencies: portfolio.policies
    log: true
    limits: [-0.5, 7.5]
    xlabel: claims in a year
