"""The functions that build models, the same in Python and in expressions."""

from __future__ import annotations  # so that `help` shows ArrayLike by its name

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions.algebra import truncated
from mixloom.distributions.algebra.random_sums import random_sum
from mixloom.distributions.algebra.sums import Sum, combine
from mixloom.distributions.basic.components import Components
from mixloom.distributions.compounds.compound import compound_of
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.latents import parents_of
from mixloom.distributions.core import mentions, operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.operators import is_several
from mixloom.distributions.core.symbols import Sketch, holds_symbols, is_law
from mixloom.distributions.divergences import divergence as divergences
from mixloom.distributions.foreign import from_scipy
from mixloom.distributions.graphs.graph import Input
from mixloom.distributions.graphs.tracing import Traced
from mixloom.distributions.lists.building import applied, items_of
from mixloom.distributions.lists.constructs import SINGLE
from mixloom.distributions.lists.law_list import as_batch
from mixloom.distributions.lists.open_compound import OpenCompound
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.multivariate.vector import VectorDistribution
from mixloom.distributions.multivariate.vector_joint import over_several_latents
from mixloom.distributions.multivariate.vector_latents import OverVectors
from mixloom.distributions.multivariate.vector_mixture import VectorCompound, VectorMixture
from mixloom.distributions.multivariate.vector_sum import VectorSum
from mixloom.distributions.propagation.propagated import Propagated, traced_inputs
from mixloom.errors import LimitError, ModelError
from mixloom.expressions.arithmetic import add_rules, is_foreign
from mixloom.expressions.evaluator import Evaluator, Formula
from mixloom.expressions.functions import FUNCTIONS, elementwise, is_traced
from mixloom.expressions.names import binds_names, builder, free_names
from mixloom.expressions.opening import as_list_of_compounds
from mixloom.expressions.syntax import parse
from mixloom.numerics.arrays import Array, as_number, as_numbers


class _HasCdf(Protocol):
    @property
    def cdf(self) -> Callable[..., Any]: ...


Model: TypeAlias = Distribution | str | _HasCdf
"""A distribution, its text, or an object from scipy.stats."""


def distribution(of: Model) -> Distribution:
    """A distribution from its text, or from an object of scipy.stats (frozen or new style).

    With lists of parameters, the result is a list of laws.

    Args:
        of: The model, such as `mixture([norm(0, 1), t(3)], weights=[3, 1])`.

    Example:
        >>> print(ml.distribution("2 * norm(3, 1)").mean())
        6.0
    """
    return cast(Distribution, law_or_batch(of))


add_rules(distribution)


def law_or_batch(value: Any) -> Distribution | Components:
    """As `distribution`, with a type that says that it may be a list of laws."""
    if isinstance(value, str):
        value = Evaluator({})(parse(value))
    is_ours = isinstance(value, Distribution | Components | Sketch)
    law: Distribution | Components = value if is_ours else from_scipy(value)
    return law


def one_law(of: Model) -> Distribution:
    """As `distribution`, where a list of laws will not do."""
    if not isinstance(law := law_or_batch(of), Distribution):
        raise ModelError(f"lists of parameters give {law!r}. Wrap them in mixture(...).")
    return law


@builder
def mixture(
    components: Sequence[Model] | Model, weights: ArrayLike | None = None
) -> Mixture | VectorMixture:
    """A finite mixture. If a component or a weight is itself a list, a list of mixtures.

    Args:
        components: A list of laws, or one model with lists of parameters: `norm([0, 4], 1)`.
        weights: They are normalised, equal by default, and may be 0.

    Example:
        >>> law = ml.mixture([ml.norm(0, 1), ml.norm(4, 2)], weights=[3, 1])
        >>> print(law.mean())
        1.0
    """
    laws = _listed(components, "mixture takes a list of components: mixture([A, B]).")
    has_lists = isinstance(laws, Sketch) or (isinstance(laws, list) and any(map(is_several, laws)))
    if has_lists or _are_lists_of_weights(weights):
        parts = items_of(laws, "a mixture's components")
        shares = [1.0] * len(parts) if weights is None else items_of(weights, "weights")
        if len(shares) != len(parts):
            raise ModelError(
                f"weights must be a list of {len(parts)} numbers, not of {len(shares)}."
            )
        return cast(Mixture, applied("mixture", *parts, *shares))
    if isinstance(laws, Components) or all(law.dim == 1 for law in laws):
        return Mixture(laws, weights)
    return VectorMixture(laws, weights)


