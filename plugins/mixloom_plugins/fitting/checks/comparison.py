"""The `compare_fits` step."""

from typing import Any

import numpy as np

from mixloom import Table
from mixloom.kit import ModelError, warn_accuracy
from mixloom_plugins.fitting.checks.residuals import distances, places_of
from mixloom_plugins.fitting.checks.subjects import Subject, subject_of


def compare_fits(of: dict[str, Any]) -> Table:
    """A table of several fits to the same data, with a row for each.

    The columns are `name`, `parameters`, `total_log_likelihood`, `aic` and `bic`, and three
    distances between the fit and the data: `ks` (Kolmogorov-Smirnov), `cvm` (Cramér-von Mises) and
    `ad` (Anderson-Darling). For the last five, lower is better.

    Args:
        of: Results of `fit_model` or `fit_mixture`, by their names.

    Example:
        >>> x = ml.sample("gamma(2)", 200, 0)
        >>> table = ml.compare_fits({k: ml.fit_mixture(x, k, 1) for k in ("norm", "gamma")})
        >>> print(table.name[table.aic.argmin()])
        gamma
    """
    if not of:
        raise ModelError('compare_fits needs fits by their names, such as {"gamma": fit}.')
    subjects = {name: subject_of(fit, repr(name)) for name, fit in of.items()}
    check_comparable(subjects)
    with np.errstate(all="ignore"):
        ks, cvm, ad = np.transpose([_distances(each) for each in subjects.values()])
    figures = {
        name: [getattr(fit, name) for fit in of.values()]
        for name in ("total_log_likelihood", "aic", "bic")
    }
    counts = [each.parameter_count for each in subjects.values()]
    return Table(
        {"name": list(of), "parameters": counts, **figures, "ks": ks, "cvm": cvm, "ad": ad}
    )


def check_comparable(subjects: dict[str, Subject]) -> None:
    (first_name, first), *others = subjects.items()
    for name, other in others:
        if not first.has_the_data_of(other):
            raise ModelError(
                f"{first_name!r} and {name!r} were fitted to different data, so their likelihoods "
                "cannot be compared. To transform the data, transform the law: exp(norm(m, s))."
            )
        if _by_mass(first) != _by_mass(other):
            warn_accuracy(
                f"One of {first_name!r} and {name!r} gives some observations a probability, and "
                "the other a density, so their likelihoods cannot be compared. Give rounded data "
                "as intervals."
            )


def _by_mass(subject: Subject) -> float:
    """How many of the exact observations lie on atoms."""
    sample, laws = subject.observations, subject.laws
    if not laws.has_atoms:
        return 0.0
    is_exact = True if sample.bounds is None else np.equal(*sample.bounds)
    is_on_an_atom = laws.pmf(sample.x[0]) > 0 if laws.has_density else True
    return round(float(np.sum(sample.counts * (is_exact & is_on_an_atom))), 6)


def _distances(subject: Subject) -> tuple[float, float, float]:
    """NaN in several dimensions."""
    return distances(places_of(subject)) if len(subject.observations.x) == 1 else (np.nan,) * 3
