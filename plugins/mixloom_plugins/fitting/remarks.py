"""In words: why an estimate has no standard error, or why a fit may not be the best."""

from collections.abc import Sequence

import numpy as np

from mixloom.kit import Array, warn_accuracy
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.uncertainty import Uncertainty


def warn_unless_converged(gain: float) -> None:
    """`gain` is what the total log-likelihood may yet rise by."""
    if gain > AS_GOOD:
        warn_accuracy(f"The fit has not converged: its log-likelihood may yet rise by {gain:.2g}.")


def remarks_on(
    found: Uncertainty,
    names: Array,
    ends: Array,
    jumping: Sequence[str] = (),
    is_separated: bool = False,
) -> list[str]:
    """`names` has one for each coordinate. `ends` has the limit that each runs off to, or NaN."""
    said = _of_ends(names, ends, is_separated)
    if pinned := names[found.is_pinned].tolist():
        subject = (
            f"estimates of {listed(pinned)} are" if pinned[1:] else f"estimate of {pinned[0]} is"
        )
        said.append(
            f"The {subject} on the bound that the data or the other names set, {_so_none(pinned)}"
        )
    if jumping:
        said.append(
            f"The likelihood jumps in {listed(jumping)}, {_so_none(jumping)} For a range, give "
            'intervals="profile".'
        )
    if level := names[found.is_level].tolist():
        fault = f"cannot tell {listed(level)} apart" if level[1:] else f"say nothing of {level[0]}"
        said.append(f"The data {fault}: other values fit as well. Give a value in `fixed`.")
    if found.is_rough:
        said.append(
            "With a kink in the likelihood and so few observations, the standard errors are rough."
        )
    if found.is_bent:
        said.append(
            "The likelihood lies along a sharply bent ridge, so the standard errors are rough. "
            "A simpler model may fit as well."
        )
    return said


def _of_ends(names: Array, ends: Array, is_separated: bool) -> list[str]:
    pairs = list(zip(names, ends, strict=True))
    running = [f"{name} runs off without bound to {end:g}" for name, end in pairs if np.isinf(end)]
    bound = [f"{name} is on its bound of {end:g}" for name, end in pairs if np.isfinite(end)]
    said = f"The estimate of {listed(running + bound)}, {_so_none(running + bound)}"
    if not running:
        return [said] if bound else []
    if is_separated:
        return [
            f"There is complete separation: the model can tell some outcomes without fail. {said}"
        ]
    return [f"The likelihood has no maximum: a limit of the model fits best. {said}"]


def _so_none(names: Sequence[str]) -> str:
    return "so these have no standard errors." if names[1:] else "so it has no standard error."


def listed(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