def _are_lists_of_weights(weights: Any) -> bool:
    if isinstance(weights, list | tuple):
        return any(type(each) is not float and is_several(each) for each in weights)
    return holds_symbols(weights) or np.ndim(weights) > 1


def _listed(given: Any, usage: str) -> list[Distribution] | Components:
    if isinstance(given, str):
        given = Evaluator({})(parse(given))
    if isinstance(given, list | tuple | np.ndarray):
        return [distribution(each) for each in given]
    if isinstance(laws := law_or_batch(given), Distribution):
        raise ModelError(usage)
    return as_batch(laws) or laws


@builder
@binds_names
def compound(
    conditional: str | Callable[..., Model], /, **latents: Model | Callable[..., Model]
) -> Distribution:
    """A conditional law, averaged over the mixing distributions of its latent names.

    Args:
        conditional: Text that uses the latents' names, or a function of the latents.
        latents: One to three mixing distributions, each under its latent's name: `s=chi2(5)`. One
            may depend on another, as text that names it or as a function whose parameter does.

    Example:
        >>> counts = ml.compound("poisson(rate)", rate=ml.gamma(3))
        >>> print(f"{counts.pmf(0):.3f}")
        0.125
    """
    if not latents:
        raise ModelError("compound needs a latent name: compound(norm(scale=s), s=expon()).")
    laws = {
        name: _latent_law(law, [other for other in latents if other != name])
        for name, law in latents.items()
    }
    mentions.check_independent(laws.values())
    if isinstance(conditional, str):
        conditional = Formula(conditional, list(latents), {})
    build: Callable[..., Any]
    if isinstance(build := conditional, Formula):
        used = {
            *build.names,
            *(name for law in laws.values() for name in getattr(law, "variables", [])),
        }
        if unused := [name for name in latents if name not in used]:
            raise ModelError(f"compound: {build.text} does not use the latent {unused[0]!r}.")
    elif callable(conditional):
        build = _GivingLaws(conditional, list(latents))
    else:
        raise ModelError("compound: the conditional must be text or a function of the latents.")
    if (listed := as_list_of_compounds(build, laws)) is not None:
        return cast(Distribution, listed)
    if (plain := _as_formula_or_random_sum(build, laws)) is not None:
        return plain
    vectors = {k: law if isinstance(law, VectorDistribution) else None for k, law in laws.items()}
    if any(vectors.values()):
        build = OverVectors(build, vectors)
        laws = build.latents(laws)
    [(name, mixing), *others] = laws.items()
    if others or not isinstance(mixing, Distribution):
        return over_several_latents(build, laws)
    model = Hierarchy(build, name, mixing)
    return VectorCompound(model) if model.conditional.dim > 1 else compound_of(model)


def _compound_of_a_row(model: OpenCompound, *operands: Any) -> Distribution:
    conditional, latents = model.arguments(*operands)
    return compound(conditional, **latents)


SINGLE["compound"] = _compound_of_a_row


def _as_formula_or_random_sum(
    build: Callable[..., Any], laws: dict[str, Any]
) -> Distribution | None:
    """A compound of point(f(z)) is f(Z), and one of iid_sum(A, n) is a random sum."""
    if not all(isinstance(law, Distribution) for law in laws.values()):
        return None
    if isinstance(build, Formula) and not {"point", "iid_sum"} & build.functions.keys():
        return None
    values, _ = traced_inputs(laws)
    try:
        found = build(*values)
    except Exception:  # any other conditional refuses such values
        return None
    if isinstance(found, _OverItsCount):
        return found.law if len(laws) == 1 else None
    if isinstance(found, Traced) and any(law.has_density for law in laws.values()):
        return _propagated(build, laws)
    return None


