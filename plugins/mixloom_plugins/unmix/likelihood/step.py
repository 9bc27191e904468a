"""The `npmle` step: a mixing law by maximum likelihood.

The log-likelihood is concave in the mixing law, so its gradient bounds how far it is from the
maximum: the Karush-Kuhn-Tucker (KKT) gap. That says nothing about sampling error.
"""

from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

from mixloom.kit import Array, InColumns, ModelError, as_frequencies, as_numbers, matching_name
from mixloom_plugins.unmix import power_tail
from mixloom_plugins.unmix.kernels import reading
from mixloom_plugins.unmix.likelihood.scales import fit_scales
from mixloom_plugins.unmix.likelihood.true_values import fit_any_law, fit_unimodal_law
from mixloom_plugins.unmix.results import LatentFit, ScaleFit, UnimodalFit

_MOST_REPEATED = 5 * 10**6  # the kernel scale writes each observation out as often as it occurred


def npmle(
    of: ArrayLike,
    rgrid: ArrayLike | None = None,
    se: ArrayLike | None = None,
    centre: bool | float | Literal["estimate"] | None = None,
    start: ArrayLike | None = None,
    tol: Annotated[float, Interval(ge=1e-13, lt=1)] = 1e-8,
    *,
    kernel: InColumns = "scale",
    frequencies: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    given: Any = None,
    upper: ArrayLike | None = None,
    shape: Literal["any", "unimodal"] = "any",
    tail: Literal["pareto"] | None = None,
) -> ScaleFit | LatentFit | UnimodalFit:
    """Fit a mixing law of any shape by maximum likelihood, and shrink each observation by it.

    The result has `nodes`, `weights`, the mean `log_likelihood`, `kkt_gap`, which is the most that
    any other law could add to that, and `posteriors`, a list with a law for each observation.

    With the kernel `scale` and no `se`, it is a mixture of normals about `centre`. The nodes are
    their scales, and it has `cdf_gap`. Otherwise it is the law of the true values. It then has
    their `posterior_mean`, `posterior_sd` and local false sign rate `lfsr`, and the table `by_row`.

    Args:
        of: The observations; for a kernel of vectors, a row for each.
        rgrid: The only nodes that may be used; by default they are free.
        se: Each observation's standard error, or one for all.
        centre: The null value of `lfsr`, 0 by default; and a unimodal law's mode, which `estimate`
            finds. With the kernel `scale`, the normals' centre, as in `unmix`.
        start: Weights on the scales of `rgrid`. They change only the time taken.
        tol: The KKT gap to reach.
        kernel: An observation's law, as a model with one free name, which is its true value:
            `t(4, m, se)`. Or a Python function; or `scale`, `location`, `poisson` or `binomial`.
        frequencies: How often each observation occurred.
        exposure: For `poisson`, each count's time at risk; 1 by default.
        trials: For `binomial`, each count's size, or one for all.
        given: A table, or a mapping from the kernel's other names to columns.
        upper: For censored or binned data: observation i lies between its value and upper[i].
        shape: `unimodal` allows only laws with one peak. Their posteriors give better intervals.
        tail: `pareto` gives the scale a power tail, and the result a `tail_index`.

    Example:
        >>> fit = ml.npmle([0, 0, 1, 1, 9, 11], kernel="poisson(rate)")
        >>> fit.posterior_mean.round(1)
        array([ 0.5,  0.5,  0.5,  0.5, 10. , 10. ])
    """
    kernel, scope = reading.spelt(kernel)
    sizes = {"se": se, "exposure": exposure, "trials": trials}
    columns = reading.offered(given, **sizes)
    _refuse_unused(kernel, scope, columns, sizes | {"start": start})
    if centre == "estimate" and shape != "unimodal":
        raise ModelError('centre="estimate" finds a mode, so it needs shape="unimodal".')
    if tail:
        power_tail.check_applies(as_numbers(of, "a sample"), kernel, has_errors=bool(columns))
    counts = as_frequencies(
        frequencies, len(np.asarray(of)) if reading.holds_vectors(of) else np.size(of)
    )
    if kernel == "scale":
        if upper is not None:
            raise ModelError('for censored values, write the kernel out: kernel="norm(0, s)".')
        if shape == "unimodal" or centre == "estimate":
            raise ModelError('shape="unimodal" needs another kernel, such as kernel="location".')
        se = columns.get(matching_name("se", columns) or "se")
        if frequencies is not None:
            of = _repeated(of, counts, se)
        with np.errstate(all="ignore"):
            return fit_scales(of, rgrid, se, centre, start, tol, has_tail=bool(tail))
    if centre is True:
        raise ModelError("with this kernel, centre must be a number.")
    null = None if centre == "estimate" else float(centre or 0.0)
    if null is not None and not np.isfinite(null):
        raise ModelError(f"centre must be finite, not {null}.")
    with np.errstate(all="ignore"):
        rows = reading.read_kernel(kernel, scope, of, upper, columns)
        nodes = None if rgrid is None else np.unique(reading.checked_nodes(rows, rgrid))
        if shape == "unimodal" or null is None:
            return fit_unimodal_law(rows, counts, nodes, null, tol)
        return fit_any_law(rows, counts, nodes, null, tol)


def _repeated(values: ArrayLike, counts: Array, se: ArrayLike | None) -> Array:
    has_many_errors = se is not None and np.size(se) > 1
    if (counts % 1).any() or counts.sum() > _MOST_REPEATED or has_many_errors:
        raise ModelError(
            "with the kernel scale, frequencies must be whole numbers that add up to at "
            f"most {_MOST_REPEATED:,}, and se one number."
        )
    return np.repeat(values, counts.astype(int))


def _refuse_unused(
    kernel: Any, scope: dict[str, Any], columns: dict[str, Any], arguments: dict[str, Any]
) -> None:
    if kernel in list(reading.NAMED):
        used = ["se", "start"] if kernel == "scale" else [reading.NAMED[kernel][0]]
    else:
        used = reading.free_name(kernel, scope, list(columns))[1]
    if unused := [name for name, x in arguments.items() if x is not None and name not in used]:
        which = f"the kernel {kernel}" if isinstance(kernel, str) else "this kernel"
        raise ModelError(f"{unused[0]} does not apply to {which}.")
