"""A mixture of one family, written out as a model of `fit_model`, so that its methods apply."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mixloom.kit import Array, Batch, ignoring_warnings
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.mixtures.climbing import levels_of
from mixloom_plugins.fitting.mixtures.em import Fits
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.mixtures.members import Members
from mixloom_plugins.fitting.models.search.solution import made_exact, searched
from mixloom_plugins.fitting.models.written.model import NO_SUCH_LAW, Written
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.parameters import batch_of, parameters_of, usual_member
from mixloom_plugins.fitting.sample import Sample

_FEWEST_NAMES = 3  # with fewer, the usual families have one peak


def written_out(
    components: Sequence[Batch],
    weights: Array,
    free: Collection[str],
    truncation: Any,
    observations: Sample,
    shared: Collection[str] = (),
) -> ModelOrigin:
    """It starts at these components. Their `free` parameters get names, and the others stay."""
    start, texts = dict[str, float](), []
    for k, component in enumerate(components):
        arguments = []
        for parameter, value in parameters_of(component).items():
            name = f"{parameter}_{0 if parameter in shared else k}"
            if parameter in free:
                start[name] = value.item()
            arguments.append(name if parameter in free else repr(value.item()))
        texts.append(f"{component.family.name}({', '.join(arguments)})")
    odds = {f"odds_{k}": weights[k] / weights[0] for k in range(1, weights.size)}
    text = f"mixture([{', '.join(texts)}], [1, {', '.join(odds)}])" if odds else texts[0]
    if truncation is not None:
        text = f"truncate({text}, {float(truncation[0])}, {float(truncation[1])})"
    written = Written(text, scope={}, start=start | odds, fixed={}, bounds={}, levels={})
    return ModelOrigin(written, observations, given=None, groups=None)


def higher_single(kind: Kind, fit: Fits, sample: Sample, seed: int) -> tuple[Fits, float] | None:
    """For one component: a sound peak above this fit, if any is found; and what it may yet gain.

    A family with a shape, a place and a scale may fit best in a limit, as a skew normal may as a
    half-normal. A mixture's search varies how the data are shared out, and so has only one start.
    """
    if not (isinstance(kind, Members) and kind.can_be_written):
        return None
    if fit.log_weights.size > 1 or len(kind.names) < _FEWEST_NAMES:
        return None
    usual = batch_of(kind.family, parameters_of(usual_member(kind.family, kind.fixed)) | kind.fixed)
    ends = None if sample.window is None else sample.window.ends.ravel()
    try:
        with ignoring_warnings():
            origin = written_out(
                [usual], np.ones(1), kind.names, ends, sample._replace(window=None)
            )
            found = searched(problem := origin.problem(), np.random.default_rng(seed))
            if not found.total > fit.levels[0] * problem.total + AS_GOOD:
                return None
            if (found := made_exact(found)).collapse():
                return None
    except NO_SUCH_LAW:
        return None
    parameters = [chart.to_line(x) for chart, x in zip(kind.charts, found.values, strict=True)]
    other = fit._replace(parameters=np.reshape(parameters, (1, 1, -1)))
    # The kind's own coordinates may round it over an edge, so its level is taken again.
    other = other._replace(levels=levels_of(kind, other.log_weights, other.parameters, sample))
    return (other, float(found.optimum.gains_left[0])) if other.levels > fit.levels else None
