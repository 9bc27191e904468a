"""Plots of a meta-analysis."""

from typing import Any

import numpy as np

from mixloom.kit import LimitError, ModelError
from mixloom_plugins.meta_analysis.fit import MetaAnalysis
from mixloom_plugins.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    OWN_FIGURE,
    contours,
    literal,
    plot,
    view_of,
)

_Z = 1.959963984540054
_MOST_STUDIES = 300


@plot
def plot_forest(ax: Any, of: MetaAnalysis) -> None:
    """Each study's own and shrinkage intervals, with the overall effect and the prediction."""
    studies, summary = of.studies, of.summary
    if (count := studies.y.size) > _MOST_STUDIES:
        raise LimitError(
            f"a forest plot shows at most {_MOST_STUDIES} studies, not {count}. Use plot_funnel."
        )
    if ax.figure.get_label() == OWN_FIGURE:
        ax.figure.set_size_inches(7, 1.9 + 0.32 * count)
    rows = np.arange(count)
    ax.axvline(summary["median"][1], color=GREY, linewidth=0.8, linestyle=":")
    ax.hlines(
        rows - 0.13,
        studies.y - _Z * studies.se,
        studies.y + _Z * studies.se,
        color=INK,
        linewidth=1.2,
    )
    ax.scatter(
        studies.y,
        rows - 0.13,
        12 + 60 * studies.weight / studies.weight.max(),
        INK,
        marker="s",
        label="as reported",
    )
    ax.hlines(rows + 0.17, summary.lower[3:], summary.upper[3:], color=BLUE, linewidth=1.2)
    ax.plot(summary["median"][3:], rows + 0.17, "o", color=BLUE, markersize=4, label="shrinkage")
    lower, middle, upper = (summary[name][1:3] for name in ("lower", "median", "upper"))
    ax.fill(
        [lower[0], middle[0], upper[0], middle[0]],
        count + 0.3 + np.array([0, -0.3, 0, 0.3]),
        color=ORANGE,
    )
    ax.hlines(count + 1.3, lower[1], upper[1], color=ORANGE, linewidth=4)

    places = np.append(rows, [count + 0.3, count + 1.3])
    ax.set_yticks(places, [*map(literal, studies.label), "overall effect", "prediction"])
    ends = [
        np.append(studies.y + z * studies.se, own)
        for z, own in ((0, middle), (-_Z, lower), (_Z, upper))
    ]
    if ends[1].min() < 0 < ends[2].max():
        ax.axvline(0, color=INK, linewidth=0.8, zorder=0)  # no effect
    digits = int(np.clip(2 - np.floor(np.log10(np.median(ends[2] - ends[1]))), 0, 12))
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(
        places,
        [
            f"{m:z.{digits}f} [{a:z.{digits}f}, {b:z.{digits}f}]"
            for m, a, b in zip(*ends, strict=True)
        ],
    )
    for axis in (ax, numbers):
        axis.tick_params(axis="y", length=0)
        for side in ("left", "right"):
            axis.spines[side].set_visible(False)
    ax.set(ylim=(count + 2, -0.8), xlabel="effect, with 95% intervals")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


@plot
def plot_funnel(ax: Any, of: MetaAnalysis) -> None:
    """Estimates against their standard errors, inside the 95% bands that the fit predicts."""
    studies, (tau, mu) = of.studies, of.summary["median"][:2]
    se = np.linspace(0, 1.08 * studies.se.max(), 100)
    ax.fill_betweenx(
        se,
        *(mu + side * _Z * np.hypot(se, tau) for side in (-1, 1)),
        color=BLUE,
        alpha=0.15,
        linewidth=0,
        label="at the median tau",
    )
    ax.plot(
        mu + _Z * np.append(-se[::-1], se),
        np.append(se[::-1], se),
        "--",
        color=GREY,
        linewidth=1,
        label="at tau = 0",
    )
    ax.axvline(mu, color=GREY, linewidth=0.8, linestyle=":")
    ax.plot(studies.y, studies.se, "o", color=INK, markersize=5 if studies.y.size < 200 else 2)
    ax.set(xlabel="estimate", ylabel="standard error", ylim=(se[-1], 0))
    ax.legend(loc="upper right")


@plot
def plot_joint_posterior(ax: Any, of: MetaAnalysis) -> None:
    """The joint posterior of tau and mu, with the smallest regions that hold 50% to 99%."""
    if of.tau._has_atoms:
        raise ModelError(
            "tau has atoms, so there is no joint density. Plot each posterior instead."
        )
    lower, upper = view_of(of.tau)
    edges = np.linspace(max(lower, of.tau.support()[0]), upper, 161)
    tau, mu = (edges[:-1] + edges[1:]) / 2, np.linspace(*view_of(of.mu, tail=1e-4), 160)
    contours(ax, tau, mu, of.joint_pdf(mu, tau).T)
    ax.set(xlabel="heterogeneity tau", ylabel="overall effect mu")
