version: 1
title: The dose that kills half the animals
description: >-
  A logistic curve through four groups of five animals, with the exact posterior of its intercept,
  its slope and the LD50. Doses are in log g/ml. Data: Racine and others (1986), Applied Statistics
  35:93-150.
findings: [joint, ld50_quantiles, harmful, next_group, contours]
steps:
  trial:
    use: read_table
    path: data/bioassay.csv
  joint:
    title: The intercept a and the slope b
    use: joint_posterior
    model: binom(animals, expit(a + b*dose))
    priors:
      a: norm(0, 5)
      b: norm(0, 10)
    observed: trial.deaths
    given: trial
  harmful:
    title: The probability that deaths rise with the dose
    use: evaluate
    of: joint.marginals.b
    sf: 0
  ld50:
    title: The LD50
    description: It has no mean, since the slope may be near 0.
    use: distribution
    of: derived(joint, "-a/b")
  ld50_quantiles:
    title: The median of the LD50, and its 95% interval
    use: evaluate
    of: ld50
    ppf: [0.025, 0.5, 0.975]
  next_group:
    title: The deaths among five more animals, at a log dose of 0
    use: evaluate
    of: predictive(joint, animals=5, dose=0)
    pmf: [0, 1, 2, 3, 4, 5]
  contours:
    heading: The joint posterior
    use: plot_joint
    of: joint
    xlabel: intercept a
    ylabel: slope b
