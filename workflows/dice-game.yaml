version: 1
title: A game of seven dice
description: >-
  A six-sided die chooses which of six polyhedral dice to roll. The game is from the article
  "Mixing It Up" at thusspakeak.com.
findings: [odds, masses, cumulative]
seed: 2020
params:
  sides: [20, 12, 10, 8, 6, 4]
steps:
  game:
    use: distribution
    of: mixture(randint(1, sides + 1))
  odds:
    title: The chance of each score
    use: evaluate
    of: game
    pmf: [1, 5, 7, 9, 11, 13]
    ppf: [0.5, 0.99]
    mean: true
  rolls:
    use: sample
    of: game
    size: 1000
  masses:
    heading: The law beside simulated rolls
    use: plot_distribution
    of: game
    data: rolls
    components: false
  cumulative:
    heading: The chance of at most each score
    use: plot_distribution
    of: game
    kind: cdf
