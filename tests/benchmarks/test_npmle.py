import numpy as np
from tests.benchmarks.in_r import InR

import mixloom as ml

JOB = """
L <- outer(x, scales, function(x, s) dnorm(x, 0, s))
mean(log(L %*% mixsqp(L, control = list(verbose = FALSE))$x))
"""


def test_npmle(versus):
    x, scales = ml.sample("t(3)", 10**5, 0), np.geomspace(0.05, 100, 50)
    more = ml.sample("t(3)", 10**6, 0)
    ours, theirs = versus(
        "npmle, 1e5 values and 50 scales",
        lambda: ml.npmle(x, scales).log_likelihood,
        {"mixsqp": InR("mixsqp", JOB, x=x, scales=scales)},
        goal=10,
        larger=lambda: ml.npmle(more, scales),
    )
    assert ours >= theirs - 1e-6
