"""`mixloom cache`."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import click

from mixloom.cache import upkeep
from mixloom.cli.common import cache_option

_SIZES = {"": 1, "b": 1, "k": 1e3, "kb": 1e3, "m": 1e6, "mb": 1e6, "g": 1e9, "gb": 1e9}
_AGES = {"s": 1.0, "m": 60, "h": 3600, "": 86400, "d": 86400, "w": 7 * 86400}


def _quantity(units: dict[str, float], example: str) -> Callable[..., float]:
    def parse(context: click.Context, option: click.Parameter, text: str | None) -> float:
        if text is None:
            return math.inf
        found = re.fullmatch(r"(\d+\.?\d*) *([a-z]*)", text.lower().strip())
        if not (found and found[2] in units):
            raise click.BadParameter(f"write a number with a unit, such as {example}.")
        return float(found[1]) * units[found[2]]

    return parse


@click.group()
def cache() -> None:
    """Measure the cache, or make room in it."""


@cache.command()
@cache_option
def info(cache: Path) -> None:
    """Show the cache's size, and how many runs are using it."""
    files, size = upkeep.usage(cache)
    click.echo(
        f"{cache}: {files} files, {size / 1e6:.3g} MB, {len(upkeep.live_runs(cache))} live runs"
    )


@cache.command()
@cache_option
@click.option("--max-size", callback=_quantity(_SIZES, "500MB"), help="Such as 500MB.")
@click.option("--max-age", callback=_quantity(_AGES, "30d"), help="Since last use, such as 30d.")
def gc(cache: Path, max_size: float, max_age: float) -> None:
    """Remove the results unused for longest. Those that a live run uses are spared."""
    if max_size == max_age == math.inf:
        raise click.UsageError("give --max-size, --max-age or both.")
    _collect(cache, max_size, max_age)


@cache.command()
@cache_option
def clear(cache: Path) -> None:
    """Remove every result, except those that a live run uses."""
    _collect(cache, 0, math.inf)


def _collect(cache: Path, max_size: float, max_age: float) -> None:
    before = upkeep.usage(cache).size
    try:
        upkeep.collect(cache, max_size=max_size, max_age=max_age)
    except OSError as error:
        raise click.ClickException(f"{error.filename}: {error.strerror}.") from error
    after = upkeep.usage(cache).size
    click.echo(f"Freed {(before - after) / 1e6:.3g} MB; {after / 1e6:.3g} MB remain.")
