# The Cauchy law as a finite mixture of normals, with a density that is close everywhere.
# After Hamdan and Nolan (2004), Estimating the parameters of infinite scale mixtures of normals.
version: 1
params:
  epsilon: 0.03
steps:
  model:
    use: distribution
    of: generalized_t(0.5, 2)
  paper:                            # recursion (3) between the paper's limits
    use: supnorm
    of: model
    epsilon: epsilon
    lower: 0.05
    upper: 50
  pruned:                           # the same without its lightest components
    use: supnorm
    of: model
    epsilon: epsilon
    lower: 0.05
    upper: 50
    prune: 0.01
  weighted:                         # scales spaced by weight, over the whole line
    use: supnorm
    of: model
    epsilon: epsilon
  comparison:
    use: plot_approximation
    of: pruned
    exact: cauchy()
  scales:
    use: plot_mixing
    of: pruned
    truth: invchi(1)
