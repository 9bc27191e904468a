"""The funnel and the joint posterior of a meta-analysis."""

from typing import Any

import numpy as np

from mixloom.kit import ModelError, canvas
from mixloom_plugins.meta_analysis.regression import MetaRegression, fitted_effects
from mixloom_plugins.meta_analysis.result import MetaAnalysis

_FUNNEL_DEPTH = 1.08  # times the largest standard error, so that its marker is inside the axes
_FUNNEL_POINTS = 100  # enough for the band to look smooth
_MANY_STUDIES = 200  # from here on the markers are small, so that they overlap less
_JOINT_POINTS = 240  # on each axis: enough for the contours to look smooth
_TAIL = 1e-3  # left off the grid; the 99% region reaches well past either 99% interval


@canvas.plot
def plot_funnel(ax: Any, of: MetaAnalysis | MetaRegression) -> None:
    """Estimates against their standard errors, inside the 95% bands that the fit predicts.

    For a meta-regression, they are the residuals from its fitted effects.

    Args:
        of: A meta-analysis or a meta-regression.

    Example:
        >>> figure = ml.plot_funnel(ml.meta_analysis([0.1, 0.3, 0.5], se=[0.1, 0.2, 0.3]))
    """
    studies, (tau, mu) = of.studies, of.summary["median"][:2]
    y, name = studies.y, "estimate"
    if isinstance(of, MetaRegression):
        y, name, mu = y - fitted_effects(of), "residual", 0.0
    se = np.linspace(0, _FUNNEL_DEPTH * studies.se.max(), _FUNNEL_POINTS)
    half_width = canvas.Z_95 * np.hypot(se, tau)
    ax.fill_betweenx(
        se,
        mu - half_width,
        mu + half_width,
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
    size = 5 if studies.y.size < _MANY_STUDIES else 2
    ax.plot(y, studies.se, "o", color=canvas.INK, markersize=size)
    ax.set(xlabel=name, ylabel="standard error", ylim=(se[-1], 0))
    ax.legend(loc="upper right")


@canvas.plot
def plot_joint_posterior(ax: Any, of: MetaAnalysis) -> None:
    """The joint posterior of tau and mu, with the smallest regions that hold 50% to 99%.

    Args:
        of: A result of `meta_analysis` or `meta_counts`.

    Example:
        >>> figure = ml.plot_joint_posterior(ml.meta_analysis([0.1, 0.3, 0.5], 0.2, "halfnorm()"))
    """
    if of.tau.has_atoms or of.mu.has_atoms:
        raise ModelError(
            f"{'tau' if of.tau.has_atoms else 'mu'} has atoms, so there is no joint density. "
            "Plot each posterior instead."
        )
    lower, upper = of.tau.ppf([_TAIL, 1 - _TAIL])
    edges = np.linspace(
        max(2 * lower - of.tau.median(), of.tau.support()[0]), upper, _JOINT_POINTS + 1
    )
    tau = (edges[:-1] + edges[1:]) / 2
    mu = np.linspace(of.mu.ppf(_TAIL / 4), of.mu.isf(_TAIL / 4), _JOINT_POINTS)
    canvas.contours(ax, tau, mu, of.joint_pdf(mu, tau).T)
    ax.set_xlim(left=max(ax.get_xlim()[0], edges[0]))
    ax.set(xlabel="heterogeneity tau", ylabel="overall effect mu")
