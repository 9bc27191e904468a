version: 1
title: Two measurements with a shared disturbance
description: >-
  The joint density of two measurements that share a skewed disturbance, on a grid.
findings: [contours, values]
steps:
  joint:
    use: poisson_sum
    of: affine([[1, 0, 1], [0, 1, 2]], [norm(), logistic(), gamma(3)], offset=[1, -1])
  grid:
    use: density_grid
    of: joint
    n: 64
    b: 4
  values:
    title: The density at single points
    use: evaluate
    of: joint
    pdf: [[3, 4], [5, 5]]
    cdf: [4, 5]
  contours:
    heading: The joint density
    use: plot_contours
    of: joint
