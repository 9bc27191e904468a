version: 1
title: What a trial risks by borrowing historical controls
description: >-
  The exact chance that a trial declares success, with an informative prior for its 20 controls and
  with a robust one. If the true control rate is above the prior's, borrowing raises the type I
  error. The design is from table 1 of Schmidli and others (2014), Biometrics 70:1023-1032.
findings: [figure, chances]
steps:
  design:
    use: parts/operating-characteristics.yaml
    matrix:
      prior:
        - {name: informative, law: "beta(4, 16)"}
        - {name: robust, law: "mixture([beta(4, 16), beta(1, 1)], weights=[0.5, 0.5])"}
    control_prior: prior.law
  all:
    use: collect
    of: design.chances
  chances:
    title: The chance of success
    use: summarise
    of: all
    by: [prior, rate]
    no_effect: sum(success[effect == 0])
    effect_of_30_points: sum(success[effect > 0])
  figure:
    heading: Type I error and power
    use: plot_sweep
    of: all
    x: rate
    y: success
    by: prior
    facet: effect
    log: false
    xlabel: true control rate
    ylabel: chance of success
