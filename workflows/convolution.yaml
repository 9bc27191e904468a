version: 1
title: A sum as a finite mixture
description: >-
  The sum of a skew-normal and a logistic variable, as a mixture of shifted logistics. After
  Roever and Friede (2017), J. Comput. Graph. Stat. 26:217-222, section 5.2.
findings: [quantiles, density, error]
params:
  alpha: 4
steps:
  approx:
    title: The mixture
    use: direct
    of: skewnorm(alpha) + logistic()
    delta: 1e-2
    epsilon: 1e-3
  quantiles:
    title: Quantiles of the sum
    use: evaluate
    of: approx
    ppf: [0.001, 0.025, 0.5, 0.975, 0.999]
  error:
    title: Its distance from the same sum, integrated directly
    use: divergence
    of: compound(logistic(x), x=skewnorm(alpha))
    to: approx
  draws:
    use: sample
    of: skewnorm(alpha) + logistic()
    size: 100000
  density:
    use: plot_distribution
    of: approx
    data: draws
  qq:
    heading: Quantiles against quantiles
    use: plot_qq
    of: draws
    against: approx
