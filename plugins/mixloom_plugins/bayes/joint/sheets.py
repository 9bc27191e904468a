"""How a posterior is divided where priors have atoms.

A sheet is one choice of atoms for some of the unknowns. The other unknowns are free, and have a
density on it. If no prior has atoms, there is one sheet, on which all are free.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, LimitError
from mixloom_plugins.bayes.joint.peaks import Peaks

_ATOM_TAIL = 1e-40  # of a prior: far out, since the data may favour atoms that it does not
_MOST_SHEETS = 250_000  # bounds the memory
_LOG_TOO_LIGHT = -38.0  # a smaller share is lost in the rounding of a sum


@dataclass(frozen=True)
class Sheets:
    """The part of a posterior in which the same unknowns are `free`."""

    free: list[int]
    values: Array
    """A row for each sheet, with a column for each unknown. Those of the free ones mean nothing."""
    log_priors: Array
    """The log prior mass of each sheet's atoms."""
    peaks: Peaks

    @property
    def count(self) -> int:
        return len(self.values)

    def heavier_than(self, log_share: float = _LOG_TOO_LIGHT) -> "Sheets":
        """The sheets with more than this share of the mass; by default, all that matter."""
        return self.take(self.peaks.log_masses.max(axis=1) > log_share)

    def heaviest(self) -> "Sheets":
        return self.take(self.peaks.log_masses.max(axis=1).argmax(keepdims=True))

    def take(self, rows: Array) -> "Sheets":
        return Sheets(self.free, self.values[rows], self.log_priors[rows], self.peaks.take(rows))


def all_sheets(priors: list[Distribution]) -> Iterator[Sheets]:
    """Every sheet, grouped by which unknowns are free. Their peaks are still to be found."""
    atoms = [law.list_atoms(_ATOM_TAIL) if law.has_atoms else np.empty(0) for law in priors]
    count = np.prod([x.size + law.has_density for x, law in zip(atoms, priors, strict=True)])
    if count > _MOST_SHEETS:
        raise LimitError(
            f"posterior: the priors' atoms make {count:,} combinations, and the most is "
            f"{_MOST_SHEETS:,}. Use a continuous prior, or truncate it."
        )
    ways = [
        [free for free in (False, True) if (law.has_density if free else law.has_atoms)]
        for law in priors
    ]
    for are_free in itertools.product(*ways):
        choices = [np.zeros(1) if free else x for x, free in zip(atoms, are_free, strict=True)]
        values = np.stack(np.meshgrid(*choices), axis=-1).reshape(-1, len(choices))
        logs = np.zeros(len(values))
        for unknown in np.flatnonzero(np.logical_not(are_free)):
            logs += priors[unknown].logpmf(values[:, unknown])
        free = np.flatnonzero(are_free).tolist()
        yield Sheets(free, values, logs, Peaks.of_points(logs)).take(logs > -np.inf)


def doubts_about_last_atoms(priors: Mapping[str, Distribution], parts: list[Sheets]) -> list[str]:
    """A remark for each prior whose list of atoms ends where the posterior still has mass."""
    doubts = []
    for unknown, (name, prior) in enumerate(priors.items()):
        if prior.has_density:
            continue
        first, last = prior.list_atoms(_ATOM_TAIL)[[0, -1]]
        heavy = np.concatenate([part.heavier_than().values[:, unknown] for part in parts])
        for end, beyond in (first, prior.cdf(np.nextafter(first, -np.inf))), (last, prior.sf(last)):
            if beyond > 0 and end in heavy:
                doubts.append(f"it goes on past {name} = {end:g}, the last atom summed")
    return doubts
