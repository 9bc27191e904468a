version: 1
title: The chance that a two-arm trial succeeds
params:
  control_prior: beta(4, 16)
  controls: 20
  treated: 40
  threshold: 0.975
steps:
  # After t responders and a flat prior, the treated rate exceeds p with P(binom(treated + 1, p) <= t).
  better:
    title: P(treated > control), for each count of responders on treatment
    use: evaluate
    matrix:
      c: arange(controls + 1)
    of: compound(binom(treated + 1, p), p=posterior(binom(controls, q), q=control_prior, observed=c))
    cdf: arange(treated + 1)
  outcomes:
    use: collect
    t: arange(treated + 1)
    succeeds: better.cdf > threshold
  chance:
    use: summarise
    matrix:
      rate: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
      effect: [0, 0.3]
    of: outcomes
    success: sum(succeeds * binom(controls, rate).pmf(c) * binom(treated, rate + effect).pmf(t))
  chances:
    use: collect
    of: chance
