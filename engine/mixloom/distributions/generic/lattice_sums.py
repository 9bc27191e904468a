"""Sums of smooth terms over a lattice too long to list, such as a moment of `zipf`.

The atoms across the peaks are added one by one, and those beyond by `series`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mixloom.distributions.generic.lattices import MAX_ATOMS
from mixloom.distributions.routes.law import Law
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, as_estimate, total, total_along
from mixloom.numerics.integrals.series import sum_outwards

_MARGIN = 2048  # atoms beyond the outermost peak; further out, masses vary slowly or not at all
_LONG_TAIL = 1e-30  # with less beyond those, listing the atoms is as quick
_PROBES = np.array([0.0, 0.6, 1.4, 2.4, 1001.3])


def core_atoms(laws: Sequence[Law]) -> Array | None:
    """The atoms across the laws' peaks, if they share whole steps and go on far beyond."""
    if any(law.has_density for law in laws):
        return None
    origin = laws[0].nearest_atom(np.array([laws[0].outline.centre]))[0]
    peaks = np.concatenate([np.append(law.outline.marks, law.outline.centre) for law in laws])
    lower, upper = min(law.outline.lower for law in laws), max(law.outline.upper for law in laws)
    first = max(origin + np.floor(peaks.min() - origin) - _MARGIN, lower)
    last = min(origin + np.ceil(peaks.max() - origin) + _MARGIN, upper)
    if (first, last) == (lower, upper) or last - first > MAX_ATOMS:
        return None
    probes = np.append(first - _PROBES, last + _PROBES)
    outside = 0.0
    for law in laws:
        whole = np.clip(np.round(probes - origin) + origin, law.outline.lower, law.outline.upper)
        if not np.array_equal(law.nearest_atom(probes), whole):
            return None
        outside += law.answer("cdf", np.array([first - 1]), log=False).value[0]
        outside += law.answer("sf", np.array([last]), log=False).value[0]
    if not outside > _LONG_TAIL:
        return None
    core = first + np.arange(round(last - first) + 1)
    return core if all(_is_smooth_beyond(law, core) for law in laws) else None


def _is_smooth_beyond(law: Law, core: Array) -> bool:
    """If the masses out there have gaps or spikes, their series does not add up to 1."""
    found = lattice_sum(lambda x: law.answer("pmf", x).estimate(), core, law.support())
    return bool(np.abs(found.log_value[0]) <= law.rtol + found.error.max())


def lattice_sum(
    log_term: Callable[[Array], Array | Estimate], core: Array, ends: tuple[float, float]
) -> Estimate:
    """Over the `core` atoms and all further whole steps within `ends`."""
    inside = total_along(as_estimate(log_term(core)).reshape((1, core.size)), axis=1)
    steps, room = np.array([-1.0, 1.0]), np.array([core[0] - ends[0], ends[1] - core[-1]])
    beyond = sum_outwards(
        lambda _, x: as_estimate(log_term(x.ravel())).log_value.reshape(x.shape),
        core[[0, -1]] + steps,
        steps,
        np.round(room),
    )
    return total([inside, beyond.take(slice(1)), beyond.take(slice(1, 2))])
