"""One component with a shape, a place and a scale, by the search of `fit_model`.

Such a family may fit best in a limit, as a skew normal may as a half-normal. A mixture's search
varies how the data are shared out, and so has only one start for one component.
"""

from typing import Any

import numpy as np

import mixloom
from mixloom.kit import ignoring_warnings
from mixloom_plugins.fitting.climbing import Fits, MixtureSurface
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.members import Members, valid_member
from mixloom_plugins.fitting.models.model import NO_SUCH_LAW, Written
from mixloom_plugins.fitting.models.origin import ModelOrigin
from mixloom_plugins.fitting.models.solution import made_exact, searched
from mixloom_plugins.fitting.sample import Sample
from mixloom_plugins.fitting.uncertainty import AS_GOOD

_FEWEST_NAMES = 3  # with fewer, the usual families have one peak


def higher_single(kind: Kind, fit: Fits, sample: Sample, seed: int) -> tuple[Fits, float] | None:
    """A sound peak above this fit, if it finds one; and what that may yet gain."""
    if not (isinstance(kind, Members) and kind.can_be_written):
        return None
    if fit.log_weights.size > 1 or len(kind.names) < _FEWEST_NAMES:
        return None
    try:
        with ignoring_warnings():
            problem = _as_written(kind, sample).problem()
            found = searched(problem, np.random.default_rng(seed))
            if not found.total > fit.log_likelihoods[0] * problem.total + AS_GOOD:
                return None
            if (found := made_exact(found)).collapse():
                return None
    except NO_SUCH_LAW:
        return None
    parameters = [chart.to_line(x) for chart, x in zip(kind.charts, found.values, strict=True)]
    other = fit._replace(parameters=np.reshape(parameters, (1, 1, -1)))
    # The kind's own coordinates may round it over an edge, so its height is taken again.
    surface = MixtureSurface(kind, other, sample)
    levels = surface.levels(np.zeros((1, surface.size)))
    if not levels > fit.log_likelihoods:
        return None
    return other._replace(log_likelihoods=levels), float(found.optimum.gains_left[0])


def _as_written(kind: Members, sample: Sample) -> ModelOrigin:
    window = sample.window

    def model(**values: Any) -> Any:
        law = kind.family(**kind.fixed, **values)
        if window is None or window.bounds is None:
            return law
        return mixloom.truncate(law, *window.bounds.ravel().tolist())

    usual = dict(
        zip(kind.family.parameters, valid_member(kind.family, kind.fixed).values, strict=True)
    )
    start = {name: usual[name].item() for name in kind.names}
    written = Written(model, scope={}, start=start, fixed={}, bounds={}, levels={})
    return ModelOrigin(written, sample._replace(window=None), None, None)
