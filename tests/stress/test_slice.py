"""A quick slice of the random models, and the seeds that once found a wrong number."""

import pytest
from tests.stress.formulas import formula_trial
from tests.stress.judge import trial
from tests.stress.nested import nested_trial

pytestmark = pytest.mark.slow

ONCE_MISSED = [4116, 4122, 4230, 4279, 4572, 4872, 4909, 6446, 6852, 7186]
ONE_INPUT, TWO_INPUTS = range(0, 60, 3), range(4, 30, 3)
FORMULAS_ONCE_MISSED = [1502, 1695, 1721]
SLOWEST_FORMULAS = [1, 1189]


def exhaustive(seeds):
    return [pytest.param(seed, marks=pytest.mark.exhaustive) for seed in seeds]


@pytest.mark.parametrize("seed", [*ONCE_MISSED, *exhaustive(range(26, 50))])
def test_no_answer_is_wrong_in_silence(seed):
    queries = trial(seed)
    assert len(queries) > 3
    assert [query for query in queries if query.outcome in ("missed", "crashed", "refused")] == []


@pytest.mark.parametrize(
    "seed", [*ONE_INPUT, *TWO_INPUTS, *FORMULAS_ONCE_MISSED, *exhaustive(SLOWEST_FORMULAS)]
)
def test_no_formula_is_wrong_in_silence(seed):
    queries = formula_trial(seed)
    assert queries
    assert [query for query in queries if query.outcome in ("missed", "crashed", "refused")] == []


@pytest.mark.parametrize(
    ("run", "seeds"), [(trial, range(100, 116)), (nested_trial, range(20, 40))]
)
def test_few_answers_need_a_warning(run, seeds):
    outcomes = [query.outcome for seed in seeds for query in run(seed)]
    assert set(outcomes) <= {"ok", "warned"}
    assert outcomes.count("warned") < 0.02 * len(outcomes)


@pytest.mark.parametrize("seed", [90050, 90087])
def test_shortfalls_that_once_stalled(seed):
    assert {query.outcome for query in nested_trial(seed)} == {"ok"}
