version: 1
title: Shrinking many noisy estimates
description: >-
  Each of 2,000 effects is measured once, some more precisely than others, and most are 0.
  Their law is estimated from the measurements, and gives each a better estimate, an interval and a
  false sign rate. The data are simulated, so the claims can be checked.
findings: [claims, shrinkage, effects_found]
params:
  size: 2000
steps:
  effects:
    use: sample
    of: mixture([point(0), gamma(1, scale=3), -gamma(1, scale=1.5)], weights=[0.7, 0.2, 0.1])
    size: size
  errors: {use: sample, of: "empirical([0.5, 1, 2])", size: size}
  noise: {use: sample, of: norm(), size: size}
  shrunk:
    title: The law of the effects
    description: Its table `by_row` has each effect's posterior mean, interval and false sign rate.
    use: npmle
    of: effects + errors * noise
    se: errors
    kernel: location
    shape: unimodal
  rows:
    use: collect
    of: shrunk.by_row
    truth: effects
    se: errors
  claims:
    title: What was claimed, and what is true
    description: >-
      A sign is called if its false sign rate is under 5%. The intervals claim to cover 95%.
    use: summarise
    of: rows
    raw_error: sqrt(mean((value - truth)**2))
    shrunk_error: sqrt(mean((mean - truth)**2))
    coverage: mean((lower <= truth) & (truth <= upper))
    signs_called: sum(lfsr < 0.05)
    signs_wrong: sum((lfsr < 0.05) & (value * truth <= 0))
  shrinkage:
    heading: Small estimates shrink to 0, and large ones stay
    use: plot_sweep
    of: rows
    x: value
    y: mean
    by: se
    legend_title: standard error
    xlabel: estimate
    ylabel: posterior mean
  effects_found:
    heading: The fitted law, against the true effects
    use: plot_distribution
    of: shrunk
    kind: cdf
    components: false
    data: effects
    limits: [-6, 12]
    xlabel: effect
