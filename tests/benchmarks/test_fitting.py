import numpy as np
import pytest
from sklearn.mixture import GaussianMixture
from tests.benchmarks.in_r import InR, has_r

import mixloom as ml

APART, OVERLAPPING = "norm([0, 4, 9], [1, 0.7, 2])", "norm([0, 2, 4], [1, 0.7, 2])"
MCLUST = """
x <- matrix(x, ncol = {dim}, byrow = TRUE)
Mclust(x, {count}, "{kind}", control = emControl(tol = 1e-8), verbose = FALSE)$loglik / nrow(x)
"""


def compared(versus, job, x, count, goal, larger):
    """The error is how far the total log-likelihood is below ours."""

    def in_python():
        return GaussianMixture(count, tol=1e-8, max_iter=10_000, random_state=0).fit(x).score(x)

    peers, dim = {"scikit-learn": in_python}, x.shape[1]
    if has_r("mclust"):
        call = MCLUST.format(dim=dim, count=count, kind="V" if dim == 1 else "VVV")
        peers["mclust"] = InR("mclust", call, x=x)
    best = ml.fit_mixture(x, count=count).log_likelihood
    ours, theirs = versus(
        job,
        lambda: ml.fit_mixture(x, count=count).log_likelihood,
        peers,
        goal=goal,
        error=lambda got: len(x) * abs(best - got),
        larger=lambda: ml.fit_mixture(larger, count=count),
    )
    assert ours >= theirs - 1e-12


@pytest.mark.parametrize(
    ("kind", "model", "goal"), [("", APART, 10), (" overlapping", OVERLAPPING, None)]
)
def test_on_the_line(versus, kind, model, goal):
    more = ml.mixture(model, [5, 3, 2]).rvs(2 * 10**6, 0)[:, None]
    compared(versus, f"fit 3{kind} normals to 2e5 values", more[: len(more) // 10], 3, goal, more)


def test_in_space(versus):
    random = np.random.default_rng(1)
    means, shapes = random.normal(0, 3, (5, 3)), np.eye(3) + random.normal(0, 0.3, (5, 3, 3))
    chosen = random.integers(5, size=2 * 10**5)
    more = means[chosen] + np.einsum(
        "nij,nj->ni", shapes[chosen], random.normal(size=(chosen.size, 3))
    )
    compared(versus, "fit 5 normals to 2e4 points in 3-D", more[:20_000], 5, 1, more)
