"""The funnel and the joint posterior of a meta-analysis."""

from typing import Any

import numpy as np

from mixloom.kit import ModelError, canvas
from mixloom_plugins.meta_analysis.fit import MetaAnalysis


@canvas.plot
def plot_funnel(ax: Any, of: MetaAnalysis) -> None:
    """Estimates against their standard errors, inside the 95% bands that the fit predicts."""
    studies, (tau, mu) = of.studies, of.summary["median"][:2]
    se = np.linspace(0, 1.08 * studies.se.max(), 100)
    ax.fill_betweenx(
        se,
        *(mu + side * canvas.Z_95 * np.hypot(se, tau) for side in (-1, 1)),
        color=canvas.BLUE,
        alpha=0.15,
        linewidth=0,
        label="at the median tau",
    )
    ax.plot(
        mu + canvas.Z_95 * np.append(-se[::-1], se),
        np.append(se[::-1], se),
        "--",
        color=canvas.GREY,
        linewidth=1,
        label="at tau = 0",
    )
    ax.axvline(mu, color=canvas.GREY, linewidth=0.8, linestyle=":")
    ax.plot(
        studies.y, studies.se, "o", color=canvas.INK, markersize=5 if studies.y.size < 200 else 2
    )
    ax.set(xlabel="estimate", ylabel="standard error", ylim=(se[-1], 0))
    ax.legend(loc="upper right")


@canvas.plot
def plot_joint_posterior(ax: Any, of: MetaAnalysis) -> None:
    """The joint posterior of tau and mu, with the smallest regions that hold 50% to 99%."""
    if of.tau.has_atoms:
        raise ModelError(
            "tau has atoms, so there is no joint density. Plot each posterior instead."
        )
    lower, upper = canvas.view_of(of.tau)
    edges = np.linspace(max(lower, of.tau.support()[0]), upper, 161)
    tau, mu = (edges[:-1] + edges[1:]) / 2, np.linspace(*canvas.view_of(of.mu, tail=1e-4), 160)
    canvas.contours(ax, tau, mu, of.joint_pdf(mu, tau).T)
    ax.set(xlabel="heterogeneity tau", ylabel="overall effect mu")
