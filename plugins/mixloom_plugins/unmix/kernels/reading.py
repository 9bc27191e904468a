"""From what a user gives as `kernel`, with the observations and their columns, to a `Kernel`.

A *kernel* is the law of an observation given its true value t, which is the model's one free name.

A named kernel's columns are checked against its own rules. Of a written one, only the model is
known, so it is tried at many values to find its range, and which observations lie on its atoms.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.kit import (
    Array,
    Components,
    Formula,
    ModelError,
    Template,
    as_numbers,
    blocks,
    ignoring_warnings,
    law_or_batch,
    look_up,
    matching_name,
    names_in,
    without_pandas,
)
from mixloom_plugins.unmix.inputs import checked_grid
from mixloom_plugins.unmix.kernels.kinds import (
    CELLS_AT_ONCE,
    FARTHEST,
    NO_SUCH_LAW,
    Binomial,
    Kernel,
    Location,
    OfVectors,
    Poisson,
    Written,
)
from mixloom_plugins.unmix.kernels.ranges import TRIED, reach_of, set_limits

NAMED = {
    "scale": ("se", "norm(0, s)"),
    "location": ("se", "norm(t, se)"),
    "poisson": ("exposure", "poisson(t*exposure)"),
    "binomial": ("trials", "binom(trials, t)"),
}
"""The column that each takes, and the model that it spells."""

_CONSTANTS = ("pi", "inf")  # names in the language that are never the free one
_WITNESSES = 5  # observations that stand for all, where each costs a call of Python
_RARE_ATOM = 1e-6  # the mass beyond the atoms that are compared
_MASS_TRIALS = 7  # values of t at which the observations are asked whether they lie on atoms


def spelt(kernel: Any) -> tuple[Any, dict[str, Any]]:
    """The user's kernel as a name, text or a function; and any workflow params that it uses."""
    scope = {}
    if isinstance(kernel, list) and len(kernel) == 2 and isinstance(kernel[1], Mapping):
        kernel, scope = kernel[0], dict(kernel[1])
    if isinstance(kernel, str) and (word := kernel.strip()).isidentifier():
        if word.casefold() in NAMED:
            return word.casefold(), {}
        raise ModelError(
            f"kernel must be one of {', '.join(NAMED)}, or a model with one free name, such as "
            f'"poisson(rate)"; not {word!r}.'
        )
    if not (isinstance(kernel, str) or callable(kernel)):
        raise ModelError('kernel must be text, such as "poisson(rate)", or a function.')
    return kernel, scope


def offered(given: Any, **arguments: Any) -> dict[str, Any]:
    """The columns of `given`, and the arguments that are short for one."""
    if given is not None and not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise ModelError("given must be a table, or a mapping from names to columns.")
    headers = [] if given is None else given if isinstance(given, Mapping) else given.columns
    return {x: given[x] for x in headers} | {k: x for k, x in arguments.items() if x is not None}


def read_kernel(
    kernel: Any,
    scope: Mapping[str, Any],
    values: ArrayLike,
    upper: ArrayLike | None,
    columns: Mapping[str, Any],
    *,
    needs_laws: bool = False,
) -> Kernel:
    """`kernel` and `scope` are as `spelt` gives them. If it `needs_laws`, it is `Written`."""
    if holds_vectors(values) and kernel not in list(NAMED):
        if upper is not None or columns:
            raise ModelError("with vectors as observations, upper and given do not apply.")
        return read_vectors(kernel, scope, as_numbers(values, "the observations"))
    ends = _checked_ends(values, upper)
    if kernel not in list(NAMED):
        return _written(kernel, scope, ends, columns)
    name, text = NAMED[kernel]
    if (header := matching_name(name, columns)) is None and kernel != "poisson":
        raise ModelError(f"the {kernel} kernel needs {name}.")
    sizes = checked_column(name, 1.0 if header is None else columns[header], ends.shape[1])
    require(sizes > 0, f"{name} must be positive and finite", sizes)
    x, is_exact = ends[0], ends[0] == ends[1]
    if kernel != "location":
        is_count = (x >= 0) & (x % 1 == 0)
        require(is_count | ~is_exact, "counts must be whole numbers of 0 or more", x)
    if kernel == "binomial":
        require(sizes % 1 == 0, "trials must be whole numbers", sizes)
        require(x <= sizes, "a count must not exceed its trials", x)
    if needs_laws or not is_exact.all():
        return _written(text, {}, ends, {name: sizes})
    if kernel == "location":
        return Location(np.vstack([x, sizes]))
    if kernel == "poisson":
        return Poisson(np.vstack([x, sizes, look_up("poisson")(x).logpmf(x)]))
    return Binomial(np.vstack([x, sizes, look_up("binom")(sizes, x / sizes).logpmf(x)]))


def holds_vectors(values: ArrayLike) -> bool:
    return np.ndim(values) == 2 and np.shape(values)[1] > 1


