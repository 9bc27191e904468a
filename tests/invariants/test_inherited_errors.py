"""Whatever is built on a rough law states an error that covers the harm, and warns.

The rough law here is off by just what it states. Each construct is built on it and on the exact
law, and the difference between the two is the true error.
"""

import re
import warnings

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Estimate, Outline, Route

ERROR = 1e-6
SLACK = 1.01  # for terms of second order, and for the error of the exact twin
MOST_GROWTH = 1000  # a stated error of infinity would cover anything


class Rough(ml.Distribution):
    """A law whose logarithms are too low by ERROR * cos(frequency * x).

    The same error everywhere is the worst case for a sum or a product. It would cancel in a ratio.
    """

    def __init__(self, text, frequency=0.0):
        self.exact, self.frequency = ml.distribution(text), frequency
        self.has_atoms, self.has_density = self.exact.has_atoms, self.exact.has_density

    def find_outline(self):
        return self.exact.outline

    def routes_for(self, query):
        def run(x):
            logs = getattr(self.exact, f"log{query.kind}")(x)
            return Estimate(logs - ERROR * np.cos(self.frequency * x), np.full(x.size, ERROR))

        yield Route("rough", run)


LIGHT, HEAVY, POSITIVE, COUNT = "logistic(0.2)", "t(3)", "gamma(3)", "binom(6, 0.4)"
EITHER = [("pdf", 0.7), ("sf", 0.7)]
MASSES = [("pmf", 2), ("sf", 2)]
AVERAGES = [("mean",), ("var",), ("cf", 0.7)]

# The rough part, what is built on it, and the queries.
CONSTRUCTS = {
    "a density": (
        Rough(POSITIVE),
        lambda x: x,
        [*AVERAGES, ("ppf", 0.1), ("isf", 0.1), ("expected_shortfall", 0.9), ("entropy",)],
    ),
    "masses": (Rough(COUNT), lambda x: x, AVERAGES),
    "reflection": (Rough(LIGHT), lambda x: 1 - 2 * x, [*EITHER, ("isf", 0.1), ("var",)]),
    "mixture": (Rough(LIGHT), lambda x: ml.mixture([x, x + 1, "norm(9)"]), [*EITHER, ("ppf", 0.1)]),
    "large mixture": (
        Rough(LIGHT),
        lambda x: ml.mixture([ml.mixture(x + np.linspace(0, 1, 40)), x]),
        EITHER,
    ),
    "narrow truncation": (Rough(LIGHT, 10 * np.pi), lambda x: ml.truncate(x, 0.6, 0.9), EITHER),
    "monotone function": (Rough(LIGHT), np.exp, EITHER),
    "square": (Rough(LIGHT), lambda x: x**2, [*EITHER, ("cdf", 0.7)]),
    "clip": (Rough(LIGHT), lambda x: ml.clip(x, 0.7, 2), [("pmf", 0.7), ("pdf", 1)]),
    "floor": (Rough(LIGHT, np.pi), np.floor, MASSES),
    "maximum": (Rough(LIGHT), lambda x: np.maximum(x, ml.norm()), [*EITHER, ("cdf", 0.7)]),
    "order statistic": (
        Rough(LIGHT),
        lambda x: ml.order_statistic(x, 9, 10),
        [*EITHER, ("cdf", -1)],
    ),
    "product": (Rough(POSITIVE), lambda x: x * ml.lognorm(0.3), EITHER),
    "sum": (Rough(LIGHT), lambda x: x + ml.norm(), [*EITHER, ("cdf", 0.7)]),
    "sum with a count": (Rough(COUNT), lambda x: x + ml.norm(), EITHER),
    "heavy copies": (Rough(HEAVY), lambda x: ml.iid_sum(x, 5), [("pdf", 0.7)]),
    "heavy counts": (Rough("zipf(3)"), lambda x: ml.iid_sum(x, 3), [("pmf", 9)]),
    "mixing law": (Rough(LIGHT), lambda x: ml.compound("norm(m)", m=x), [*EITHER, ("var",)]),
    "discrete mixing law": (Rough(COUNT), lambda x: ml.compound("norm(m)", m=x), EITHER),
    "tails from masses": (
        Rough(POSITIVE),
        lambda x: ml.compound("betabinom(9, a, 2)", a=x),
        [("cdf", 2)],
    ),
    "conditional": (Rough(LIGHT), lambda x: ml.compound(lambda m: x + m, m="norm()"), EITHER),
    "table": (Rough(POSITIVE), lambda x: ml.kit.fast_version(x * ml.lognorm(0.3)), EITHER),
    "many points": (
        Rough(LIGHT),
        lambda x: ml.compound("norm(m)", m=x),
        [("pdf", np.linspace(-3, 3, 3000))],
    ),
    "curve": (Rough(POSITIVE), lambda x: ml.propagate("x/(1 + x) + x", x=x), EITHER),
    "formula": (Rough(POSITIVE), lambda x: ml.propagate("x/(x + y)", x=x, y="gamma(2)"), EITHER),
    "vector": (
        Rough(LIGHT),
        lambda x: ml.affine([[1, 0, 1], [0, 1, 2]], [x, "norm()", "norm()"]),
        [("pdf", [0.5, 1])],
    ),
    "prior": (Rough(LIGHT, 1), lambda x: ml.posterior("norm(m)", m=x, observed=0.3), EITHER),
    "likelihood": (
        Rough(LIGHT, 1),
        lambda x: ml.posterior(lambda m: x + m, m="norm()", observed=0.3),
        [("pdf", 0.7)],
    ),
}


