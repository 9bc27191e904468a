version: 1
title: Will the parts fit?
description: >-
  A tolerance stack-up: how often three parts fail to fit in their housing. The dimensions, in mm,
  are made up for this example.
findings: [risk, density]
params:
  least_gap: 0.02
steps:
  gap:
    title: The gap that is left, in mm
    use: poisson_sum
    of: >
      norm(50.15, 0.02)
      - uniform(19.97, 0.06)
      - triang(0.5, 14.96, 0.08)
      - truncate(norm(15, 0.02), 14.95, 15.05)
  risk:
    title: The chance of too small a gap
    use: evaluate
    of: gap
    cdf: [0, least_gap]             # the parts interfere; the gap is too tight
    ppf: [1e-6, 0.5]
    std: true
  density:
    use: plot_distribution
    of: gap
    marks: least_gap
    mark_labels: [least gap]
    xlabel: gap (mm)
