version: 1
title: UNMIX on a Cauchy sample
description: >-
  UNMIX on a Cauchy sample: Example 3 of Hamdan and Nolan (2004). The paper's grid stops short of
  the largest scales, so expect a warning that weight piles up there.
findings: [scales, qq, unaided]
seed: 2004
steps:
  draws:
    use: sample
    of: cauchy()
    size: 1000
  paper:
    title: The fit on the paper's grid
    use: unmix
    of: draws
    rgrid: linspace(0.1, 19.9, 100)
    xgrid: linspace(0.1, 29.9, 150)
  unaided:
    title: The fit on the default grid
    use: unmix
    of: draws
  scales:
    heading: The weight of each scale
    use: plot_mixing
    of: unaided
    truth: invchi(1)
  qq:
    heading: Quantiles against quantiles
    use: plot_qq
    of: draws
    against: unaided
