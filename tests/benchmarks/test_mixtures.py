import numpy as np
import openturns as ot
import pytest
from scipy import special, stats

import mixloom as ml

RANDOM = np.random.default_rng(0)
LOC, SCALE, SHAPE = (RANDOM.uniform(*ends, 100) for ends in [(-10, 10), (0.2, 2), (2, 9)])
WEIGHTS = RANDOM.dirichlet(np.ones(100))
X, P = RANDOM.uniform(-9, 15, 10**7), RANDOM.random(10**6)
CHECKED = 2000

Gamma, Student = stats.make_distribution(stats.gamma), stats.make_distribution(stats.t)
# Each family as the three libraries build it, from a shape, a location and a scale.
FAMILIES = {
    "normal": (
        lambda _, m, s: stats.norm(m, s),
        lambda _, m, s: stats.Normal(mu=m, sigma=s),
        lambda _, m, s: ot.Normal(m, s),
    ),
    "gamma": (
        lambda a, m, s: stats.gamma(a, -10, s + (m + 10) / 10),
        lambda a, m, s: Gamma(a=a) * (s + (m + 10) / 10) - 10,
        lambda a, m, s: ot.Gamma(a, 1 / (s + (m + 10) / 10), -10),
    ),
    "t": (stats.t, lambda a, m, s: Student(df=a) * s + m, ot.Student),
}


class Problem:
    def __init__(self, kind, count):
        self.kinds = list(FAMILIES) if kind == "unlike" else [kind]
        self.groups = np.array_split(np.arange(count), len(self.kinds))
        self.weights = WEIGHTS[:count] / WEIGHTS[:count].sum()

    def parts(self, library):
        return [
            FAMILIES[kind][library](SHAPE[i], LOC[i], SCALE[i])
            for kind, rows in zip(self.kinds, self.groups, strict=True)
            for i in rows
        ]

    def ours(self):
        """scipy takes milliseconds to freeze a distribution, so each family is frozen once."""
        batches = [
            FAMILIES[kind][0](SHAPE[rows], LOC[rows], SCALE[rows])
            for kind, rows in zip(self.kinds, self.groups, strict=True)
        ]
        if len(batches) == 1:
            return ml.mixture(batches[0], weights=self.weights)
        shares = [self.weights[rows] for rows in self.groups]
        inner = [ml.mixture(b, weights=w / w.sum()) for b, w in zip(batches, shares, strict=True)]
        return ml.mixture(inner, weights=[w.sum() for w in shares])

    def scipy(self):
        return stats.Mixture(self.parts(1), weights=self.weights)

    def openturns(self):
        return ot.Mixture(self.parts(2), self.weights)

    def exact(self, query, x):
        """The defining sum, term by term."""
        logs = [getattr(part, "log" + query)(x) for part in self.parts(0)]
        total = special.logsumexp(logs, b=self.weights[:, None], axis=0)
        return np.exp(total)


def relative_error(exact):
    return lambda got: np.abs(np.ravel(got)[: exact.size] / exact - 1).max()


@pytest.mark.parametrize(
    ("kind", "count", "query", "goal"),
    [("normal", 100, "pdf", 80), ("unlike", 100, "cdf", 20), ("normal", 3, "pdf", 2)],
)
def test_values(versus, kind, count, query, goal):
    problem, x = Problem(kind, count), X[: 10**6]
    error = relative_error(problem.exact(query, x[:CHECKED]))
    got, _ = versus(
        f"{count} {kind} components, {query} at 1e6 points",
        lambda: getattr(problem.ours(), query)(x),
        {
            "scipy": lambda: getattr(problem.scipy(), query)(x),
            "OpenTURNS": lambda: getattr(problem.openturns(), "compute" + query.upper())(
                x[:, None]
            ),
        },
        goal=goal,
        error=error,
        larger=lambda: getattr(problem.ours(), query)(X),
    )
    assert error(got) < 1e-11


@pytest.mark.parametrize(("kind", "goal"), [("normal", 40)])
def test_quantiles(versus, kind, goal):
    problem, p = Problem(kind, 100), P[: 10**5]

    def error(x):
        return relative_error(p[:CHECKED])(problem.exact("cdf", np.ravel(x)[:CHECKED]))

    got, _ = versus(
        f"100 {kind} components, 1e5 quantiles",
        lambda: problem.ours().ppf(p),
        {
            "scipy": lambda: problem.scipy().icdf(p),
            "OpenTURNS": lambda: problem.openturns().computeQuantile(p),
        },
        goal=goal,
        error=error,
        larger=lambda: problem.ours().ppf(P),
    )
    assert error(got) < 1e-10


def test_draws(versus):
    problem = Problem("normal", 3)
    got, _ = versus(
        "3 normal components, 1e6 draws",
        lambda: problem.ours().rvs(10**6, random_state=0),
        {
            "scipy": lambda: problem.scipy().sample(10**6, rng=0),
            "OpenTURNS": lambda: problem.openturns().getSample(10**6),
        },
        goal=2,
        larger=lambda: problem.ours().rvs(10**7, random_state=0),
    )
    assert stats.kstest(got, lambda x: problem.exact("cdf", x)).pvalue > 1e-3


def test_entropy(versus):
    exact = np.log(1000) + stats.norm.entropy()
    got, _ = versus(
        "the entropy of 1,000 separate normals",
        lambda: ml.mixture(ml.norm(20.0 * np.arange(1000))).entropy(),
        {},
        error=lambda got: abs(got / exact - 1),
    )
    assert abs(got / exact - 1) < 1e-9
