import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

STUDENT = "compound(norm(scale=sqrt(5/s)), s=chi2(5))"


def test_the_summaries_of_a_compound():
    law, q = ml.distribution(STUDENT), stats.t.ppf(0.99, 5)
    assert law.expected_shortfall(0.99) == approx(
        stats.t.pdf(q, 5) / 0.01 * (5 + q * q) / 4, rel=1e-9
    )
    assert law.entropy() == approx(stats.t.entropy(5), rel=1e-9)
    assert_allclose(law.stats("mvsk"), [0, 5 / 3, 0, 6], rtol=1e-8, atol=1e-9)


def test_a_shortfall_takes_its_share_of_an_atom():
    law = ml.empirical([0, 10, 100], weights=[0.9, 0.08, 0.02])
    assert_allclose(law.expected_shortfall([0, 0.95, 0.99]), [2.8, 46, 100])
    assert ml.cauchy().expected_shortfall(0.9) == np.inf


@pytest.mark.parametrize("law", [stats.poisson(3), stats.gamma(2.5)])
@pytest.mark.parametrize("conditional", [False, True])
def test_expect_follows_scipy(law, conditional):
    question = {"func": np.sqrt, "lb": 2, "ub": 4, "conditional": conditional}
    assert ml.distribution(law).expect(**question) == approx(law.expect(**question))


def test_evaluate_and_eval(project):
    found = ml.evaluate("expon()", expected_shortfall=0.9, expect="x**2", stats="sk", entropy=True)
    assert_allclose(np.hstack([*found.values()]), [1 + np.log(10), 2, 2, 6, 1])
    printed = project.call("eval", "expon()", "--expected-shortfall", "0.9", "--json").stdout
    assert json.loads(printed)["expected_shortfall"] == approx(1 + np.log(10))
