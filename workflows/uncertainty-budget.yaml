version: 1
title: An uncertainty budget for a 100 g weight
description: >-
  The calibration of a 100 g weight, with a correction for the buoyancy of air. The model and its
  inputs are those of JCGM 101:2008, section 9.3. Masses are in mg.
findings: [result, budget, density]
steps:
  deviation:
    title: The deviation from the nominal 100 g
    use: distribution
    of: >
      propagate((reference + difference) * (1 + (air - 1.2) * (1/weight - 1/standard)) - 1e5,
        reference=norm(1e5, 0.05), difference=norm(1.234, 0.02),
        air=uniform(1.1, 0.2), weight=uniform(7000, 2000), standard=uniform(7950, 100))
  result:
    title: The deviation from 100 g, in mg
    use: evaluate
    of: deviation
    mean: true
    std: true
    interval: 0.95
  density:
    use: plot_distribution
    of: deviation
    marks: result.interval
    xlabel: deviation from 100 g (mg)
  budget:                           # air, weight and standard are densities, in kg/m3
    heading: Each input's share of the variance
    use: plot_contributions
    of: deviation
