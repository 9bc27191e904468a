"""The `npmle` step: a mixing law by maximum likelihood.

The log-likelihood is concave in the mixing law, so its gradient bounds how far it is from the
maximum: the Karush-Kuhn-Tucker (KKT) gap. That says nothing about sampling error.
"""

from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Interval
from numpy.typing import ArrayLike

from mixloom.kit import InColumns, ModelError, as_frequencies, as_numbers, matching_name
from mixloom_plugins.unmix import power_tail, reading
from mixloom_plugins.unmix.fit import LatentFit, ScaleFit, UnimodalFit
from mixloom_plugins.unmix.scales import fit_scales
from mixloom_plugins.unmix.true_values import fit_any_law, fit_unimodal_law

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
        rgrid: The only nodes that may be used; by default they are free. With `se`, a scale may
            be 0.
        se: Each observation's standard error, or one for all.
        centre: The null value, about which `lfsr` takes its signs; 0 by default. It is also the
            mode of a unimodal law, which `estimate` finds. With the kernel `scale` it is the
            normals' centre: true is the median, as is the default if the data are plainly not
            centred at 0.
        start: Weights on the scales of `rgrid`. They change the time taken, but not the optimum.
        tol: The KKT gap to reach.
        kernel: An observation's law, as a model with one free name, which is its true value:
            `t(4, m, se)`. Or a Python function; or `scale`, `location`, `poisson` or `binomial`.
        frequencies: How often each observation occurred.
        exposure: For `poisson`, each count's time at risk; 1 by default.
        trials: For `binomial`, each count's size, or one for all.
        given: A table, or a mapping from the kernel's other names to columns.
        upper: For censored or binned data: observation i lies between its value and upper[i].
        shape: `unimodal` allows only laws with one peak. Their posteriors give better intervals.
        tail: `pareto` gives the scale a power tail, which starts at the last node. The result
            gains `tail_index`, `tail_index_se`, `tail_index_lower`, `tail_index_upper`,
            `tail_start` and `tail_weight`.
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
            if (
                (counts % 1).any()
                or counts.sum() > _MOST_REPEATED
                or np.size(0 if se is None else se) > 1
            ):
                raise ModelError(
                    "with the kernel scale, frequencies must be whole numbers that add up to at "
                    f"most {_MOST_REPEATED:,}, and se one number."
                )
            of = np.repeat(of, counts.astype(int))
        if tail:
            return power_tail.by_likelihood(of, rgrid, centre, start, tol)
        return fit_scales(of, rgrid, se, centre, start, tol)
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