def checked_nodes(kernel: Kernel, rgrid: ArrayLike) -> Array:
    nodes = checked_grid(rgrid, "rgrid")
    is_outside = (nodes < kernel.limits[0]) | (nodes > kernel.limits[1])
    if (is_invalid := is_outside | kernel.is_whole & (nodes % 1 != 0)).any():
        raise ModelError(f"rgrid has {nodes[is_invalid][0]:g}, where the kernel is no law.")
    return nodes


def free_name(kernel: Any, scope: Mapping[str, Any], headers: list[str]) -> tuple[str, list[str]]:
    """The kernel's one name that has no value, and its names that are columns."""
    if isinstance(kernel, str):
        names = [x for x in names_in(kernel) if x in headers or x not in (*scope, *_CONSTANTS)]
    else:
        taken = inspect.signature(kernel).parameters.values()
        named = (x for x in taken if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
        names = [x.name for x in named if x.name in headers or x.default is x.empty]
    free = [name for name in names if name not in headers]
    if len(free) > 1:  # only then is letter case ignored
        free = [name for name in free if matching_name(name, headers) is None]
    if not free:
        taken_names = ", ".join([*names, *scope])
        why = f" These have values already: {taken_names}." if taken_names else ""
        raise ModelError(f"the kernel needs one free name, which is the true value.{why}")
    if len(free) > 1:
        raise ModelError(
            f"the kernel may have one free name, but has {', '.join(free)}. Write a number for "
            "each of the others, or put a column of that name in `given`."
        )
    return free[0], [name for name in names if name != free[0]]


def _written(
    kernel: Any, scope: Mapping[str, Any], ends: Array, columns: Mapping[str, Any]
) -> Written:
    """The kernel for a model written out, with the range of t that is found by trying values."""
    latent, names = free_name(kernel, scope, list(columns))
    size = ends.shape[1]
    cells = [checked_column(x, columns[matching_name(x, columns) or x], size) for x in names]
    # Its rows: the value, its upper end, whether it lies on an atom (set below), and the columns.
    data = np.vstack([ends, np.zeros(size), *cells])
    build: Callable[..., Any]
    if isinstance(kernel, str):
        build = Formula(kernel, [latent, *names], scope)
    else:
        build = partial(_called, kernel, [latent, *names])
    finite = ends[np.isfinite(ends)]
    tried = np.union1d(TRIED, np.quantile(finite, np.linspace(0, 1, _WITNESSES), method="lower"))
    with ignoring_warnings():
        found = _with_a_template(build, data, latent, _ordinary_first(tried))
        valid = _find_limits(found, tried, latent)
        found.data[2] = _on_atoms(found, valid)
        if found.turn and found.limits[0] == -FARTHEST and _goes_round(found):
            found.limits = float(finite.min()), float(finite.min()) + found.turn
        found.reach = reach_of(found, -1), reach_of(found, 1)
    return found


def read_vectors(kernel: Any, scope: Mapping[str, Any], x: Array) -> OfVectors:
    latent, _ = free_name(kernel, scope, [])
    require(np.isfinite(x.sum(axis=1)), "the observations must be finite", x.sum(axis=1))
    is_text = isinstance(kernel, str)
    build = Formula(kernel, [latent], scope) if is_text else partial(_called, kernel, [latent])
    found = OfVectors(build, x.T)

    def exists(t: Array) -> Array:
        return np.array([found.law(each) is not None for each in t.tolist()], bool)

    if not (is_valid := exists(TRIED)).any():
        build(1.0)  # raises the cause
    law = build(_ordinary_first(TRIED[is_valid])[0])
    if (dim := getattr(law, "dim", 1)) != x.shape[1]:
        raise ModelError(f"each observation has {x.shape[1]} numbers, but the kernel gives {dim}.")
    with ignoring_warnings():
        set_limits(found, exists, TRIED, is_valid)
        found.reach = reach_of(found, -1), reach_of(found, 1)
    return found


def _ordinary_first(t: Array) -> Array:
    """The values from the most ordinary, nearest in size to 1, to the most extreme."""
    return np.asarray(t[np.lexsort([t < 0, np.abs(np.log(np.abs(t)))])])


def _called(function: Callable[..., Any], names: list[str], *values: Any) -> Any:
    return law_or_batch(function(**dict(zip(names, values, strict=True))))


def _with_a_template(build: Callable[..., Any], data: Array, latent: str, tried: Array) -> Written:
    """The kernel, with its model recorded at the first value that gives a law."""
    columns, reasons = data[3:], []
    template = Template(build, 1 + len(columns))
    for t in tried.tolist():
        if template.sketch is None and len(columns) and _takes_whole_columns(build, t, columns):
            numbered = np.vstack([data, np.arange(data.shape[1])])
            return Written(Template.on_whole_columns(build, 1, columns), numbered)
        try:
            law = template.law(t, *columns[:, 0].tolist())
        except NO_SUCH_LAW as error:
            reasons.append(f"At {latent}={t:g}: {error}")
            continue
        if law.dim > 1:
            raise ModelError(
                f"the kernel gives vectors, so each observation needs {law.dim} numbers."
            )
        trial = np.column_stack([t * np.array([1, 0.99, 1.01]), np.tile(columns[:, 0], (3, 1))])
        return Written(Template(build, 1 + len(columns), trial), data)
    raise ModelError(f"the kernel is no law for row 1, at any value that was tried. {reasons[0]}")


def _takes_whole_columns(build: Callable[..., Any], t: float, columns: Array) -> bool:
    """Whether the function takes whole columns, as it must for one such as x - x.mean()."""
    try:
        laws = build(t, *columns)
    except (*NO_SUCH_LAW, TypeError):
        return False
    return isinstance(laws, Components) and len(laws) == columns.shape[1]


def _find_limits(kernel: Written, tried: Array, latent: str) -> Array:
    """Set the range of t in which every row has a law, and give some values in it."""
    columns = np.unique(kernel.columns, axis=1) if len(kernel.columns) else kernel.columns[:, :1]
    if not kernel.template.is_vectorised:
        columns = columns[:, np.unique(np.linspace(0, columns.shape[1] - 1, _WITNESSES, dtype=int))]

    def by_row(t: Array, columns: Array) -> Array:
        laws = kernel.template.at(t[:, None], *columns[:, None])
        return laws.valid().reshape(t.size, -1)

    def exists(t: Array) -> Array:
        parts = blocks(t.size, CELLS_AT_ONCE // columns.shape[1])
        return np.concatenate([by_row(t[part], columns).all(axis=1) for part in parts])

    if not (is_valid := exists(tried)).any():
        row = int(by_row(tried, kernel.columns).sum(axis=0).argmin())
        try:
            kernel.template.law(1.0, *kernel.columns[:, row].tolist())
        except NO_SUCH_LAW as error:
            raise ModelError(
                f"the kernel is no law in row {row + 1}. At {latent}=1: {error}"
            ) from None
        raise ModelError(f"no value of {latent} makes the kernel a law in every row.")
    set_limits(kernel, exists, tried, is_valid)
    return np.asarray(tried[is_valid])


def _on_atoms(kernel: Written, valid: Array) -> Array:
    """Which observations count by their mass. It is fixed once, so that likelihoods compare."""
    ordinary = _ordinary_first(valid)[:_MASS_TRIALS]
    laws = [kernel.template.law(t, *kernel.columns[:, 0].tolist()) for t in ordinary.tolist()]
    if not any(law.has_density for law in laws):
        return np.ones(len(kernel), bool)
    mixed = [law.list_atoms(_RARE_ATOM) for law in laws if law.has_atoms and law.has_density]
    if len(mixed) > 2 and not any(np.intersect1d(mixed[0], other).size for other in mixed[1:]):
        raise ModelError(
            "the kernel's atoms move with its free name, so likelihoods do not compare."
        )
    x = np.where(np.isfinite(kernel.data[0]), kernel.data[0], kernel.data[1])
    masses = Written(kernel.template, np.vstack([x, x, np.ones(x.size), kernel.columns]))
    trials = np.append(ordinary, valid[valid == 0])
    return np.asarray((masses.logs(trials[:, None]) > -np.inf).any(axis=0))


def _goes_round(kernel: Written) -> bool:
    """Whether t is an angle too, so that one turn of it is enough."""
    before, after = (kernel.logs(np.c_[[0.1, 1.0, 2.5]] + each) for each in (0, kernel.turn))
    return np.allclose(before, after)


def _checked_ends(values: ArrayLike, upper: ArrayLike | None) -> Array:
    """A row of the values, and one of their upper ends."""
    x = np.atleast_1d(as_numbers(values, "the observations"))
    if x.ndim != 1:
        raise ModelError("the observations must be a list of numbers.")
    if upper is None:
        require(np.isfinite(x), "the observations must be finite", x)
        return np.vstack([x, x])
    ends = np.atleast_1d(as_numbers(upper, "upper"))
    if ends.shape != x.shape:
        raise ModelError(f"upper needs one number for each of the {x.size} values.")
    require(~np.isnan(ends), "upper must be a number, or inf for a value with no end", ends)
    require(x <= ends, "each value must be a number, and at most its upper end", x)
    require(np.isfinite(x) | np.isfinite(ends), "an interval needs a finite end", x)
    return np.vstack([x, ends])


def checked_column(name: str, given: Any, size: int) -> Array:
    cells = np.asanyarray(without_pandas(given))
    cells = np.atleast_1d(as_numbers(cells.astype(float) if cells.dtype == bool else given, name))
    if cells.shape not in ((1,), (size,)):
        raise ModelError(f"{name} needs one number, or one for each of the {size} values.")
    require(np.isfinite(cells), f"{name} must be finite", cells)
    return np.broadcast_to(cells, size)


def require(good: Array, rule: str, values: Array) -> None:
    if not good.all():
        raise ModelError(f"{rule}, not {values[good.argmin()]:g} (row {good.argmin() + 1}).")
