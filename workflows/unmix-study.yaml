version: 1
title: Three estimators of a scale mixture, by simulation
description: >-
  Example 2 of Hamdan and Nolan (2004) as a study. Samples come from an even mixture of two normals
  with the scales 1 and 4. Each estimate is judged by the largest error of its cdf.
findings: [summary, figure]
params:
  times: 30
steps:
  runs:
    use: replicate
    matrix:
      n: [100, 400, 1600]
    of: parts/unmix-study.yaml
    times: times
    params: {n: n}
    keep:
      method: '["paper", "unmix", "npmle"]'
      distance: "[paper_error.kolmogorov, unmix_error.kolmogorov, npmle_error.kolmogorov]"
  all:
    use: collect
    of: runs
  summary:
    title: The mean error, and its Monte Carlo error
    use: summarise
    of: all
    by: [n, method]
    average: mean(distance)
    monte_carlo_error: sem(distance)
    low: average - 2 * monte_carlo_error
    high: average + 2 * monte_carlo_error
  figure:
    heading: The error falls with the sample size
    use: plot_sweep
    of: summary
    x: n
    y: average
    lower: low
    upper: high
    by: method
    log: true
    log_x: true
    ylabel: largest error of the cdf
