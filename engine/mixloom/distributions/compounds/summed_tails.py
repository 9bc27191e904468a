"""The tails of a compound of counts, as sums of its own masses.

A family with no formula for its tails would otherwise sum its masses afresh at every latent.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import EPS, Array
from mixloom.numerics.estimates import Estimate, with_inner_error
from mixloom.numerics.integrals.series import sum_outwards

_LONGEST_RUN = 2**14  # atoms, each of which is an integral
_AHEAD = 128  # further atoms, which add little to the cost of a call


def lacks_tails(laws: Components) -> bool:
    if not (isinstance(laws, Batch) and laws.has_atoms) or (laws.loc % 1).any():
        return False
    middle = laws.take(np.array([len(laws) // 2]))
    return bool(np.isnan(laws.family.logcdf(middle.centres() - middle.loc, *middle.theta)).all())


class SummedTails:
    """It keeps the masses, since a quantile asks for many tails."""

    def __init__(self, law: Distribution) -> None:
        self._law = law
        self._atoms, self._logs, self._errors = np.empty((3, 0))

    def routes(self, kind: Kind) -> Iterator[Route]:
        """The lower tail mostly has few terms, so the upper is first tried as its complement."""
        if kind == "sf":
            yield Route("sum of the masses", self._by_complement)
        yield Route("sum of the masses", partial(self._summed, kind))

    def _by_complement(self, x: Array) -> Estimate | None:
        found = self._summed("cdf", x)
        return found and complement(found)

    def _summed(self, kind: Kind, x: Array) -> Estimate | None:
        """Atom by atom across the points and the peaks, and then outwards until the masses die."""
        outline, step = self._law.outline, -1 if kind == "cdf" else 1
        firsts = np.floor(x) + (kind == "sf")  # the innermost atom of each tail
        peaks = np.round(np.append(outline.marks, outline.centre))
        inner = firsts.min() if step > 0 else firsts.max()
        outer = np.append(firsts, peaks).max() if step > 0 else np.append(firsts, peaks).min()
        if abs(outer - inner) > _LONGEST_RUN:
            return None
        run = self._masses(outer - step * np.arange(abs(outer - inner) + 1))
        beyond = self._beyond(outer, step)
        terms, errors = (np.append(*pair) for pair in zip(beyond, run, strict=True))
        logs = np.logaddexp.accumulate(terms)
        log_doubts = np.logaddexp.accumulate(terms + np.log(errors + 8 * EPS))
        places = (np.abs(outer - firsts) + 1).astype(np.intp)
        return Estimate(logs, np.nan_to_num(np.exp(log_doubts - logs))).take(places)

    def _beyond(self, atom: float, step: int) -> Estimate:
        law = self._law
        room = step * ((law.outline.upper if step > 0 else law.outline.lower) - atom)

        def log_masses(_: Array, atoms: Array) -> Array:
            return self._masses(atoms).checked("A mass", law.rtol)

        where = np.array([[atom + step], [step], [room]])
        found, inner_error = with_inner_error(lambda: sum_outwards(log_masses, *where))
        return Estimate(found.log_value, found.error + inner_error)

    def _masses(self, atoms: Array) -> Estimate:
        if (missing := np.setdiff1d(atoms, self._atoms)).size:
            last = missing[-1] + np.arange(_AHEAD)
            missing = np.setdiff1d(np.append(missing, last), self._atoms)
            logs, errors = self._law.answer("pmf", missing).estimate()
            order = np.argsort(every := np.append(self._atoms, missing))
            self._atoms, self._logs = every[order], np.append(self._logs, logs)[order]
            self._errors = np.append(self._errors, errors + np.zeros(missing.size))[order]
        return Estimate(self._logs, self._errors).take(self._atoms.searchsorted(atoms))
