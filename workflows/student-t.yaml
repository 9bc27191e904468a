# Student's t as a mixture of normals, and its DIRECT approximation.
# After Roever and Friede (2017), J. Comput. Graph. Stat. 26:217-222, section 5.1.
version: 1
params:
  nu: 5
steps:
  model:
    use: distribution
    of: compound(norm(scale=sqrt(nu / s)), s=chi2(nu))
  approx:
    use: direct
    of: model
    delta: 1e-2
    epsilon: 1e-3
  values:
    use: evaluate
    of: approx
    pdf: [0, 1, 2]
    ppf: [0.025, 0.975]
  error:
    use: divergence
    of: t(nu)
    to: approx
  grid:
    use: plot_grid
    of: approx
    mixing: model
    xlabel: s
  comparison:
    use: plot_approximation
    of: approx
    exact: t(nu)
