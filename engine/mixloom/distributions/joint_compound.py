"""A compound over two or three latents.

In the latents' normal scores the integrand is smooth and dies like a Gaussian, so the trapezoidal
rule converges faster than any power. Each mesh is a finite mixture; finer or wider ones are taken
until two agree.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from mixloom.distributions.base import Distribution, Kind, Shape
from mixloom.distributions.batch import Batch
from mixloom.distributions.components import Components
from mixloom.distributions.compound import Compound
from mixloom.distributions.conditional import Conditional
from mixloom.distributions.fallbacks import survey
from mixloom.distributions.hierarchy import NEGLIGIBLE, Hierarchy
from mixloom.distributions.latents import Latents, Law
from mixloom.distributions.member import lattice_atoms
from mixloom.distributions.mixture import Mixture
from mixloom.errors import ModelError, StorageError
from mixloom.numerics.arrays import Array, blocks, log_sum, signed_log
from mixloom.numerics.plane import normal_average
from mixloom.numerics.quadrature import TOLERANCE, Integral
from mixloom.storage import storable

_STEPS = 0.6 / 1.5 ** np.arange(10)
_RADII = (9.0, 13.0, 19.0, 27.0, 37.0)
_MOST_NESTED = 40  # points, in one query, for which nested adaptive quadrature may take over

Query = Callable[[Components, Array], Array]
"""From laws and the numbers of some rows to a logarithm for each law and each of those rows."""


class _Mesh(NamedTuple):
    laws: Components
    log_weights: Array
    on_rim: Array


@storable("joint_compound")
class JointCompound(Distribution):
    _cost, _noise = 20_000.0, 1e-10

    def __init__(self, conditional: Callable[..., Any], latents: dict[str, Law]) -> None:
        self._source = conditional
        self._meshes: dict[tuple[int, int], _Mesh | None] = {}
        with np.errstate(all="ignore"):
            self.latents = Latents(latents)
            self.conditional = Conditional(conditional, ", ".join(latents), self.latents.trial)
            laws = self.conditional.at(self.latents.trial)
            self._has_atoms, self._has_density = laws.has_atoms, laws.has_density
            if self.conditional.dim > 1 or (self._has_atoms and not isinstance(laws, Batch)):
                raise ModelError(
                    "with several latents, the conditional must be a continuous law on the "
                    "line, or one discrete family."
                )
            if self._has_atoms and (np.diff(laws.shapes().centre) % 1).any():
                raise ModelError("compound: the atoms move with the latents. Write that as a sum.")
            if self._mesh(0, 0) is None:
                raise ModelError("the latents have too many atoms between them.")

    def __repr__(self) -> str:
        laws = (
            f"{name}={law!r}" if isinstance(law, Distribution) else f"{name}={_text(law)}"
            for name, law in self.latents.laws.items()
        )
        return f"compound({_text(self._source)}, {', '.join(laws)})"

    @cached_property
    def as_mixture(self) -> Mixture:
        """The coarsest mesh, less its lightest points: a rough stand-in for the law."""
        mesh = self._mesh(0, 0)
        assert mesh is not None
        return _mixture_of(mesh, -25)

    def _converged_mixture(self) -> Mixture | None:
        """A mesh whose density is within 1e-9 of its peak of the one before, if there is one."""
        x, coarse = survey(self.as_mixture, 40), self.as_mixture
        kind: Kind = "pdf" if self._has_density else "cdf"
        for level in range(1, len(_STEPS)):
            if (mesh := self._mesh(level, 0)) is None or mesh.log_weights.size > 100_000:
                break
            fine = _mixture_of(mesh, -45)
            old, new = (each._at(kind, x, log=False) for each in (coarse, fine))
            if np.abs(new - old).max() <= 1e-9 * new.max():
                return fine
            coarse = fine
        return None

    def _describe(self) -> Shape:
        rough = self.as_mixture._shape
        near, far = (self._ends(radius) for radius in (9.0, 30.0))
        # An end that keeps moving with the latents has no limit, unless it is closing in on 0.
        moving = np.abs(far - near) > 1e-3 * rough.spread
        lower, upper = np.where(
            moving, [-np.inf, np.inf], np.where(np.abs(far) < 1e-30 * rough.spread, 0.0, far)
        )
        centres = self.conditional.at(self.latents.trial).shapes().centre
        return Shape(
            lower,
            upper,
            rough.centre,
            rough.spread,
            centres[:1] if np.ptp(centres) == 0 else np.empty(0),
        )

    def _ends(self, radius: float) -> Array:
        corners = np.array(list(np.ndindex(*[3] * len(self.latents.names)))) - 1.0
        shapes = self.conditional.at(self.latents.values(radius * corners)).shapes()
        return np.array([np.nanmin(shapes.lower), np.nanmax(shapes.upper)])

    def _log_of_value(self, kind: Kind, x: Array) -> Array:
        return self._log(kind, x, as_log=False)

    def _log(self, kind: Kind, x: Array, *, as_log: bool = True) -> Array:
        def query(laws: Components, rows: Array) -> Array:
            return (
                laws.evaluate(kind, x[None, rows])
                if kind in ("pdf", "pmf")
                else np.log(laws.evaluate(kind, x[None, rows], log=False))
            )

        found = self._average(query, x.size)
        rows = np.flatnonzero(found.missed(TOLERANCE, log=as_log))
        if 0 < rows.size <= _MOST_NESTED and len(self.latents.names) == 2:
            for row in rows:
                rough = found.log_value[row], found.error[row]
                found.log_value[row], found.error[row] = self._refined(kind, x[row], *rough), 0.0
        return found.checked(f"The {kind} of a compound", log=as_log)

    def _refined(self, kind: Kind, x: float, log_value: float, error: float) -> float:
        """A value that kinks or jumps kept from converging. The mesh's rough one is the check."""

        def log_f(scores: Array) -> Array:
            laws = self.conditional.at(self.latents.values(scores))
            return laws.evaluate(kind, np.array([[x]]))[:, 0]

        continuous = not any(getattr(law, "_has_atoms", 0) for law in self.latents.laws.values())
        if continuous and self.conditional.vectorised and error < 0.02 and log_value > -15:
            value, _, doubt = (float(each[0]) for each in normal_average(log_f))
            if abs(value - log_value) < 30 * error + 1e-4 and doubt < value + np.log(TOLERANCE):
                return value
        return float(self._nested._at(kind, np.array([x]))[0])

    def _cf(self, t: Array) -> Array:
        return np.exp(
            self._average(lambda laws, rows: signed_log(laws.cf(t[None, rows])), t.size).checked(
                "A compound's cf"
            )
        )

    def _moment(self, order: int, about: float) -> float:
        def size(laws: Components, _: Array) -> Array:
            return np.asarray(
                np.log(np.abs(laws.moment(order + order % 2, about)))[:, None]
                * order
                / (order + order % 2)
            )

        # If the rim of the widest mesh still counts, the moment does not exist.
        if (whole := self._average(size, 1)).error[0] > 1e-3 or not whole.log_value[0] < np.inf:
            one_sided = np.isfinite(self.support()).any()
            return (
                np.inf
                if order % 2 == 0 or self.support()[0] > -np.inf
                else -np.inf
                if one_sided
                else np.nan
            )
        signed = self._average(lambda laws, _: signed_log(laws.moment(order, about))[:, None], 1)
        return float(np.exp(signed.checked("A moment")[0]).real)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        scores = generator.standard_normal((count, len(self.latents.names)))
        return self.conditional.at(self.latents.values(scores)).draw(np.arange(count), generator)

    def _nearest_atom(self, x: Array) -> Array:
        origin = self._shape.centre
        return np.asarray(np.clip(np.round(x - origin) + origin, *self.support()))

    def _atoms(self, tail: float) -> Array:
        return lattice_atoms(self, tail)

    def _average(self, query: Query, count: int) -> Integral:
        """Each row goes to a wider mesh while its rim counts, and otherwise to a finer one."""
        best = Integral(np.full(count, -np.inf + 0j), np.full(count, np.inf))
        pending = {(0, 0): (np.arange(count), np.full(count, np.nan + 0j))}
        while pending:
            level, width = min(pending)
            rows, previous = pending.pop((level, width))
            if (
                level == len(_STEPS)
                or width == len(_RADII)
                or (mesh := self._mesh(level, width)) is None
            ):
                continue
            total, size, rim = _sums(mesh, query, rows)
            change = np.where(
                size == -np.inf,
                np.where(previous.real == -np.inf, 0.0, np.nan),
                np.abs(np.exp(total - size) - np.exp(previous - size)),
            )
            best.log_value[rows], best.error[rows] = (
                total,
                np.nan_to_num(change + rim, nan=np.inf, posinf=np.inf),
            )
            wider = rim > TOLERANCE / 100
            finer = ~wider & ~(change <= TOLERANCE / 2)
            for key, chosen, last in (
                ((level, width + 1), wider, total * np.nan),
                ((level + 1, width), finer, total),
            ):
                if chosen.any():
                    old = pending.get(key, (np.empty(0, int), np.empty(0, complex)))
                    pending[key] = np.append(old[0], rows[chosen]), np.append(old[1], last[chosen])
        return (
            best if best.log_value.imag.any() else Integral(best.log_value.real.copy(), best.error)
        )

    def _mesh(self, level: int, width: int) -> _Mesh | None:
        if (level, width) not in self._meshes:
            found = self.latents.mesh(_STEPS[level], _RADII[width])
            slow = found is not None and not self.conditional.vectorised and found[1].size > 20_000
            self._meshes[level, width] = (
                None if found is None or slow else self._checked(*found, _RADII[width])
            )
        return self._meshes[level, width]

    def _checked(self, values: Array, logs: Array, distances: Array, radius: float) -> _Mesh:
        laws = self.conditional.at(values)
        if not (valid := laws.valid()).all() and log_sum(logs[~valid]) > np.log(NEGLIGIBLE):
            self.conditional.law(values[~valid][logs[~valid].argmax()])  # raises, with the cause
        rim = min(radius, distances[~valid].min(initial=np.inf)) - 0.7
        return _Mesh(laws.take(np.flatnonzero(valid)), logs[valid], distances[valid] > rim)

    @cached_property
    def _nested(self) -> Distribution:
        """One compound inside another: slow, but it finds narrow peaks and jumps."""
        outer, inner = self.latents.order
        laws, flipped = self.latents.laws, self.latents.names[0] != outer

        def given(value: Any) -> Distribution:
            value = float(value)
            law = laws[inner]
            law = law if isinstance(law, Distribution) else law(value)

            def source(x: Any) -> Any:
                return self._source(*((x, value) if flipped else (value, x)))

            return Compound(Hierarchy(source, inner, law))

        return Compound(Hierarchy(given, outer, cast(Distribution, laws[outer])))

    def _state(self) -> dict[str, Any]:
        if not all(
            isinstance(each, Distribution) or hasattr(each, "text")
            for each in (self._source, *self.latents.laws.values())
        ):
            raise StorageError(
                "a compound of a Python function cannot be stored; write it as text."
            )
        return {"conditional": self._source, "latents": self.latents.laws}


def _mixture_of(mesh: _Mesh, least_log_weight: float) -> Mixture:
    kept = np.flatnonzero(mesh.log_weights > least_log_weight)
    laws = mesh.laws.take(kept)
    weights = np.exp(mesh.log_weights[kept])
    return Mixture(laws if isinstance(laws, Batch) else laws.members(), weights)


def _sums(mesh: _Mesh, query: Query, rows: Array) -> tuple[Array, Array, Array]:
    """The log average, the log average of the absolute value, and the rim's share of the latter."""
    total, size, rim = np.empty(rows.size, complex), np.empty(rows.size), np.empty(rows.size)
    for block in blocks(rows.size, 2**18 // mesh.log_weights.size):
        logs = query(mesh.laws, rows[block]) + mesh.log_weights[:, None]
        size[block] = log_sum(logs.real, axis=0)
        total[block] = log_sum(logs, axis=0) if np.iscomplexobj(logs) else size[block]
        rim[block] = np.exp(log_sum(logs.real[mesh.on_rim], axis=0) - size[block])
    return total, size, np.nan_to_num(rim)


def _text(function: Any) -> str:
    return getattr(function, "text", "<function>")
