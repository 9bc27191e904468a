"""Everything that ships with Mixloom, registered through the same hooks as any plugin.

Importing them all takes longer than a cached run. So their names are listed here, and the registry
imports a plugin when one of its names is first used. A test compares the list with the hooks.
"""

# For each plugin: what its hooks return, in order; which of its strategies evaluate "sums"; and
# the "types" that it makes storable. None stands for names that only the hook can tell.
CONTENTS: dict[str, dict[str, str | None]] = {
    "bayes": {
        "mixings": "posterior derived predictive",
        "steps": "effective_sample_size joint_posterior plot_joint",
        "types": "joint_model joint_posterior likelihood marginal_posterior posterior "
        "posterior_curve posterior_law predictions reweighted",
    },
    "collect": {"steps": "collect command replicate summarise"},
    "compare": {"steps": "approximate compare plot_comparison", "types": "comparison"},
    "compress": {"strategies": "compress"},
    "direct": {"strategies": "direct", "types": "direct"},
    "families": {"families": None, "types": "elliptical"},
    "fitting": {
        "mixings": "matching pert tweedie",
        "strategies": "fit_mixture fit_model",
        "steps": "compare_fits likelihood_ratio plot_fit predict_rows",
        "types": "likelihood_ratio mixture_fit model_fit nearest_member vector_mixture_fit "
        "whole_law",
    },
    "meta_analysis": {
        "mixings": "contrast",
        "steps": "fisher_z log_odds_ratio log_rate log_risk_ratio logit_proportion "
        "mean_difference meta_analysis meta_counts meta_regression plot_forest "
        "plot_funnel plot_joint_posterior predict_effects "
        "standardised_mean_difference",
        "types": "meta_analysis meta_counts meta_estimates meta_exact_posterior "
        "meta_exact_posteriors meta_fitted meta_joint meta_numerical_posterior "
        "meta_numerical_posteriors meta_posterior meta_predicting_studies "
        "meta_prediction meta_regression meta_regression_studies meta_rule "
        "meta_studies meta_tau meta_tau_marginal",
    },
    "mixings": {
        "mixings": "density empirical halft invchi kolmogorov log_density point positive_stable",
        "types": "density",
    },
    "plots": {
        "steps": "panels plot_approximation plot_contours plot_contributions "
        "plot_distribution plot_grid plot_mixing plot_qq plot_sweep"
    },
    "poisson_sum": {
        "strategies": "poisson_sum",
        "steps": "density_grid",
        "sums": "poisson_sum",
        "types": "poisson_settings poisson_sum vector_poisson_sum",
    },
    "queries": {"steps": "distribution divergence evaluate sample"},
    "supnorm": {
        "families": "scale_mixture as_scale_mixture contaminated_normal generalized_t "
        "laplace_mixture exponential_power logistic_mixture symmetrized_gamma "
        "symmetric_stable scale_sum scale_product scale_ratio",
        "strategies": "supnorm",
        "types": "convolution length_biased scale_of",
    },
    "tables": {"steps": "load read_table typeset"},
    "unmix": {
        "families": "normal_pareto",
        "strategies": "npmle unmix",
        "steps": "check_scale_mixture plot_log_square",
        "types": "kernel_fit latent_fit posteriors scale_fit scale_mixture_check "
        "unimodal_fit unimodal_posterior",
    },
}
