version: 1
title: Which strategy suits a scale mixture
description: >-
  Every strategy on two scale mixtures of normals: Student's t and the Laplace law. Then a sweep
  over strategies asks each result for a tail.
findings: [student, laplace, tails]
steps:
  student:
    title: Student's t with 5 degrees of freedom
    use: compare
    of: compound(norm(scale=sqrt(5 / s)), s=chi2(5))
    exact: t(5)
    tolerances: [1e-2, 1e-3, 1e-4]
  laplace:
    title: The Laplace law
    use: compare
    of: compound(norm(scale=sqrt(v)), v=expon(scale=2))
    exact: laplace()
    options:
      direct: {delta: 0.003}
  close:
    use: approximate
    matrix:
      strategy: [compress, direct, supnorm]
    of: compound(norm(scale=sqrt(5 / s)), s=chi2(5))
    strategy: ${strategy}
    tolerance: 1e-3
  tail:
    use: evaluate
    of: close
    sf: 4
  tails:
    title: The tail of Student's t beyond 4, which is 0.00516
    use: collect
    of: tail
