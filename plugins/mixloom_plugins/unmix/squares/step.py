"""The `unmix` step, after Hamdan and Nolan (2004), section 5.2.

The error reported is the measured gap between the fit and the data. It is no bound on the distance
from the law behind a sample, nor on the error in the weights.
"""

from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from mixloom.kit import InColumns, ModelError, Positive
from mixloom_plugins.unmix import inputs, power_tail
from mixloom_plugins.unmix.inputs import Data
from mixloom_plugins.unmix.kernels import reading
from mixloom_plugins.unmix.results import KernelFit
from mixloom_plugins.unmix.squares.any_kernel import unmix_any_kernel, unmix_vectors
from mixloom_plugins.unmix.squares.programme import Options
from mixloom_plugins.unmix.squares.scales import unmix_scales


def unmix(
    of: Data,
    rgrid: ArrayLike | None = None,
    xgrid: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    bandwidth: Positive | None = None,
    centre: bool | float | None = None,
    plain: bool = False,
    *,
    kernel: InColumns = "scale",
    given: Any = None,
    tail: Literal["pareto"] | None = None,
) -> KernelFit:
    """Fit a scale mixture of normals, or a mixture of any kernel, by least squares.

    The result is the mixture. It has `nodes`, `weights`, `bandwidth` and `cdf_gap`: the largest
    gap between the fitted cdf and the data's. A scale mixture has its `centre`.

    Args:
        of: A sample, a distribution, or a table with the columns x and density.
        rgrid: The nodes, such as scales. By default they cover the range of the data.
        xgrid: Where to match the density, as distances from the centre. With another kernel, the
            middles of the cells whose shares are matched.
        weights: The weight of each point of xgrid; 1 by default if xgrid is given.
        bandwidth: Of the Gaussian kernel. By default Silverman's rule, made robust.
        centre: A number; true for the median; or false for 0. By default the median, if the data
            are plainly not centred at 0.
        plain: Hamdan and Nolan's own form: no symmetrising, no kernel correction and no polish.
        kernel: An observation's law, such as `poisson(rate)`, as in `npmle`.
        given: A table of the kernel's other names. The result then mixes the rows' laws.
        tail: `pareto` gives the scale a power tail, as in `npmle`. It needs a sample.

    Example:
        >>> ml.unmix("mixture(norm(0, [1, 4]))", rgrid=[1, 2, 4]).weights.round(3)
        array([0.5, 0. , 0.5])
    """
    kernel, scope = reading.spelt(kernel)
    columns = reading.offered(given)
    if tail:
        power_tail.check_applies(inputs.read(of), kernel)
    if kernel == "scale" and given is not None:
        raise ModelError('for given columns, write the kernel out: "norm(0, sqrt(s**2 + se**2))".')
    if kernel != "scale" and centre is not None:
        raise ModelError("centre applies only to the kernel scale. Write it into the kernel.")
    if kernel != "scale" and bandwidth is not None and not plain:
        raise ModelError("with this kernel, bandwidth applies only to the plain form.")
    with np.errstate(all="ignore"):
        if kernel != "scale" and isinstance(of, np.ndarray | list) and reading.holds_vectors(of):
            if columns or plain or xgrid is not None or weights is not None:
                raise ModelError("with vectors as observations, only rgrid applies.")
            return cast(KernelFit, unmix_vectors(of, kernel, scope, rgrid))
        data = inputs.read(of, for_scales=kernel == "scale")
        options = Options(rgrid, inputs.checked_xgrid(xgrid, data), weights, bandwidth, plain)
        if kernel == "scale":
            return unmix_scales(data, inputs.centre_of(data, centre), options, has_tail=bool(tail))
        return unmix_any_kernel(data, kernel, scope, columns, options)
