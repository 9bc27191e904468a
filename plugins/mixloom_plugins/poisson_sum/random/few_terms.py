"""The cases of a random sum in which only a few terms miss the term's atoms.

With none, the sum is on an atom. With one or two, its density keeps the jumps and the kinks of the
term's. A series is slow for all three, so it leaves them out, and they are computed directly.

The `claim` is the law of one term. `chance_of(k)` gives the log probability (the `level`) that
exactly k terms miss the atoms, and the law of the count of the others (the `rest`).
"""

import math
from functools import cached_property, partial

import numpy as np

from mixloom import Distribution
from mixloom.kit import (
    TINY,
    Answer,
    Array,
    Atoms,
    Estimate,
    Kind,
    Query,
    Transform,
    complement,
    convolve,
    fast_version,
    log_sum,
    total,
)
from mixloom_plugins.poisson_sum.random.transform import RandomProduct, Summing
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.factors import LOG_ZERO
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.integrand import LeftOut
from mixloom_plugins.poisson_sum.univariate.line import inner_law_of

_KINKED = (1, 2)  # the numbers of continuous terms whose sums have jumps or kinks
_LOG_UNSEEN = -700.0  # a case this rare shows in no value, and need not be found
_ATOM_TAIL = 1e-100  # of the discrete terms' sum, when its atoms are listed
_WORTH_A_TABLE = 2000  # values of a convolution; a table of it takes about as many


class FewTerms:
    """Those three cases of a sum whose term has a density, with or without atoms."""

    def __init__(self, whole: RandomProduct, summing: Summing, settings: Settings) -> None:
        self._whole, self._summing, self._settings = whole, summing, settings

    @cached_property
    def have_kinks(self) -> bool:
        return max(self._whole.chance_of(terms)[0] for terms in _KINKED) > _LOG_UNSEEN

    @cached_property
    def none(self) -> tuple[float, Distribution]:
        """The log probability that no term misses the atoms, and the sum given that."""
        with np.errstate(all="ignore"):
            return self._case(0)

    def left_out(self, *, with_kinks: bool) -> LeftOut:
        """The atoms, for a series to subtract; and `with_kinks`, the other two cases."""
        transform = _Leading(self._whole, max(_KINKED) if with_kinks else 0)
        return LeftOut(partial(self.values, with_kinks=with_kinks), transform)

    def values(self, kind: Kind, x: Array, *, with_kinks: bool = False) -> list[Estimate]:
        """What those cases add to a density or a tail."""
        cases = self._kinked if with_kinks else []
        found = [law.answer(kind, x).estimate().times(level) for level, law in cases]
        if kind == "pdf" or not self._whole.has_atoms:
            return found
        level = self._whole.chance_of(0)[0]
        if level < _LOG_UNSEEN and self._whole.claim.law.list_atoms(TINY).any():
            return [Estimate(np.full(x.size, level), np.ones(())), *found]
        return [self.none[1].answer(kind, x).estimate().times(level), *found]

    def beside_zero(self, target: float, kind: Kind, x: Array) -> Estimate | None:
        """Values near 0 from those cases alone, wherever that has an error below `target`.

        If one positive continuous term is all but never as small as x, three cannot matter.
        """
        claim = self._whole.claim
        if claim.corners.min(initial=np.inf) > 0 or x.min() > claim.continuous.outline.centre:
            return None
        if (log_one := self._whole.chance_of(1)[0]) < _LOG_UNSEEN:
            return None
        # Beside the sums with one such term, which have at least that probability.
        odds = min(max(self._whole.mean_count, 1) ** 2, math.exp(-log_one))
        doubt = odds * claim.continuous.answer("cdf", x, log=False).value ** 2
        if not (rows := np.flatnonzero(doubt < target)).size:
            return None
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        found = total(self.values("cdf" if kind == "sf" else kind, x[rows], with_kinks=True))
        found = Estimate(found.log_value, found.error + doubt[rows])
        logs[rows], errors[rows] = complement(found) if kind == "sf" else found
        return Estimate(logs, errors)

    @cached_property
    def _kinked(self) -> list[tuple[float, Distribution]]:
        return [(level, law) for level, law in map(self._case, _KINKED) if level > -np.inf]

    def _case(self, continuous_terms: int) -> tuple[float, Distribution]:
        """The log probability that so many terms miss the atoms, and the sum given that."""
        claim, (level, rest) = self._whole.claim, self._whole.chance_of(continuous_terms)
        discrete = self._summing(claim.discrete, rest) if level > -np.inf else Atoms([0.0])
        if not continuous_terms:
            return level, discrete
        dense = inner_law_of([Term(claim.continuous, copies=continuous_terms)], self._settings)
        if not np.any(discrete.support()):
            return level, dense
        atoms = discrete.list_atoms(_ATOM_TAIL)
        masses = np.nan_to_num(discrete.pmf(atoms))  # one that is not found is reported as an error
        return level, _Convolved(Atoms(atoms, masses), dense)


class _Convolved(Distribution):
    """Atoms plus a continuous law, summed directly: a series would meet the very same kinks."""

    def __init__(self, atoms: Atoms, dense: Distribution) -> None:
        self._atoms, self._dense, self._asked = atoms, dense, 0

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        self._asked += x.size * self._atoms.nodes.size
        dense = fast_version(self._dense) if self._asked > _WORTH_A_TABLE else self._dense
        return Query(kind, log, log).answer(convolve(self._atoms, dense, kind, x))


class _Leading(Transform):
    """The part of the sum's transform in which at most `most` terms miss the atoms."""

    def __init__(self, whole: RandomProduct, most: int) -> None:
        self._atoms = whole.claim.discrete.mgf_transform()
        # If no case needs the density's transform, which may be slow, any other will do.
        self._dense = whole.claim.continuous.mgf_transform() if most else self._atoms
        cases = [(terms, *whole.chance_of(terms)) for terms in range(most + 1)]
        self._cases = [(terms, level, rest) for terms, level, rest in cases if level > -np.inf]

    def along(self, theta: float, t: Array) -> Array:
        return self._total(self._atoms.along(theta, t), self._dense.along(theta, t))

    def real(self, theta: Array) -> Array:
        return self._total(self._atoms.real(theta), self._dense.real(theta)).real

    def envelope(self, theta: float, t: Array) -> Array:
        return self._total(self._atoms.envelope(theta, t), self._dense.envelope(theta, t)).real

    def _total(self, on_atoms: Array, dense: Array) -> Array:
        dense = np.maximum(dense.real, LOG_ZERO) + 1j * np.imag(dense)
        parts = [level + rest.log(on_atoms) + terms * dense for terms, level, rest in self._cases]
        return log_sum(np.array([np.full(dense.size, -np.inf + 0j), *parts]), axis=0)
