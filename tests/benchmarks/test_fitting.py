import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import mixloom as ml

APART, OVERLAPPING = "norm([0, 4, 9], [1, 0.7, 2])", "norm([0, 2, 4], [1, 0.7, 2])"


def compared(versus, job, x, count, starts, goal, larger):
    def peer():
        fit = GaussianMixture(count, tol=1e-8, max_iter=10_000, n_init=starts, random_state=0)
        return fit.fit(x).score(x)

    ours, theirs = versus(
        job,
        lambda: ml.fit_mixture(x, count=count).log_likelihood,
        {"scikit-learn": peer},
        goal=goal,
        larger=lambda: ml.fit_mixture(larger, count=count),
    )
    assert ours >= theirs - 1e-12


@pytest.mark.parametrize(
    ("kind", "model", "size", "goal"),
    [("", APART, "2e5", 10), ("", APART, "1e6", 10), (" overlapping", OVERLAPPING, "2e5", None)],
)
def test_on_the_line(versus, kind, model, size, goal):
    more = ml.mixture(model, [5, 3, 2]).rvs(10 * int(float(size)), 0)[:, None]
    job = f"fit 3{kind} normals to {size} values"
    compared(versus, job, more[: len(more) // 10], 3, 1, goal, more)


def test_in_space(versus):
    random = np.random.default_rng(1)
    means, shapes = random.normal(0, 3, (5, 3)), np.eye(3) + random.normal(0, 0.3, (5, 3, 3))
    chosen = random.integers(5, size=10**6)
    more = means[chosen] + np.einsum("nij,nj->ni", shapes[chosen], random.normal(size=(10**6, 3)))
    compared(versus, "fit 5 normals to 1e5 points in 3 dimensions", more[: 10**5], 5, 5, 2, more)
