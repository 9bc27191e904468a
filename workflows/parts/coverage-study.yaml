version: 1
title: One simulated meta-analysis, under three priors
params:
  k: 5
  tau: 0.3
  se: 0.3
steps:
  estimates:
    use: sample
    of: norm(0, hypot(tau, se))
    size: k
  fit:
    use: meta_analysis
    matrix:
      prior: [halfnorm(scale=0.25), halfnorm(scale=1), halfcauchy(scale=0.5)]
    y: estimates
    se: se
    tau_prior: prior
  intervals:
    use: collect
    lower: fit.mu.ppf(0.025)
    upper: fit.mu.ppf(0.975)
