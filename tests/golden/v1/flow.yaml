version: 1
seed: 3
params:
  nu: 5
steps:
  studies:
    use: read_table
    path: studies.csv
  approx:
    use: direct
    matrix:
      delta: [0.1, 0.3]
    of: compound(norm(scale=sqrt(nu / s)), s=chi2(nu))
    delta: delta
  tail:
    use: evaluate
    of: approx
    sf: studies.y
  table:
    use: collect
    of: tail
