"""The design matrix of a meta-regression, from covariates that are numbers or labels."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Table
from mixloom.kit import Array, ModelError, as_numbers
from mixloom_plugins.meta_analysis.inputs import study_columns

_LIKE_MISSING = ("NA", "N/A", "null")


def design_columns(covariates: Table | ArrayLike, y: Array, intercept: bool) -> dict[str, Array]:
    """Labels are coded as R does by default: each against the first, which the intercept holds."""
    columns = {"intercept": np.ones(y.size)} if intercept else {}
    spans_constant = intercept
    for name, values in _named(covariates).items():
        own = {name: values}
        if _are_labels(values):
            own = _indicators(name, _as_text(values), _levels(values), drop_first=spans_constant)
            spans_constant = True
        for label, column in own.items():
            if label in columns:
                raise ModelError(
                    f"a covariate is called {label}. Rename it, or set intercept to false."
                )
            # The space keeps a covariate called "estimates" apart from the estimates.
            columns[label] = study_columns(estimates=y, **{f"{label} ": column})[1]
    return columns


def labels_of(covariates: Table | ArrayLike) -> dict[str, list[str]]:
    """For each covariate, the labels that it takes; none if it is a number."""
    return {
        name: _levels(values) if _are_labels(values) else []
        for name, values in _named(covariates).items()
    }


def new_design(
    covariates: Table | ArrayLike, coefficients: list[str], labels: dict[str, list[str]]
) -> tuple[dict[str, Array], Array]:
    """The new covariates by name, and their rows in the coding of a fit."""
    named = _named(covariates)
    if missing := [name for name in labels if name not in named]:
        raise ModelError(f"the new covariates need a column {missing[0]!r}, as the fit had.")
    try:
        values = np.broadcast_arrays(*(np.atleast_1d(named[name]) for name in labels))
    except ValueError:
        raise ModelError("the new covariates must be lists of one length.") from None
    given, columns = dict(zip(labels, values, strict=True)), {"intercept": np.ones(values[0].size)}
    for name, levels in labels.items():
        if not levels:
            [columns[name]] = study_columns(**{name: given[name]})
        elif unknown := set(_as_text(given[name]).tolist()) - set(levels):
            raise ModelError(f"no study has {name} = {min(unknown)!r}; they have {levels}.")
        columns |= {f"{name}={level}": _as_text(given[name]) == level for level in levels}
    return given, np.column_stack([columns[name] for name in coefficients])


def _named(covariates: Table | ArrayLike) -> Mapping[str, Any]:
    if isinstance(covariates, Mapping):
        return covariates
    if _are_labels(covariates):
        return {"x1": covariates}
    matrix = np.atleast_1d(as_numbers(covariates, "covariates"))
    return {f"x{i + 1}": column for i, column in enumerate(matrix.reshape(len(matrix), -1).T)}


def _are_labels(values: Any) -> bool:
    return getattr(values, "categories", None) is not None or _are_words(values)


def _are_words(values: Any) -> bool:
    """A column that is mostly numbers has a slip in it, and must be refused as numbers."""
    cells = np.asarray(values)
    if cells.dtype.kind != "U" or cells.ndim != 1 or getattr(values, "flaw", None):
        return False
    return 2 * sum(map(_is_number, cells.tolist())) < cells.size


def _as_text(values: Any) -> Array:
    """So that 2 and 2.0 are one label."""
    cells = np.asarray(values)
    if cells.dtype.kind != "f":
        return cells.astype(str)
    return np.array([repr(cell).removesuffix(".0") for cell in cells.tolist()], str)


def _levels(values: Any) -> list[str]:
    """Those that occur. Words are in alphabetical order, and numbers in that of their size."""
    found: list[str] = np.unique(_as_text(values)).tolist()
    return sorted(found, key=float) if all(map(_is_number, found)) else found


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _are_codes(labels: Array) -> bool:
    return bool((np.strings.isupper(labels) & (np.strings.str_len(labels) > 1)).all())


def _indicators(
    name: str, labels: Array, levels: list[str], *, drop_first: bool
) -> dict[str, Array]:
    if (gaps := np.flatnonzero(np.isin(labels, ("", "nan")))).size:
        raise ModelError(f"the covariate {name} has no label in row {gaps[0] + 1}.")
    # Among other codes, NA is North America. Elsewhere it may stand for a missing label.
    doubtful = np.flatnonzero(np.isin(labels, _LIKE_MISSING))
    if doubtful.size and not _are_codes(labels):
        warnings.warn(
            f"the covariate {name} has {str(labels[doubtful[0]])!r} in row {doubtful[0] + 1}, "
            "which was taken for a label. If it is missing, drop that study.",
            stacklevel=1,
        )
    if len(levels) == 1 and drop_first:
        raise ModelError(f"the covariate {name} is {levels[0]!r} for every study. Drop it.")
    return {f"{name}={level}": (labels == level).astype(float) for level in levels[drop_first:]}
