import numpy as np
import pytest
from tests.benchmarks.in_r import InR

import mixloom as ml

JOB = """
L <- outer(x, scales, function(x, s) dnorm(x, 0, s))
mean(log(L %*% mixsqp(L, control = list(verbose = FALSE))$x))
"""


@pytest.mark.parametrize(("df", "widest", "goal"), [(3, 100, 10), (0.5, 1e11, None)])
def test_npmle(versus, df, widest, goal):
    """On a fixed grid of 50 scales."""
    x, scales = ml.sample(f"t({df})", 10**5, 0), np.geomspace(0.05, widest, 50)
    best = ml.npmle(x, scales).log_likelihood
    ours, theirs = versus(
        f"`npmle`: 1e5 values of t({df})",
        lambda: ml.npmle(x, scales).log_likelihood,
        {"mixsqp": InR("mixsqp", JOB, x=x, scales=scales)},
        goal=goal,
        error=lambda got: x.size * abs(best - got),
        larger=lambda: ml.npmle(ml.sample(f"t({df})", 10**6, 0), scales),
    )
    assert ours >= theirs - 1e-6
