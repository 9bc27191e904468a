"""The tails of a compound of counts, as sums of its own masses.

A family with no formula for its tails would otherwise sum its masses afresh at every latent.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.components import Components
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import EPS, Array
from mixloom.numerics.estimates import Estimate, with_inner_error
from mixloom.numerics.series import sum_outwards

_LONGEST_RUN = 2**14  # atoms, each of which is an integral


def lacks_tails(laws: Components) -> bool:
    if not (isinstance(laws, Batch) and laws.has_atoms) or (laws.loc % 1).any():
        return False
    middle = laws.take(np.array([len(laws) // 2]))
    return bool(np.isnan(laws.family.logcdf(middle.centres() - middle.loc, *middle.theta)).all())


def summed_tails(law: Distribution, kind: Kind) -> Iterator[Route]:
    """The lower tail mostly has few terms, so the upper one is first tried as its complement."""
    if kind == "sf":
        yield Route("sum of the masses", partial(_by_complement, law, kind))
    yield Route("sum of the masses", partial(_summed, law, kind))


def _by_complement(law: Distribution, kind: Kind, x: Array) -> Estimate | None:
    found = _summed(law, other_tail(kind), x)
    return found and complement(found)


def _summed(law: Distribution, kind: Kind, x: Array) -> Estimate | None:
    """Atom by atom across the points and the peaks, and then outwards until the masses die."""
    outline, step = law.outline, -1 if kind == "cdf" else 1
    firsts = np.floor(x) + (kind == "sf")  # the innermost atom of each tail
    inner = step * (step * firsts).min()
    outer = (
        step
        * (
            step * np.concatenate([firsts, np.round(outline.marks), [np.round(outline.centre)]])
        ).max()
    )
    if abs(outer - inner) > _LONGEST_RUN:
        return None
    masses = law.answer("pmf", outer - step * np.arange(abs(outer - inner) + 1)).estimate()
    room = step * ((outline.upper if step > 0 else outline.lower) - outer)

    def log_masses(_: Array, atoms: Array) -> Array:
        return law.answer("pmf", atoms).estimate().checked("A mass", law.rtol)

    beyond, inner_error = with_inner_error(
        lambda: sum_outwards(
            log_masses, np.array([outer + step]), np.array([step]), np.array([room])
        )
    )
    terms = np.append(beyond.log_value, masses.log_value)
    errors = np.append(
        beyond.error + inner_error, np.broadcast_to(masses.error, masses.log_value.shape)
    )
    logs, log_doubts = (
        np.logaddexp.accumulate(each) for each in (terms, terms + np.log(errors + 8 * EPS))
    )
    places = (np.abs(outer - firsts) + 1).astype(np.intp)
    return Estimate(logs[places], np.nan_to_num(np.exp(log_doubts - logs))[places])
