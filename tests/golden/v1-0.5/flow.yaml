version: 1
description: What 0.5 added to workflow files.
figures: {width: 85mm, size: 8}
params:
  counts: [0, 1, 0, 2, 5, 3, 4, 7, 1, 2, 0, 1]
  herd: [1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3]
steps:
  plain: {use: fit_model, of: counts, model: poisson(exp(a)), start: {a: 0}}
  herds:
    use: fit_model
    of: counts
    model: compound(poisson(exp(a + u)), u=norm(0, s))
    start: {a: 0, s: 1}
    groups: herd
  test: {use: likelihood_ratio, smaller: plain, larger: herds}
  both: {use: compare_fits, of: {one: plain, two: herds}}
  shrunk: {use: npmle, of: counts, kernel: poisson(rate)}
  tex: {use: typeset, of: herds.estimates, digits: 2}
