"""Plots of what a strategy has made."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution
from mixloom.kit import Approximation, Atoms, Compound, Member, Model, ModelError, canvas


@canvas.plot
def plot_approximation(ax: Any, of: Model, exact: Model, limits: ArrayLike | None = None) -> None:
    """An approximation beside the truth, with the logarithm of their ratio below.

    Args:
        of: The approximation.
        exact: The law that it stands for.
        limits: The range of x. By default it suits the exact law.

    Example:
        >>> figure = ml.plot_approximation(ml.norm(), exact=ml.t(10))
    """
    law, truth = mixloom.distribution(of), mixloom.distribution(exact)
    lower, upper = canvas.view_of(truth, limits, 1e-5)
    dense = truth.has_density
    x = canvas.points_on(truth, lower, upper) if dense else canvas.atoms_of(truth, lower, upper)
    logs = [(each.logpdf if dense else each.logpmf)(x) for each in (truth, law)]
    ax.plot(
        x,
        np.exp(logs[0]),
        "-" if dense else "o",
        color=canvas.BLUE,
        linewidth=2.5,
        markersize=7,
        fillstyle="none",
        label="exact",
    )
    ax.plot(
        x,
        np.exp(logs[1]),
        "--" if dense else "x",
        color=canvas.ORANGE,
        markersize=5,
        label="approximation",
    )
    below = canvas.axes_beneath(ax)
    below.axhline(0, color=canvas.GREY, linewidth=0.8)
    below.plot(x, logs[1] - logs[0], "-" if dense else ".", color=canvas.INK, linewidth=1.2)
    below.set(xlabel="x", ylabel="log ratio")
    ax.set(ylabel="density" if dense else "probability", xlim=(lower, upper), ylim=(0, None))
    if not (dense or (x % 1).any()):
        canvas.whole_ticks(ax)
    ax.legend()


@canvas.plot
def plot_grid(ax: Any, of: Model, mixing: Model) -> None:
    """A strategy's nodes and weights, on the mixing distribution that they stand for.

    Args:
        of: The strategy's result.
        mixing: The mixing distribution, or the compound that has it.

    Example:
        >>> model = ml.compound("norm(m)", m=ml.logistic())
        >>> figure = ml.plot_grid(ml.direct(model), model)
    """
    found, law = _with_nodes(of), mixloom.distribution(mixing)
    law = law.mixing if isinstance(law, Compound) else law
    lower, upper = canvas.view_of(law, tail=4e-4)
    if law.has_density:
        x = canvas.points_on(law, lower, upper)
        ax.fill_between(x, density := law.pdf(x), color=canvas.BLUE, alpha=0.25, linewidth=0)
        ax.set_ylim(0, 1.1 * np.sort(density)[-4])
    else:
        canvas.stems(ax, atoms := canvas.atoms_of(law, lower, upper), law.pmf(atoms), canvas.BLUE)
    if bins := getattr(found, "bins", None):
        ax.plot(
            bins.upper,
            np.ones(bins.upper.size),
            "|",
            color=canvas.INK,
            transform=ax.get_xaxis_transform(),
            label="bin margins",
        )
        ax.legend(loc="center right")
    ax.set(xlabel="latent variable", xlim=(lower, upper))
    ax.set_ylabel("mixing distribution", color=canvas.BLUE)
    canvas.stems(
        twin := canvas.second_axis(ax, "weight of each node", canvas.ORANGE),
        found.nodes,
        found.weights,
        canvas.ORANGE,
    )
    twin.set_ylim(0, 1.1 * found.weights.max())


@canvas.plot
def plot_mixing(ax: Any, of: Model, truth: Model | None = None) -> None:
    """A recovered mixing measure: the weight on each node, and their running total.

    Args:
        of: The result of `unmix`, `npmle` or `supnorm`.
        truth: The true mixing law, if it is known.

    Example:
        >>> found = ml.supnorm(ml.t(3), epsilon=0.01)
        >>> figure = ml.plot_mixing(found)
    """
    found = _with_nodes(of)
    order = np.argsort(found.nodes)
    scales, weights = found.nodes[order], found.weights[order]
    canvas.stems(ax, scales[weights > 0], weights[weights > 0], canvas.ORANGE, "weights")
    ax.step(
        np.append(scales[0], scales),
        np.append(0, np.cumsum(weights)),
        where="post",
        color=canvas.BLUE,
        label="running total",
    )
    is_mixture = isinstance(found, Approximation)
    if is_mixture and scales[0] > 0 and scales[-1] > 25 * scales[0]:
        ax.set_xscale("log")
    if truth is not None:
        x = np.union1d(
            scales, (np.geomspace if scales[0] > 0 else np.linspace)(scales[0], scales[-1], 500)
        )
        ax.plot(
            x,
            mixloom.distribution(truth).cdf(x),
            "--",
            color=canvas.INK,
            linewidth=1,
            label="true cdf",
        )
    ax.set(xlabel=_name_of_nodes(found), ylabel="probability", ylim=(0, 1.05))
    ax.legend()


def _name_of_nodes(found: Approximation | Atoms) -> str:
    if isinstance(found, Atoms):
        return "true value"
    last = found.components[-1]
    is_scale = isinstance(last, Member) and last.batch.scale.item() == found.nodes[-1]
    return "scale" if is_scale else "node"


def _with_nodes(of: Model) -> Approximation | Atoms:
    law: Distribution = mixloom.distribution(of)
    law = getattr(law, "as_mixture", law) if hasattr(law, "nodes") else law
    if not (isinstance(law, Approximation | Atoms) and law.nodes.ndim == 1):
        raise ModelError(f"{law!r} has no nodes on a line. Give the result of a strategy.")
    return law
