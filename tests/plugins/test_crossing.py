"""Every conditional over every mixing law, by every strategy."""

import itertools

import pytest
from tests import crossing
from tests.crossing import CONDITIONALS, MIXINGS, STRATEGIES

TOLERANCES = {"direct": 0.01, "supnorm": 1e-3, "compress": 1e-3, "npmle": 1e-6, "unmix": 0.11}


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    return crossing.registry(tmp_path_factory.mktemp("crossing"))


def cells():
    """CI has no time for the dearest."""
    for strategy, row, column in itertools.product(STRATEGIES, CONDITIONALS, MIXINGS):
        is_dear = strategy == "compress" and column != "continuous"
        is_dear |= row in ("multivariate normal", "a whole model") and column == "two latents"
        marks = [pytest.mark.slow, *[pytest.mark.exhaustive] * is_dear]
        yield pytest.param(strategy, row, column, marks=marks)


@pytest.mark.parametrize(("strategy", "row", "column"), list(cells()))
@pytest.mark.filterwarnings("ignore:A weight of .* belongs at infinity")  # after 20 of 20
def test_each_cell_keeps_its_bound(registry, strategy, row, column):
    with registry.activated():
        result, error = STRATEGIES[strategy](CONDITIONALS[row], MIXINGS[column])
        assert result.guarantee.allows(error(), rounding=0.0)
    assert result.guarantee.bound <= TOLERANCES[strategy]