class _OverItsCount(NamedTuple):
    """What iid_sum gives for a latent count. It is no law, since it shares that latent."""

    law: Distribution


@builder
@binds_names
def propagate(formula: str | Callable[..., Any], /, **inputs: Model | ArrayLike) -> Propagated:
    """The law of a formula in named inputs, each of which is drawn once.

    The result also has `guarantee`, and `contributions`: each input's share of the variance.

    Args:
        formula: Text that uses the inputs' names, or a function of the inputs.
        inputs: A law or a number for each name. Correlated inputs are one vector, used as `x[0]`.

    Example:
        >>> area = ml.propagate("side * side", side=ml.norm(3, 0.1))
        >>> print(f"{area.mean():.2f}")
        9.01
    """
    if dependent := [name for name, law in inputs.items() if isinstance(law, Formula)]:
        raise ModelError(
            f"propagate: the law of {dependent[0]} names another input. Write that as a compound, "
            "or move it into the formula."
        )
    given = {
        name: one_law(cast(Any, each))
        if is_foreign(each) or isinstance(each, Distribution | Components)
        else as_numbers(each, name)[()]
        for name, each in inputs.items()
    }
    mentions.check_independent(given.values())
    if isinstance(formula, str):
        formula = Formula(formula, list(inputs), {})
    if not callable(formula) or not inputs:
        raise ModelError("propagate needs a formula and its inputs: propagate(x*x, x=norm()).")
    if isinstance(formula, Formula):
        if unused := inputs.keys() - free_names(formula.tree):
            raise ModelError(f"propagate: {formula.text} does not use the input {min(unused)!r}.")
        return _propagated(formula, given)
    return _propagated(_by_name(formula, list(inputs)), given)


def _propagated(formula: Callable[..., Any], inputs: dict[str, Any]) -> Propagated:
    law = Propagated(formula, inputs)
    law.warn_if_sampled()
    return law


def _latent_law(law: Any, others: list[str]) -> Distribution | Callable[..., Any]:
    if isinstance(law, str) and others:
        free = free_names(parse(law))
        if named := [name for name in others if name in free]:
            return Formula(law, named, {})
    if isinstance(law, Formula):
        return law
    if callable(law) and not hasattr(law, "cdf"):
        return _GivingLaws(law, parents_of(law))
    return distribution(law)


