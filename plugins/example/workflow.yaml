# The plugin's family through the built-in strategies, and a built-in family through its strategy.
version: 1
steps:
  model:
    use: distribution
    of: compound(secant(scale=s), s=within_factor(2))
  by_direct:
    use: direct
    of: model
  by_supnorm:
    use: supnorm
    of: model
  summed:
    use: poisson_sum
    of: secant() + secant()
  student:
    use: gauss_rule
    of: compound(norm(scale=sqrt(5 / s)), s=chi2(5))
  two_latents:
    use: gauss_rule
    of: compound(norm(m, s), m=norm(0, 0.3), s=within_factor(1.5))
    within: 0.01
  vector:
    use: gauss_rule
    of: compound(multivariate_normal([0, 0], [[v, 0], [0, v]]), v=within_factor(2))
    within: 0.01
  spread:
    use: interquartile_range
    of: student
  own_law:
    use: evaluate
    of: mixture([tent(2) + norm(), compound(norm(m), m=tent() * empirical([-1, 1]))])
    sf: 3
    var: true
