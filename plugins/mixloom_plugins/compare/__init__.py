"""Every strategy on one model, side by side."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

import mixloom
from mixloom import Distribution, Figure, MixloomError, Table, hookimpl, storable
from mixloom.kit import (
    Model,
    ModelError,
    canvas,
    fast_version,
    measured_error,
    strategies,
    suggest,
    warn_accuracy,
)

_COLUMNS = {
    "components": 0,
    "metric": "",
    "bound": np.nan,
    "measured": np.nan,
    "kolmogorov": np.nan,
    "reason": "",
}


@storable("comparison")
@dataclass(frozen=True, eq=False)
class Comparison:
    table: Table
    figure: Figure

    captions: ClassVar = {
        "table": "The bound is what each strategy promised in its own metric, beside the error "
        "that was measured. kolmogorov is the largest error of the cdf."
    }


def compare(
    of: Model, exact: Model | None = None, options: dict[str, dict[str, Any]] | None = None
) -> Comparison:
    """Run every registered strategy on a model, and measure each result.

    The `table` gives each strategy's components (0 if it is no finite mixture), its promised
    bound, the error measured in the same metric, and the largest error of the cdf; or why it does
    not apply. `figure` plots it.

    Args:
        of: The model.
        exact: The same law in closed form, if there is one, to measure against.
        options: For each strategy's name, arguments in place of its defaults.
    """
    model, options, known = mixloom.distribution(of), options or {}, strategies()
    if unknown := [name for name in options if name not in known]:
        raise ModelError(f"options: no strategy {unknown[0]!r}.{suggest(unknown[0], known)}")
    truth = fast_version(model if exact is None else mixloom.distribution(exact))
    rows = []
    for name, strategy in known.items():
        try:
            rows.append(_measure(name, truth, strategy(model, **options.get(name, {}))))
        except Exception as error:  # one plugin's fault should not hide the others' results
            declined = isinstance(error, MixloomError)
            rows.append({"reason": str(error) if declined else f"it failed: {error!r}"})
    table = Table(
        {"strategy": list(known)}
        | {key: [row.get(key, blank) for row in rows] for key, blank in _COLUMNS.items()}
    )
    return Comparison(table, plot_comparison(table))


def _measure(name: str, truth: Distribution, result: Any) -> dict[str, Any]:
    guarantee = result.guarantee
    row = {"metric": guarantee.metric, "bound": guarantee.bound}
    if hasattr(result, "weights"):
        row["components"] = int(np.count_nonzero(result.weights))
    row["kolmogorov"] = measured_error(truth, result, "kolmogorov")
    try:
        row["measured"] = measured = measured_error(truth, result, guarantee.metric)
    except ModelError as error:
        return row | {"reason": str(error)}
    if not guarantee.allows(measured, rounding=1e-12):
        row["reason"] = "the measured error is above the bound"
        if guarantee.neglected:
            row["reason"] += f", which leaves out mass {guarantee.neglected:.2g}"
        else:
            warn_accuracy(f"{name} promised {guarantee}, but its error is {measured:.3g}.")
    return row


@canvas.plot
def plot_comparison(ax: Any, of: Table) -> None:
    """Each strategy's promise and its measured error.

    Args:
        of: The `table` of a result of `compare`.
    """
    rows = np.flatnonzero(of.metric != "")
    bounds, measured = (np.clip(of[name][rows], 1e-17, 1e3) for name in ("bound", "measured"))
    places = np.arange(rows.size)
    ax.hlines(places, measured, bounds, color=canvas.GREY)
    ax.plot(
        bounds, places, "|", color=canvas.ORANGE, markersize=16, markeredgewidth=2, label="promised"
    )
    ax.plot(measured, places, "o", color=canvas.BLUE, label="measured")
    sizes = [f", {count} components" if count else "" for count in of.components[rows]]
    labels = [
        f"{canvas.literal(of.strategy[row])}{size}\n{canvas.literal(of.metric[row])}"
        for row, size in zip(rows, sizes, strict=True)
    ]
    ax.set_yticks(places, labels)
    ax.set(
        xscale="log" if rows.size else "linear",
        xlabel="error, in each strategy's own metric",
        ylim=(rows.size - 0.4, -0.6),
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"compare": compare, "plot_comparison": plot_comparison}