def _by_name(function: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    """The user's function, called by name if it has these names, and else in their order."""
    if len(names) > 1 and set(names) <= set(inspect.signature(function).parameters):
        return partial(_called_by_name, function, names)
    return function


def _called_by_name(function: Callable[..., Any], names: list[str], *values: Any) -> Any:
    return function(**dict(zip(names, values, strict=True)))


class _GivingLaws:
    """A user's function of the latents, with whatever it returns made into a law."""

    def __init__(self, function: Callable[..., Any], names: list[str]) -> None:
        self._call, self.variables = _by_name(function, names), names

    def __call__(self, *values: Any) -> Any:
        found = self._call(*values)
        return found if isinstance(found, Traced | _OverItsCount) else law_or_batch(found)


@builder
def truncate(of: Model, lower: float = -np.inf, upper: float = np.inf) -> Distribution:
    """A law conditioned on lower <= X <= upper.

    Args:
        of: The law.
        lower: The least value that is kept.
        upper: The greatest value that is kept.

    Example:
        >>> print(f"{ml.truncate(ml.norm(), lower=0).median():.3f}")
        0.674
    """
    law = distribution(of)
    if any(map(is_several, (law, lower, upper))):
        return cast(Distribution, applied("truncate", law, lower, upper))
    return truncated.truncate(law, lower, upper)


@builder
def iid_sum(of: Model, count: int | Model) -> Distribution:
    """The sum of independent copies of a law.

    Args:
        of: The law of each term.
        count: How many terms: a whole number, or a law on 0, 1, 2, ....

    Example:
        >>> claims = ml.iid_sum(ml.gamma(2), ml.poisson(3))
        >>> print(f"{claims.mean():.1f}")
        6.0
    """
    if isinstance(count, Traced) and isinstance(count.node, Input):
        return cast(Distribution, _OverItsCount(iid_sum(of, count.node.law)))
    of, count = distribution(of), distribution(cast(Model, count)) if is_foreign(count) else count
    if is_several(of) or is_several(count):
        return cast(Distribution, applied("iid_sum", of, count))
    if isinstance(count, Distribution):
        lower, upper = count.support()
        if np.any(lower != upper):
            return random_sum(of, count)
        count = cast(int, lower)
    copies = as_number(count, "iid_sum: count")
    if not (copies >= 0 and copies % 1 == 0):
        raise ModelError(f"iid_sum: count must be a whole number of 0 or more, not {copies:g}.")
    if not copies:
        return 0.0 * of
    if copies > 2**53:
        raise LimitError("iid_sum: count may be at most 2**53.")
    one = combine([1.0], [of])
    if copies == 1:
        return one
    if not isinstance(one, Sum):
        return Sum([one], np.ones(1), [int(copies)], 0.0)
    counts = [each * int(copies) for each in one.counts]
    return Sum(one.terms, one.coefficients, counts, one.offset * copies)


SINGLE["iid_sum"] = iid_sum


@builder
def clip(of: Model | ArrayLike, lower: Any = -np.inf, upper: Any = np.inf) -> Distribution:
    """A law held between two limits, with an atom on each. It clips plain numbers too.

    Args:
        of: A law, or numbers.
        lower: Smaller values become this one.
        upper: Greater values become this one.

    Example:
        >>> print(ml.clip(ml.norm(), lower=0).pmf(0))
        0.5
    """
    has_law = any(is_law(each) or is_foreign(each) for each in (of, lower, upper))
    if has_law and not isinstance(of, Traced):
        return cast(Distribution, operators.apply("clip", of, lower, upper))
    return cast(Distribution, FUNCTIONS["minimum"](FUNCTIONS["maximum"](of, lower), upper))


@builder
def order_statistic(of: Model, k: int, n: int) -> Distribution:
    """The k-th smallest of n independent draws: the minimum if k is 1, the maximum if it is n.

    Args:
        of: The law of each draw.
        k: The rank, counted from 1.
        n: The number of draws.

    Example:
        >>> print(f"{ml.order_statistic(ml.uniform(), 3, 3).cdf(0.5):.3f}")
        0.125
    """
    return cast(Distribution, operators.apply("order_statistic", distribution(of), k, n))


@builder
def affine(
    matrix: ArrayLike, terms: Sequence[Model] | Model, offset: ArrayLike | None = None
) -> Distribution:
    """offset + matrix @ X, for independent terms X, in 1 to 3 dimensions.

    Args:
        matrix: A row for each dimension, and a column for each term.
        terms: A list of laws on the line, or one family with lists of parameters.
        offset: A number for each dimension; 0 by default.

    Example:
        >>> pair = ml.affine([[1, 0], [1, 1]], [ml.expon(), ml.uniform()])
        >>> pair.mean().tolist()
        [1.0, 1.5]
    """
    terms = [cast(Model, terms)] if getattr(terms, "dim", 1) > 1 else terms
    found = _listed(terms, "affine takes a list of terms: affine([[1, 0], [1, 1]], [A, B]).")
    laws = [one_law(law) for law in items_of(found, "affine: the terms")]
    mentions.check_independent(laws)
    width = sum(law.dim for law in laws)
    matrix = np.atleast_2d(as_numbers(matrix, "affine: the matrix"))
    shift = np.zeros(len(matrix)) if offset is None else np.atleast_1d(as_numbers(offset, "offset"))
    if matrix.shape[1:] != (width,) or not laws or shift.shape != matrix.shape[:1]:
        raise ModelError(
            f"affine: the matrix needs a column for each of the {width} terms, "
            "and the offset a number for each of its rows."
        )
    if width > len(laws):
        return _affine_of_vectors(matrix, laws, shift)
    if len(matrix) == 1:
        return combine([*matrix[0], 1.0], [*laws, shift[0]])
    return VectorSum(matrix, laws, shift)


def _affine_of_vectors(matrix: Array, laws: list[Distribution], offset: Array) -> Distribution:
    """The first vector is replaced by its independent parts, or by a closed form."""
    place, vector = next(
        (k, law) for k, law in enumerate(laws) if isinstance(law, VectorDistribution)
    )
    own = slice(place, place + vector.dim)
    others, rest = [*laws[:place], *laws[place + 1 :]], np.delete(matrix, own, axis=1)
    if (len(matrix) == 1 or not others) and (image := vector.linear_image(matrix[:, own], offset)):
        return affine(np.append(rest, 1.0), [*others, image]) if others else image
    if (form := vector.independent_form()) is None:
        raise ModelError(
            "affine: a vector term must be affine, or normal or t or a mixture of those."
        )
    offset, columns = offset + matrix[:, own] @ form.offset, matrix[:, own] @ form.matrix
    fixed, scaled = np.hstack([rest, 0 * columns]), np.hstack([0 * rest, columns])
    if form.scale is None:
        return affine(fixed + scaled, [*others, *form.terms], offset)
    scope = {"fixed": fixed, "scaled": scaled, "terms": [*others, *form.terms], "offset": offset}
    return compound(
        Formula("affine(fixed + w * scaled, terms, offset)", ["w"], scope), w=form.scale
    )


def divergence(of: Model, to: Model) -> divergences.Divergence:
    """Six measures of how far apart two laws are.

    The result has `kl`, `reverse_kl`, `symmetric_kl`, `total_variation`, `kolmogorov` and
    `sup_density`.

    Args:
        of: The law p in KL(p || q), usually the exact one.
        to: The law q, usually the approximation.

    Example:
        >>> print(f"{ml.divergence(ml.norm(0, 1), ml.norm(1, 1)).kl:.2f}")
        0.50
    """
    return divergences.measure(one_law(of), one_law(to))


@builder
def hypot(x: Any, y: Any) -> Any:
    """The length of the vector (x, y), of numbers or of laws."""
    return _of_two(np.hypot, x, y)


@builder
def arctan2(y: Any, x: Any) -> Any:
    """The angle of the vector (x, y), between -pi and pi, of numbers or of laws."""
    if not all(isinstance(each, Distribution) and not each.has_atoms for each in (y, x)):
        return _of_two(np.arctan2, y, x)
    angles, weights = [], []  # in each quadrant, it is the arctangent of a ratio, turned
    for (y_sign, y_part, y_mass), (x_sign, x_part, x_mass) in product(_halves(y), _halves(x)):
        turn = y_sign * np.pi if x_sign < 0 else 0.0
        angles.append(operators.apply("arctan", y_part / x_part) + turn)
        weights.append(y_mass * x_mass)
    return mixture(angles, weights)


def _halves(law: Distribution) -> list[tuple[int, Distribution, float]]:
    """Either side of 0: its sign, its law and its probability."""
    sides = (-1, -np.inf, 0.0, float(law.cdf(0))), (1, 0.0, np.inf, float(law.sf(0)))
    return [(sign, truncate(law, low, high), mass) for sign, low, high, mass in sides if mass]


def _of_two(function: np.ufunc, first: Any, second: Any) -> Any:
    operands = first, second
    has_law = any(isinstance(each, Distribution) for each in operands)
    if not has_law or any(map(is_traced, operands)):
        return elementwise(function.__name__, function, first, second)
    formula = Formula(f"{function.__name__}(first, second)", ["first", "second"], {})
    return propagate(formula, first=first, second=second)
