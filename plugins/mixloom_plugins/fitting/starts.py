"""A user's start for `fit_mixture`, as the share of each observation that each component takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution, Family
from mixloom.kit import Array, Components, ModelError, as_numbers, law_or_batch, suggest
from mixloom_plugins.fitting.members import valid_member
from mixloom_plugins.fitting.result import memberships_under
from mixloom_plugins.fitting.sample import Sample


def memberships_from(start: Any, family: Family, fixed: dict[str, float], sample: Sample) -> Array:
    """A row for each component."""
    law: Any = (
        _from_parameters(start, family, fixed, sample) if isinstance(start, Mapping) else start
    )
    law = law if isinstance(law, list) else law_or_batch(law)
    is_several = isinstance(law, Components | list)
    law = mixloom.mixture(law) if is_several else law
    if law.dim != len(sample.x):
        raise ModelError(f"start has {law.dim} dimensions, and the data {len(sample.x)}.")
    components, weights = getattr(law, "components", [law]), getattr(law, "weights", np.ones(1))
    shares = memberships_under(components, weights, sample).T
    return np.where(np.isnan(shares), 1 / len(components), shares)


def _from_parameters(
    given: Mapping[str, Any], family: Family, fixed: dict[str, float], sample: Sample
) -> Distribution:
    values = {name: as_numbers(each, f"start: {name}") for name, each in given.items()}
    weights = values.pop("weights", values.pop("weight", None))
    if unknown := [name for name in values if name not in family.parameters]:
        hint = suggest(unknown[0], [*family.parameters, "weights"])
        raise ModelError(f"start: {family.name} has no parameter {unknown[0]!r}.{hint}")
    usual = dict(zip(family.parameters, valid_member(family, fixed).values, strict=True))
    if "scale" in usual and "loc" in values and not family.circular:
        usual["scale"] = np.atleast_1d(sample.x.std() / values["loc"].size)
    return mixloom.mixture(family(**(usual | fixed | values)), weights)
