import numpy as np
import openturns as ot
import pytest
from scipy import stats

import mixloom as ml


@pytest.mark.parametrize(
    ("df", "query", "goal"), [(5, "pdf", 10), (5, "cdf", 10), (0.5, "pdf", 1), (0.5, "cdf", 1)]
)
def test_student_t(versus, df, query, goal):
    x = np.random.default_rng(0).uniform(-20, 20, 10**4)

    def ours(at):
        model = ml.distribution(f"compound(norm(scale=sqrt({df}/s)), s=chi2({df}))")
        return getattr(model, query)(at)

    def peer():
        link = ot.SymbolicFunction(["s"], ["0", f"sqrt({df} / s)"])
        model = ot.CompoundDistribution(ot.Normal(), ot.ChiSquare(df), link)
        return getattr(model, "compute" + query.upper())(x[:, None])

    def error(got):
        return np.abs(np.ravel(got) / getattr(stats.t(df), query)(x) - 1).max()

    got, _ = versus(
        f"t({df}) as a compound, {query} at 1e4 points",
        lambda: ours(x),
        {"OpenTURNS": peer},
        goal=goal,
        error=error,
        larger=lambda: ours(np.linspace(-20, 20, 10**5)),
    )
    assert error(got) < 1e-9
