"""A random sum's continuous part by the inversion integral, and its transforms for big jumps.

Both come from the term's cf without a tilt, which is a Fourier integral of its density.

The `claim` is one term's law. It has the probability `on_atoms`, and `elsewhere` a density. With G
the count's generating function, `count.log_fall(log z, log step)` is log(G(z) - G(z - step)).
"""

import math
from functools import cached_property

import numpy as np
import scipy

from mixloom.kit import TINY, Array, Estimate, FourierIntegral, Kind, fast_version
from mixloom_plugins.poisson_sum.random.transform import PHASE_REACH, RandomProduct
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.terms.transform import FAINT
from mixloom_plugins.poisson_sum.univariate.big_jumps import (
    MOST_PANELS,
    NOISE,
    Heavy,
    Logs,
    PartTransform,
    UpperTail,
    smoothness_of,
)
from mixloom_plugins.poisson_sum.univariate.inversion import (
    OFF_THE_ZEROS,
    SMOOTHEST,
    Characteristic,
    Inversion,
    origin_of,
)

_TERM_NOISE = 5e-16  # in the cf of one term
_DYING = 1 / 8  # of its value at 0: a smaller cf is computed as it is, and not as a change from 1
_MOST_TURNS = 1000.0  # in radians, at the term's furthest corner
_MOST_REVIVALS = 1000  # each gets a panel of its own
_LOG_NOTHING = -1 / TINY**0.5  # stands for -inf, and its square is still a float


class Untilted:
    """The cf of a random sum whose term has a density."""

    def __init__(self, whole: RandomProduct) -> None:
        self.whole, claim = whole, whole.claim
        law, outline = fast_version(claim.continuous), claim.continuous.outline
        self._integral = FourierIntegral(
            lambda x: law.answer("pdf", x).estimate(),
            outline.points,
            outline.spread,
            outline.marks,
            noise=smoothness_of(claim.continuous),
            most_panels=MOST_PANELS,
            least=FAINT / max(whole.mean_count, 1),
        )
        self._atoms = claim.law.list_atoms(TINY)
        self._masses = claim.law.pmf(self._atoms)
        copies = max(whole.mean_count * claim.elsewhere, 1)
        self.noise = _TERM_NOISE * min(copies, PHASE_REACH * math.sqrt(copies)) + outline.grain
        self.error_of_density = self._integral.error_of_density * copies

    def of_term(self, t: Array) -> tuple[Array, Array]:
        """The logarithms of the term's cf, and of its part that comes from the density.

        Less 1, the cf keeps its digits near 0, where a large count magnifies them.
        """
        share = self.whole.claim.elsewhere
        change = share * self._integral.change(t)
        dense = share + change
        if (dying := np.abs(dense) < _DYING * share).any():
            dense[dying] = share * self._integral(t[dying])
        change += np.expm1(1j * np.outer(t, self._atoms)) @ self._masses
        plain = dense + np.exp(1j * np.outer(t, self._atoms)) @ self._masses
        return np.where(dying, np.log(plain), scipy.special.log1p(change)), np.log(dense)

    def dies_before(self, t: float) -> bool:
        """Whether the cf of the sum's continuous part is lost in rounding by this frequency."""
        log_size = self._log_envelope(t * OFF_THE_ZEROS).max()
        return bool(log_size < math.log(SMOOTHEST) + self.whole.log_share)

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        """The density, or a tail without the atoms. A value below its doubt is as good as that."""
        values, doubts = self._inversion.plain(kind, x)
        values = np.maximum(values, doubts)
        errors = doubts / values + self.error_of_density
        return Estimate(np.log(values) + self.whole.log_share, errors)

    @property
    def origin(self) -> float:
        """The point about which the cf is inverted: 0 if sums of few terms have a kink there."""
        whole = self.whole
        has_few = whole.chance_of(1)[0] > math.log(SMOOTHEST) and not whole.claim.corners.any()
        return 0.0 if has_few else origin_of(whole.outline)

    @cached_property
    def _inversion(self) -> Inversion:
        """The inversion of the sum's law, given that it is not on an atom."""
        count, level, origin = self.whole.count, self.whole.log_share, self.origin
        return Inversion(
            Characteristic(
                lambda t: count.log_fall(*self.of_term(t)) - level - 1j * t * origin,
                lambda t: self._log_envelope(t) - level,
                origin,
                self.whole.outline.spread,
                self.noise + count.neglected,
                len(self._integral) + self._atoms.size / 7 + count.cost,
                self._revivals(),
            )
        )

    def _log_envelope(self, t: Array) -> Array:
        """A bound on the transform of the sum's continuous part."""
        claim = self.whole.claim
        sizes = claim.elsewhere * np.abs(self._integral(t))
        dense = np.where(sizes > NOISE, np.log(sizes), _LOG_NOTHING)  # or it is only rounding
        bound = np.logaddexp(np.log(claim.on_atoms), dense)
        return self.whole.count.log_fall(bound.clip(max=0), dense).real

    def _revivals(self) -> Array:
        """Where terms that are narrow beside their size fall into step, and the cf comes back."""
        outline = self.whole.claim.continuous.outline
        centre, spread = outline.centre, outline.spread
        t = 2 * np.pi * np.arange(1, min(2 * abs(centre) / spread, _MOST_REVIVALS)) / abs(centre)
        if not t.size:
            return t
        return np.asarray(t[self._log_envelope(t) > self.whole.log_share + math.log(NOISE)])


def rough_frequency(whole: RandomProduct) -> float:
    """The frequency past which the term's corners and atoms make too many waves to integrate."""
    places = np.append(whole.claim.corners, whole.claim.law.list_atoms(FAINT))
    return float(np.divide(_MOST_TURNS, np.abs(places).max(initial=0.0)))


class RandomTail(UpperTail):
    """With G the count's generating function, the sums with a big part have the transform
    G(whole term) - G(whole term - big part), and the others have G(small part)."""

    def __init__(self, untilted: Untilted) -> None:
        self.whole = whole = untilted.whole
        self._untilted, self._count, self._at_zero = untilted, whole.count, whole.claim.law.pmf(0.0)
        self.heavy = [Heavy(Term(whole.claim.law, copies=max(math.ceil(whole.mean_count), 1)))]
        self.noise, self.small_origin = untilted.noise, untilted.origin

    def with_a_jump(self, big: list[PartTransform]) -> tuple[float, Logs]:
        [part], of_term = big, self._untilted.of_term
        return 0.0, lambda t: self._count.log_fall(of_term(t)[0], part.level + part.logs(t))

    def of_small_parts(self, theta: float, t: Array, small: list[Array]) -> Array:
        """The log transform of the sums of small parts, without the atom at 0."""
        [w] = small
        dense = w + np.log(1 - self._at_zero * np.exp(-w)) if self._at_zero else w
        return self._count.log_fall(w, dense)

    def cumulants(self, thetas: Array, small: list[Array]) -> Array:
        return self._count.log(small[0]).real

    def inherited_error(self) -> float:
        return self._untilted.error_of_density