def built(build, part):
    """Some constructs ask their part for a probability at once, and warn of that."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ml.AccuracyWarning)
        return build(part)


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_the_stated_error_covers_the_true_one(name):
    part, build, queries = CONSTRUCTS[name]
    law, exact = built(build, part), build(part.exact)
    for method, *at in queries:
        with pytest.warns(ml.AccuracyWarning) as caught:
            value = getattr(law, method)(*at)
        assert len(caught) == 1, method
        true, stated = abs(value / getattr(exact, method)(*at) - 1), law.explain(method, *at).error
        assert np.all(true <= SLACK * stated), method
        assert stated.max() < MOST_GROWTH * ERROR, method


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x + np.array([0.0, 1.0]),
        lambda x: x + ml.norm([0, 1]),
        lambda x: np.maximum(x, ml.norm([0, 1])),
        lambda x: ml.order_statistic(x + np.array([0.0, 1.0]), 1, 2),
    ],
    ids=["shift", "sum", "maximum", "one at a time"],
)
def test_the_warning_of_a_list_covers_the_true_error(build):
    laws, exact = built(build, Rough(LIGHT)), build(ml.distribution(LIGHT))
    with pytest.warns(ml.AccuracyWarning) as caught:
        true = np.abs(laws.pdf(0.7) / exact.pdf(0.7) - 1).max()
    (warning,) = caught
    stated = float(re.search(r"relative error of ([\d.e-]+\d)", str(warning.message))[1])
    assert true <= 1.05 * stated < MOST_GROWTH * ERROR  # the message has two digits


def test_an_error_is_kept_past_underflow():
    law, exact = (ml.mixture([x, "norm()"]) for x in (Rough(LIGHT), LIGHT))
    found = law.explain("logpdf", -2000)
    assert abs(found.value[0] - exact.logpdf(-2000)) <= SLACK * found.error[0]


@pytest.mark.parametrize("errors", [(1e-7, 1e-3, 1e-5), (1e-3, 1e-7, 1e-5), (1e-3, 1e-5, 1e-7)])
def test_the_best_of_several_rough_routes_stands(errors):
    class Several(ml.Distribution):
        def find_outline(self):
            return Outline(-np.inf, np.inf, 0.0, 1.0)

        def routes_for(self, query):
            exact = getattr(stats.norm, f"log{query.kind}")
            for e in errors:
                yield Route(f"{e}", lambda x, e=e: Estimate(exact(x) - e, np.full(x.size, e)))

    with pytest.warns(ml.AccuracyWarning, match="1.0e-07"):
        assert Several().sf(1) == approx(stats.norm.sf(1), rel=SLACK * min(errors))
