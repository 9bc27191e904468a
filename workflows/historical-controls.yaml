version: 1
title: A trial that borrows from historical placebo arms
description: >-
  Eight earlier placebo arms in ankylosing spondylitis make a prior for the placebo response, so
  that a new trial needs only six patients on placebo. The method is that of Schmidli and others
  (2014), Biometrics 70:1023-1032. Data: Baeten and others (2013), Lancet 382:1705-1713,
  as in the data set AS of R's RBesT.
findings: [verdict, difference, worth, earlier_arms, placebo]
params:
  vague_weight: 0.2
steps:
  arms:
    use: read_table
    path: data/placebo-arms.csv
  history:
    title: The meta-analysis of the earlier arms, on the logit scale
    use: meta_counts
    events: arms.responders
    trials: arms.patients
    labels: arms.study
    mu_prior: norm(0, 2)
    tau_prior: halfnorm(scale=1)
  predicted:
    title: The meta-analytic predictive prior for the placebo response
    use: distribution
    of: expit(history.predictive)
  betas:
    title: That prior as three beta laws
    use: compress
    of: predicted
    family: beta
    count: 3
  robust:
    title: The robust prior, with a vague part in case the new trial differs
    use: distribution
    of: mixture([betas, beta(1, 1)], weights=[1 - vague_weight, vague_weight])
  worth:
    title: How many patients the robust prior is worth
    description: Its effective sample size, by the expected local information ratio.
    use: effective_sample_size
    prior: robust
  placebo:
    title: The placebo response, after 1 of 6 responded
    use: distribution
    of: posterior(binom(6, p), p=robust, observed=1)
  treated:
    title: The response on treatment, after 14 of 24 responded
    use: distribution
    of: posterior(binom(24, p), p=beta(0.5, 1), observed=14)
  difference:
    title: Treatment less placebo, in the chance of a response
    use: distribution
    of: treated - placebo
  verdict:
    title: The probability that treatment beats placebo
    use: evaluate
    of: difference
    sf: 0
  earlier_arms:
    use: plot_forest
    of: history
    scale: proportion
    prior: true
    xlabel: response on placebo, with 95% intervals
