version: 1
title: The Cauchy law as a mixture of normals
description: >-
  The Cauchy law as a finite mixture of normals, with a density that is close everywhere. After
  Hamdan and Nolan (2004), Estimating the parameters of infinite scale mixtures of normals.
findings: [comparison, weighted, scales]
params:
  epsilon: 0.03
steps:
  model:
    use: distribution
    of: generalized_t(0.5, 2)
  paper:
    title: The paper's recursion, between its limits
    use: supnorm
    of: model
    epsilon: epsilon
    lower: 0.05
    upper: 50
  pruned:
    title: The same without its lightest components
    use: supnorm
    of: model
    epsilon: epsilon
    lower: 0.05
    upper: 50
    prune: 0.01
  weighted:
    title: Scales spaced by weight, over the whole line
    use: supnorm
    of: model
    epsilon: epsilon
  comparison:
    heading: The mixture beside the exact law
    use: plot_approximation
    of: pruned
    exact: cauchy()
  scales:
    heading: The weight of each scale
    use: plot_mixing
    of: pruned
    truth: invchi(1)
