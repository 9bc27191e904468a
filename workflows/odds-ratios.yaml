# A meta-analysis of odds ratios from counts: thirteen trials of the BCG vaccine.
# Data: G. A. Colditz and others (1994), Efficacy of BCG vaccine in the prevention of tuberculosis,
# JAMA 271:698-702, as tabulated in R's metadat (dat.bcg).
version: 1
params:
  tau_prior: halfnorm(scale=0.5)
steps:
  trials:
    use: read_table
    path: data/bcg-trials.csv
  effects:
    use: log_odds_ratio
    events: trials.vaccinated_cases
    total: trials.vaccinated
    control_events: trials.control_cases
    control_total: trials.controls
  fit:
    use: meta_analysis
    y: effects.y
    se: effects.se
    labels: trials.trial
    tau_prior: tau_prior
  odds_ratios:                      # the summary without its first row, tau, and out of logarithms
    use: collect
    parameter: fit.summary.parameter[1:]
    median: exp(fit.summary.median[1:])
    lower: exp(fit.summary.lower[1:])
    upper: exp(fit.summary.upper[1:])
  forest:
    use: plot_forest
    of: fit
    ratio: true
    xlabel: odds ratio, with 95% intervals
