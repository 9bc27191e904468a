"""Conformance checks for plugins. Each raises an AssertionError that says what is wrong.

Every formula is compared with numerics that start from the density alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.datatypes import storage
from mixloom.distributions.basic.components import Stack
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.divergences import divergence
from mixloom.distributions.generic import fallbacks
from mixloom.distributions.generic.expectation import expect
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.distributions.multivariate.distances import measured_error
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.routes.answers import Kind
from mixloom.errors import MixloomError
from mixloom.models import Model, distribution
from mixloom.numerics.arrays import Array

__all__ = ["check_distribution", "check_family", "check_storage", "check_strategy"]

_LEVELS = np.array([1e-4, 0.021, 0.31, 0.52, 0.83, 0.999])
_STEP = 1e-4  # of a difference quotient
_SLACK = 1e-3  # the share by which that may be off
_RARE = 1e-9
_KINDS_OF_MODEL = {
    "one latent": "compound(norm(scale=s), s=lognorm(0.3))",
    "counts": "compound(poisson(r), r=gamma(3))",
    "two latents": "compound(norm(m, s), m=norm(0, 0.3), s=lognorm(0.1))",
    "a vector": "compound(multivariate_normal([0, 0], [[v, 0], [0, v]]), v=lognorm(0.3))",
    "a sum": "norm() + logistic()",
}


def check_distribution(of: Model, *, rtol: float = 1e-7) -> None:
    """Normalisation, tails against the density, quantiles, the cf, moments and draws.

    Args:
        of: The law.
        rtol: The relative error that is allowed.

    Example:
        >>> ml.testing.check_distribution(ml.logistic())
    """
    law = distribution(of)
    with np.errstate(all="ignore"):
        _same(law, "the total mass", _average(law, lambda _, x: np.zeros(x.shape), 1), 1.0, rtol)
        x = np.unique(law.ppf(_LEVELS))
        for name, side in (("cdf", np.less_equal), ("sf", np.greater)):
            want = _average(
                law,
                lambda rows, u, side=side: np.log(side(u, x[rows, None]) * 1.0),
                x.size,
                x[:, None],
            )
            _same(law, f"{name}, against the density,", getattr(law, name)(x), want, rtol, 1e-15)
        for name in ("pdf", "pmf", "cdf", "sf"):
            _same(
                law,
                f"log{name}",
                np.exp(getattr(law, f"log{name}")(x)),
                getattr(law, name)(x),
                rtol,
            )
        _check_quantiles(law, rtol)
        t = np.array([-0.3, 1.1, 4.0]) / law.outline.spread
        _same(law, "cf", law.cf(t), fallbacks.cf(law, t), rtol, rtol)
        if np.isfinite(mean := fallbacks.moment(law, 1, 0.0)):
            _same(law, "mean", law.mean(), mean, rtol, rtol * law.outline.spread)
            if np.isfinite(variance := fallbacks.moment(law, 2, mean)) or np.isfinite(law.var()):
                _same(law, "var", law.var(), variance, rtol, 1e-300)
        elif np.isfinite(law.mean()):
            raise AssertionError(f"{law!r}: the mean does not exist, but is given as {law.mean()}.")
        draws = law.rvs(4000, 0)
        _same(law, "the cdf of rvs", (draws[:, None] <= x).mean(axis=0), law.cdf(x), 0, 0.035)


def check_family(first: Model, second: Model, *, rtol: float = 1e-7) -> None:
    """Two members of one family: each as a distribution, then every formula that it declares.

    Args:
        first: One member.
        second: Another, with other parameters.
        rtol: The relative error that is allowed.

    Example:
        >>> ml.testing.check_family(ml.norm(0, 1), ml.norm(2, 3))
    """
    p, q = distribution(first), distribution(second)
    if not (isinstance(p, Member) and isinstance(q, Member) and _is_one_family(p, q)):
        raise AssertionError(f"{p!r} and {q!r} must be members of one family.")
    q = Member(Batch(p.batch.family, q.batch.values))
    for law in (p, q):
        check_distribution(law, rtol=rtol)
    with np.errstate(all="ignore"):
        for law in (p, q):
            _check_formulas(law.standard_form()[0], rtol)
        both, x = p.batch.join([p.batch, q.batch]), p.ppf(_LEVELS)
        kind: Kind = "pmf" if p.has_atoms else "pdf"
        _same(
            p,
            "the density over arrays of parameters",
            both.evaluate(kind, x[None]),
            [p.answer(kind, x).value, q.answer(kind, x).value],
            1e-12,
        )
        for a, b in ((p, q), (q, p)):
            if not np.isnan(declared := a.batch.closed_form_kl(b.batch)).any():
                _same(a, f"kl to {b!r}", declared, divergence.kl(Stack([a]), Stack([b])), 10 * rtol)
    if p.batch.family.registered:
        check_storage(p)


def check_strategy(
    strategy: Callable[..., Any],
    of: Model | None = None,
    *,
    exact: Model | None = None,
    **options: Any,
) -> None:
    """The result's guarantee against its measured error, from `exact` or else from the model.

    With no model, it tries one of each kind: one latent, counts, two latents, a vector and a sum.
    The strategy may decline some of those with a MixloomError, but must not fail in another way.

    Args:
        strategy: A function from a model to a law with a `guarantee`.
        of: The model to try it on.
        exact: That model's closed form, if it has one.
        options: The strategy's other arguments.

    Example:
        >>> model = "compound(norm(m), m=norm())"
        >>> ml.testing.check_strategy(ml.direct, model, exact="norm(0, sqrt(2))", delta=0.1)
    """
    if of is not None:
        model = distribution(of)
        _check_result(strategy(model, **options), model if exact is None else distribution(exact))
        return
    if exact is not None:
        raise AssertionError("`exact` needs the model that it is the closed form of.")
    refusals = []
    for kind, text in _KINDS_OF_MODEL.items():
        model = distribution(text)
        try:
            try:
                result = strategy(model, **options)
            except MixloomError as refusal:
                refusals.append(refusal)
            else:
                _check_result(result, model)
        except Exception as error:
            cause = error if isinstance(error, AssertionError) else f"it failed: {error!r}"
            raise AssertionError(f"for {kind}, as in {text}: {cause}") from error
    if len(refusals) == len(_KINDS_OF_MODEL):
        raise AssertionError(f"it declines every model that was tried, so give one: {refusals[0]}")


def _check_result(result: Any, exact: Distribution) -> None:
    guarantee = getattr(result, "guarantee", None)
    if not (isinstance(result, Distribution) and isinstance(guarantee, Guarantee)):
        raise AssertionError("a strategy must return a Distribution that has a `guarantee`.")
    error = measured_error(exact, result, guarantee.metric)
    if not guarantee.allows(error, rounding=1e-14):
        raise AssertionError(f"the guarantee is {guarantee}, but the error is {error:.3g}.")
    check_storage(result)


def check_storage(of: Model) -> None:
    """A law comes back from its stored form with the same answers.

    Args:
        of: The law.

    Example:
        >>> ml.testing.check_storage(ml.gamma(2))
    """
    law = distribution(of)
    try:
        stored = storage.encode(law)
        again = storage.decode(stored)
    except (MixloomError, TypeError) as error:
        raise AssertionError(f"{law!r} does not survive storage: {error}") from error
    same_guarantee = getattr(again, "guarantee", None) == getattr(law, "guarantee", None)
    if storage.encode(again) != stored or not same_guarantee:
        raise AssertionError(f"{law!r} changes when it is stored and loaded.")
    x = law.rvs(5, 0)
    _same(law, "cdf, after storage,", again.cdf(x), law.cdf(x), 1e-13)


def _is_one_family(p: Member, q: Member) -> bool:
    """Before it is registered, each member may come from an instance of its own."""
    first, second = p.batch.family, q.batch.family
    return type(first) is type(second) and first.name == second.name


def _check_quantiles(law: Distribution, rtol: float) -> None:
    for name, x in (("ppf", law.ppf(_LEVELS)), ("isf", law.isf(1 - _LEVELS))):
        reached = law.cdf(x)
        nearest = np.clip(_LEVELS, reached - law.pmf(x), reached)
        _same(law, f"the cdf at {name}", nearest, _LEVELS, rtol)


def _check_formulas(law: Any, rtol: float) -> None:
    """Those that no query exposes, or that the engine would quietly repair."""
    family, shapes = law.batch.family, law.batch.theta
    for name, back in (("ppf", law.cdf), ("isf", law.sf)):
        x = np.broadcast_to(getattr(family, name)(_LEVELS, *shapes), _LEVELS.shape)
        if law.has_density and not np.isnan(x).any():
            _same(law, f"the declared {name}", back(x), _LEVELS, 10 * rtol)
    if (interval := family.mgf_interval(*shapes)) is not None:
        unit, inside = 1 / law.outline.spread, (np.divide(end, 2) for end in interval)
        s = np.clip(np.array([-0.4, 0.4]) * unit, *inside) + 0.3j * unit
        want = _average(law, lambda rows, x: s[rows, None] * x, 2)
        _same(law, "log_mgf", np.exp(family.log_mgf(s, *shapes)), want, rtol)
    if (constant := family.scale_lipschitz(*shapes)) is not None:
        x = survey(law, 200)
        change = np.abs(law.pdf(x * (1 + 1e-6)) * (1 + 1e-6) - law.pdf(x)).max() / 1e-6
        if change > constant * (1 + 1e-4):
            raise AssertionError(
                f"{law!r}: scale_lipschitz is {constant}, but must be at least {change:.6g}."
            )
    for names, bound in (family.derivative_bounds(*shapes) or {}).items():
        x = survey(law, 200) if law.has_density else law.list_atoms(_RARE)
        values = dict(zip(family.parameters, [*shapes, np.zeros(1), np.ones(1)], strict=False))
        if unknown := [name for name in names if name not in values]:
            raise AssertionError(f"{law!r}: derivative_bounds names {unknown[0]!r}, no parameter.")
        size = np.nanmax(np.abs(_derivative(family, values, names, x)), initial=0.0)
        if size > np.max(bound) * (1 + _SLACK) + _SLACK**2:
            raise AssertionError(
                f"{law!r}: derivative_bounds for {names} must be {size:.6g} or more."
            )


def _derivative(family: Any, values: dict[str, Array], names: tuple[str, ...], x: Array) -> Array:
    """Of the density or mass, by these parameters in turn."""
    if not names:
        laws = Batch(family, list(values.values()))
        return laws.answer("pmf" if family.discrete else "pdf", x[None], log=False).value
    above, below = (
        _derivative(family, values | {names[0]: values[names[0]] + step}, names[1:], x)
        for step in (_STEP, -_STEP)
    )
    return np.asarray((above - below) / (2 * _STEP))


def _average(
    law: Distribution, log_f: Callable[..., Array], count: int, breaks: Array | None = None
) -> Array:
    return np.exp(expect(law, log_f, count, breaks).log_value)


def _same(
    law: Distribution, what: str, got: Any, want: Any, rtol: float, atol: float = 0.0
) -> None:
    if not np.allclose(got, want, rtol, atol):
        raise AssertionError(
            f"{law!r}: {what} is {np.asarray(got)}, but should be {np.asarray(want)}."
        )
