"""Finding a law's atoms and the points that miss them by rounding alone, and summing over them.

A lattice may be too long to list, as that of `zipf` is. Then its core, the atoms across the peaks,
is added one by one, and the atoms beyond as a series.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mixloom.distributions.routes.answers import Kind
from mixloom.distributions.routes.law import Law
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import EPS, TINY, Array, blocks
from mixloom.numerics.estimates import Estimate, as_estimate, total, total_along
from mixloom.numerics.integrals.series import sum_outwards
from mixloom.numerics.simple_fractions import tidied

MAX_ATOMS = 2**21
"""The most that are ever listed: 16 MB for each array over them."""
FUZZ = 4 * EPS
"""Numbers this close, relatively, are the same but for rounding: 0.7 + 0.1 counts as 0.8."""

_MOST_WORK = 1e8  # atoms times the cost of each: about a second
_TRIAL_COUNTS = 60  # lengths of the list to try, each about a quarter longer than the last
_TRIALS_AT_ONCE = 6  # far tails are slow, so only a few are tried at a time
_CLOSE = 1e-9  # of the largest atom: only neighbours this close are suspected of being one
_WIDENINGS = 6  # of a step off an atom, for a law that was shifted from far away
_WIDER = 16  # each time, so that the last is a million times the first
_MARGIN = 2048  # atoms beyond the outermost peak; further out, masses vary slowly or not at all
_LONG_TAIL = 1e-30  # with less beyond those, listing the atoms is as quick
_PROBES = np.array([0.0, 0.6, 1.4, 2.4, 1001.3])  # beyond the core; each must round to a whole step


def lattice_atoms(law: Law, tail: float, step: float = 1.0) -> Array:
    """The atoms of a law on a lattice, from its centre out to where less than `tail` is left."""
    centre = law.nearest_atom(np.array([law.outline.centre]))[0]
    most = min(MAX_ATOMS, _MOST_WORK / law.point_cost) // 2
    trials = np.unique(np.round(np.geomspace(1, most, _TRIAL_COUNTS)))

    def count_towards(end: float, kind: Kind) -> int:
        count = min(abs(end - centre) / step, most)
        for block in blocks(int(np.searchsorted(trials, count)), _TRIALS_AT_ONCE):
            x = centre + np.sign(end - centre) * step * trials[block]
            if (enough := law.answer(kind, x, log=False).value < tail).any():
                return round(min(count, trials[block][enough.argmax()]))
        return round(count)

    below, above = count_towards(law.outline.lower, "cdf"), count_towards(law.outline.upper, "sf")
    return tidied(centre + step * np.arange(-below, above + 1), abs(centre))


def nearest_of(sorted_values: Array, x: Array) -> Array:
    after = np.minimum(np.searchsorted(sorted_values, x), sorted_values.size - 1)
    left, right = sorted_values[np.maximum(after - 1, 0)], sorted_values[after]
    return np.asarray(np.where(x - left < right - x, left, right))


def snap(law: Law, x: Array, size: Array | float = 0.0) -> Array:
    """x, moved onto any atom that it misses by rounding; `size` is that of the operands."""
    atom = law.nearest_atom(x)
    size = np.maximum(np.abs(x), size)
    return np.where(np.abs(atom - x) <= FUZZ * size, atom, x)


def just_below(law: Law, x: Array) -> Array:
    """Points at which the cdf is P(X < x): clear of the rounding that would put them on an atom."""
    if not law.has_atoms:
        return x
    # The first step is the least, since atoms may crowd towards 0, as those of 0.5**N do.
    wide = np.maximum(np.abs(x), law.outline.spread)
    sizes = [np.abs(x), *(wide * _WIDER**k for k in range(_WIDENINGS))]
    below, on_atom = np.array(x, float), law.answer("pmf", x).value > -np.inf
    for size in sizes:
        if not on_atom.any():
            break
        below[on_atom] = (x - np.maximum(64 * FUZZ * size, TINY))[on_atom]
        on_atom[on_atom] = _are_on_one_atom(law, below[on_atom], x[on_atom])
    return below


def _are_on_one_atom(law: Law, x: Array, atom: Array) -> Array:
    has_mass = law.answer("pmf", x).value > -np.inf
    if has_mass.any():
        has_mass &= law.nearest_atom(x) == law.nearest_atom(atom)
    return np.asarray(has_mass)


def distinct_atoms(law: Law, atoms: Array) -> Array:
    """The sorted atoms of a law's parts, where two that differ by rounding alone count once.

    Each such twin has the mass of both parts, or one has that and the other a share of it. So the
    tail passes less than the mass between them, and the heavier one stands for both.
    """
    close = np.flatnonzero(np.diff(atoms) <= _CLOSE * np.abs(atoms).max(initial=0.0))
    if not close.size:
        return atoms
    pairs = atoms[np.array([close, close + 1])]
    with np.errstate(all="ignore"):
        pmf, cdf, sf = (law.answer(kind, pairs, log=False).value for kind in ("pmf", "cdf", "sf"))
    tail = np.where(cdf[1] < sf[0], cdf, sf)
    passed, noise = np.abs(tail[1] - tail[0]), law.rtol * (tail.max(axis=0) + pmf[1]) + TINY
    are_twins = pmf[1] - passed > noise
    if (unclear := np.flatnonzero(are_twins & (pmf[0] + passed - pmf.max(axis=0) > noise))).size:
        first, second = pairs[:, unclear[0]].tolist()
        warn_accuracy(
            f"{law.short_text()} has atoms at {first!r} and {second!r}, which some of its parts "
            "tell apart and others do not. Sums over its atoms will be off. Round its values."
        )
    lighter = np.where(pmf[1] > pmf[0], close, close + 1)
    return np.delete(atoms, lighter[are_twins])


def core_atoms(laws: Sequence[Law]) -> Array | None:
    """The atoms across the laws' peaks, for `lattice_sum`.

    None unless all the laws lie on one lattice of whole steps, and go on smoothly far beyond.
    """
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
    mass = lattice_sum(lambda x: law.answer("pmf", x).estimate(), core, law.support())
    return bool(np.abs(mass.log_value[0]) <= law.rtol + mass.error.max())


def lattice_sum(
    log_term: Callable[[Array], Array | Estimate], core: Array, ends: tuple[float, float]
) -> Estimate:
    """The sum of exp(log_term) over the `core` atoms and all further whole steps within `ends`."""
    inside = total_along(as_estimate(log_term(core)).reshape((1, core.size)), axis=1)
    steps = np.array([-1.0, 1.0])
    room = np.array([core[0] - ends[0], ends[1] - core[-1]])
    beyond = sum_outwards(
        lambda _, x: as_estimate(log_term(x.ravel())).log_value.reshape(x.shape),
        core[[0, -1]] + steps,
        steps,
        np.round(room),
    )
    return total([inside, beyond.take(slice(1)), beyond.take(slice(1, 2))])
