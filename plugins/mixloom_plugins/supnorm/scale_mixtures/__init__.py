"""Scale mixtures of normals, X = A Z, as ready models (Hamdan and Nolan, 2004, section 2)."""

from typing import Any

from mixloom_plugins.supnorm.scale_mixtures import algebra, catalogue


def scale_mixture_models() -> dict[str, Any]:
    models = [
        catalogue.scale_mixture,
        catalogue.as_scale_mixture,
        catalogue.contaminated_normal,
        catalogue.generalized_t,
        catalogue.laplace_mixture,
        catalogue.exponential_power,
        catalogue.logistic_mixture,
        catalogue.symmetrized_gamma,
        catalogue.symmetric_stable,
        algebra.scale_sum,
        algebra.scale_product,
        algebra.scale_ratio,
    ]
    return {model.__name__: model for model in models}
