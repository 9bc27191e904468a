"""In words: why an estimate has no standard error."""

from collections.abc import Sequence

import numpy as np

from mixloom.kit import Array


def of_ends(names: Sequence[str], ends: Array, is_separated: bool = False) -> list[str]:
    """`ends` has the limit that each name runs off to, or NaN."""
    pairs = list(zip(names, ends, strict=True))
    bound = [f"{name} is on its bound of {end:g}" for name, end in pairs if np.isfinite(end)]
    running = [f"{name} runs off without bound to {end:g}" for name, end in pairs if np.isinf(end)]
    if not running:
        return _without_error(bound)
    cause = (
        "There is complete separation: the model can tell some outcomes without fail."
        if is_separated
        else "The likelihood has no maximum: a limit of the model fits best."
    )
    return [f"{cause} {_without_error([*running, *bound])[0]}"]


def of_cliffs(names: Sequence[str]) -> list[str]:
    verb = "are" if names[1:] else "is"
    said = f"{listed(names)} {verb} on the bound that the data or the other names set"
    ending = "these have no standard errors" if names[1:] else "it has no standard error"
    return [f"The estimate{'s' * bool(names[1:])} of {said}, so {ending}."] * bool(names)


def of_jumps(names: Sequence[str]) -> list[str]:
    ending = "these have no standard errors" if names[1:] else "it has no standard error"
    said = f"The likelihood jumps in {listed(names)}, so {ending}."
    return [f'{said} For a range, give intervals="profile".'] * bool(names)


def of_level(names: Sequence[str]) -> list[str]:
    fault = (
        f"cannot tell {listed(names)} apart" if names[1:] else f"say nothing of {''.join(names)}"
    )
    return [f"The data {fault}: other values fit as well. Give a value in `fixed`."] * bool(names)


def of_derived(names: Sequence[str]) -> list[str]:
    said = f"There is no standard error for {listed(names)}"
    needs = "a finite value that no cliff fixes, and standard errors for the names in it"
    return [f"{said}: that needs {needs}."] * bool(names)


def of_roughness(is_rough: bool) -> list[str]:
    said = "With a kink in the likelihood and so few observations, the standard errors are rough."
    return [said] * is_rough


def of_a_bend(is_bent: bool) -> list[str]:
    said = "The likelihood lies along a sharply bent ridge, so the standard errors are rough."
    return [f"{said} A simpler model may fit as well."] * is_bent


def _without_error(statements: list[str]) -> list[str]:
    if not statements:
        return []
    ending = "these have no standard errors" if statements[1:] else "it has no standard error"
    return [f"The estimate of {listed(statements)}, so {ending}."]


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
