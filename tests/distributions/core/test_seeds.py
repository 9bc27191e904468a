"""A lock file can be verified only if a seed gives the draws that it gave when it was written."""

import pytest
from tests.comparing import approx

import mixloom as ml


@pytest.mark.parametrize(
    ("model", "first", "last"),
    [
        (
            "mixture(norm([0, 4, 9], [1, 2, 3]), weights=[1, 2, 3])",
            11.999469041256935,
            6.317071983428213,
        ),
        ("mixture(gamma(linspace(1, 9, 30)))", 8.353799434660225, 8.301003238162124),
        ("mixture([norm(), t(3), point(2), poisson(4)])", 2.0, 0.06999756678742473),
        ("compound(norm(scale=sqrt(5/s)), s=chi2(5))", 0.8661562678431369, 3.0366212299005415),
        ("2*expon() - uniform()", 0.7460511887623898, 2.0074073056769084),
    ],
)
def test_a_seed_gives_the_released_draws(model, first, last):
    draws = ml.distribution(model).rvs(70_000, random_state=7)
    assert [draws[0], draws[-1]] == approx([first, last], rel=1e-14)
