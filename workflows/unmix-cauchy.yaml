# UNMIX on a Cauchy sample: Example 3 of Hamdan and Nolan (2004).
# The paper's grid stops short of the largest scales, so expect a warning that weight piles up there.
version: 1
seed: 2004
steps:
  draws:
    use: sample
    of: cauchy()
    size: 1000
  paper:
    use: unmix
    of: draws
    rgrid: linspace(0.1, 19.9, 100)
    xgrid: linspace(0.1, 29.9, 150)
  unaided:
    use: unmix
    of: draws
  scales:
    use: plot_mixing
    of: unaided
    truth: invchi(1)
  qq:
    use: plot_qq
    of: draws
    against: unaided
