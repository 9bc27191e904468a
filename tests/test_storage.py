import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import mixloom as ml


@pytest.mark.parametrize(
    "model",
    [
        "weibull_min(2, scale=3)",
        "mixture([point(1), mixture(norm([0, 1])), -gamma(2)], weights=[1, 3, 7])",
        "truncate(density(exp(-x**4), x=[-inf, inf]), 0, inf)",
        "compound(poisson(r), r=empirical([1, 2, 2]))",
    ],
)
def test_a_saved_law_answers_the_same(tmp_path, model):
    law = ml.distribution(model)
    ml.save(law, tmp_path / "law.json")
    json.loads((tmp_path / "law.json").read_text(), parse_constant=pytest.fail)
    loaded = ml.load(tmp_path / "law.json")
    assert_array_equal(loaded.cdf([0.5, 1, 2]), law.cdf([0.5, 1, 2]))
    assert_array_equal(loaded.rvs(5, 0), law.rvs(5, 0))


def test_plain_values(tmp_path):
    value = {
        "type": (1, 2.0, -np.inf, 1j, None),
        "array": np.array([[np.nan, 1]]),
        "text": np.array(["é"]),
    }
    ml.save(value, tmp_path / "value.json")
    np.testing.assert_equal(ml.load(tmp_path / "value.json"), value)


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    path = tmp_path / "law.json"
    ml.save(1, path)
    with pytest.raises(ml.MixloomError, match="write it as text"):
        ml.save(ml.compound(lambda m: stats.norm(m), m="norm()"), path)
    assert ml.load(path) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("site,y", "neither JSON nor"),
        ('{"format": "mixloom", "version": 99}', "newer Mixloom"),
        ('{"format": "mixloom", "version": 1, "value": {"type": "os.system"}}', "no loaded plugin"),
        ('{"format": "mixloom", "version": 1, "value": {"type": "atoms"}}', "damaged"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ml.MixloomError, match=message):
        ml.load(tmp_path / "bad.json")


@pytest.mark.parametrize("model", ["mixture(norm([0, 1]))", "expon() + uniform() + laplace()"])
def test_a_queried_law_can_be_sent_to_another_process(model):
    law = ml.distribution(model)
    density = law.pdf(1)
    assert pickle.loads(pickle.dumps(law)).pdf(1) == density
