version: 1
title: UNMIX finds two scales
description: >-
  UNMIX recovers two normal scales from a sample: Example 2 of Hamdan and Nolan (2004).
findings: [density, scales, fit]
steps:
  draws:
    use: sample
    of: mixture(norm(0, [1, 4]))
    size: 2000
  fit:
    title: The fitted mixture
    use: unmix
    of: draws
    rgrid: linspace(0.1, 5, 50)
    xgrid: linspace(0.1, 10, 100)
  density:
    use: plot_distribution
    of: fit
    data: draws
  scales:
    heading: The weight of each scale
    use: plot_mixing
    of: fit
    truth: empirical([1, 4])
