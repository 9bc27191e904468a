version: 1
title: Two kinds of eruption at Old Faithful
description: >-
  The geyser's waiting times as a mixture of normals, with the number of components chosen by BIC.
  Data: 272 eruptions, in minutes, from R's faithful, which is Haerdle's (1991) version.
findings: [waiting_times, waiting, long_wait, duration_and_waiting]
steps:
  geyser:
    use: read_table
    path: data/old-faithful.csv
  waiting:
    title: The fitted mixture of waiting times
    use: fit_mixture
    of: geyser.waiting
    count: [1, 2, 3, 4]
  long_wait:
    title: The chance of waiting over an hour and a half
    use: evaluate
    of: waiting
    sf: 90
  both:
    title: Duration and waiting time together
    use: fit_mixture
    of: geyser
    count: [1, 2, 3, 4]
    covariance: shared
  waiting_times:
    use: plot_distribution
    of: waiting
    data: geyser.waiting
    xlabel: waiting time (minutes)
  duration_and_waiting:
    description: Normal components in the plane, which share one covariance.
    use: plot_contours
    of: both
    data: geyser
    xlabel: duration of the eruption (minutes)
    ylabel: waiting time (minutes)
