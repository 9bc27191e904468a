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


@pytest.mark.parametrize(
    ("model", "first", "last"),
    [
        ("compound(2*norm(m) + 1, m=gamma(2))", 5.947452705592119, 0.8797081595461045),
        ("compound(truncate(norm(m), 0, inf), m=gamma(2))", 0.2539478492236862, 2.1738259703974907),
        (
            "compound(norm(0, s) + expon(scale=s), s=gamma(3))",
            6.849716029444064,
            14.759129399449016,
        ),
        (
            "compound(maximum(m - 1, 0)*gamma(2), m=expon(scale=2))",
            0.5369660725106102,
            1.2633443379184488,
        ),
        ("compound(t(3, m), m=norm(u), u=norm())", 0.46748164808009285, -2.888944041594558),
    ],
)
def test_a_seed_gives_the_released_draws_of_a_whole_model(model, first, last):
    draws = ml.distribution(model).rvs(200, random_state=7)
    assert [draws[0], draws[-1]] == approx([first, last], rel=1e-14)
