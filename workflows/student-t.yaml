version: 1
title: Student's t as a mixture of normals
description: >-
  Student's t as a mixture of normals, and its DIRECT approximation. After Roever and Friede
  (2017), J. Comput. Graph. Stat. 26:217-222, section 5.1.
findings: [comparison, error, grid, values]
params:
  nu: 5
steps:
  model:
    use: distribution
    of: compound(norm(scale=sqrt(nu / s)), s=chi2(nu))
  approx:
    title: The finite mixture by DIRECT
    use: direct
    of: model
    delta: 1e-2
    epsilon: 1e-3
  values:
    title: Values of the mixture
    use: evaluate
    of: approx
    pdf: [0, 1, 2]
    ppf: [0.025, 0.975]
  error:
    title: How far the mixture is from the exact law
    use: divergence
    of: t(nu)
    to: approx
  grid:
    heading: DIRECT's grid
    use: plot_grid
    of: approx
    mixing: model
    xlabel: s
  comparison:
    heading: The mixture beside the exact law
    use: plot_approximation
    of: approx
    exact: t(nu)
