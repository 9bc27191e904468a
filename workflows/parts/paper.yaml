version: 1
title: One simulated meta-analysis, by two methods
params:
  k: 5
  tau: 0.5
  se: 0.3
steps:
  estimates:
    use: sample
    of: norm(0, hypot(tau, se))
    size: k
  studies:
    use: collect
    y: estimates
    se: se
  fit:
    use: meta_analysis
    y: studies.y
    se: studies.se
    tau_prior: halfnorm(scale=1)
  ours:
    use: collect
    method: '"Bayes"'
    lower: fit.mu.ppf(0.025)
    upper: fit.mu.ppf(0.975)
  rival:
    use: command
    run: [python3, paper.py, "{input}", "{output}"]  # on Windows, write python
    input: studies
    timeout: 60
  intervals:
    use: collect
    of: [ours, rival]
