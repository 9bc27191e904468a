version: 1
title: One sample, and three estimates from it
params:
  n: 400
steps:
  truth:
    use: distribution
    of: mixture(norm(0, [1, 4]))
  draws:
    use: sample
    of: truth
    size: n
  paper:
    use: unmix
    of: draws
    rgrid: linspace(0.1, 5, 50)
    xgrid: linspace(0.1, 10, 100)
  ours:
    use: unmix
    of: draws
  likelihood:
    use: npmle
    of: draws
  paper_error: {use: divergence, of: truth, to: paper}
  unmix_error: {use: divergence, of: truth, to: ours}
  npmle_error: {use: divergence, of: truth, to: likelihood}
