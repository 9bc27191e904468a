version: 1
title: Which strategy suits a scale mixture
description: >-
  Every strategy on two scale mixtures of normals: Student's t and the Laplace law.
findings: [student, laplace]
steps:
  student:
    title: Student's t with 5 degrees of freedom
    use: compare
    of: compound(norm(scale=sqrt(5 / s)), s=chi2(5))
    exact: t(5)
    options:
      compress: {symmetric_kl: 4.8e-5}
  laplace:
    title: The Laplace law
    use: compare
    of: compound(norm(scale=sqrt(v)), v=expon(scale=2))
    exact: laplace()
    options:
      direct: {delta: 0.003}
