"""Each built-in plugin works with only what it declares, and anyone's can take its place."""

import ast
import re
import shutil
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
import mixloom_plugins
from mixloom import kit, registry
from mixloom.registry import Registry

FOLDER = Path(mixloom_plugins.__file__).parent
POINTS = {
    point.name: point
    for point in entry_points(group="mixloom")
    if point.module.startswith("mixloom_plugins.")
}


@pytest.fixture
def only(monkeypatch):
    def load(*names, files=()):
        monkeypatch.setattr(registry, "entry_points", lambda group: [POINTS[x] for x in names])
        return Registry(files).activated()

    return load


def needs_of(name):
    return Registry().needs[POINTS[name].value]


class Bell(ml.Family):
    """A normal law that comes from no plugin."""

    def logpdf(self, x):
        return stats.norm.logpdf(x)

    def cdf(self, x):
        return stats.norm.cdf(x)

    def ppf(self, p):
        return stats.norm.ppf(p)


bell = Bell()
SAMPLE = stats.norm.ppf((np.arange(200) + 0.5) / 200)


def read_back():
    Path("x.csv").write_text("x\n1\n2\n")
    return ml.read_table("x.csv").x.sum()


def fitted_and_plotted():
    fit = ml.fit_mixture(SAMPLE + 3, count=1)
    ml.plot_fit(fit)
    return fit.mean() + ml.tweedie(1, 1, 1.5).cdf(0)


def contours():
    figure = ml.plot_contours(ml.affine([[1, 0], [1, 1]], [bell(), bell()]))
    return isinstance(figure, ml.Figure)


def compared():
    """With no strategy at all, it says so; the table of an earlier run is still drawn."""
    with pytest.raises(ml.MixloomError, match="no strategy to compare"):
        ml.compare(bell())
    row = {"strategy": "a", "components": 1, "metric": "kl", "bound": 0.1, "measured": 0.01}
    table = ml.Table({name: [value] for name, value in row.items()})
    return isinstance(ml.plot_comparison(table), ml.Figure)


# For each plugin: a job, and its result to within a hundredth.
JOBS = {
    "bayes": (lambda: ml.posterior("poisson(r)", r="expon()", observed=[3]).mean(), 2),
    "collect": (lambda: ml.summarise(ml.Table({"x": [1, 2]}), m="mean(x)").m[0], 1.5),
    "compare": (compared, True),
    "compress": (lambda: ml.compress(bell(1, 2)).std(), 2),
    "direct": (lambda: ml.direct(ml.compound(lambda m: bell(m), m=bell())).var(), 2),
    "families": (
        lambda: ml.affine([[1, 0]], ml.multivariate_t([0, 0], np.eye(2), 5)).sf(1),
        stats.t.sf(1, 5),
    ),
    "fitting": (fitted_and_plotted, 3 + np.exp(-2)),
    "meta_analysis": (lambda: ml.meta_analysis([1, 2, 3], [1, 1, 1], "halfnorm()").mu.mean(), 2),
    "mixings": (lambda: ml.halft(3).sf(1) + ml.invchi(1).sf(1), 0.391 + 0.683),
    "plots": (contours, True),
    "poisson_sum": (lambda: ml.iid_sum(bell(1), ml.poisson(2)).pmf(0), np.exp(-2)),
    "queries": (lambda: ml.evaluate(bell(), sf=1)["sf"], stats.norm.sf(1)),
    "supnorm": (lambda: ml.supnorm("t(5)", 1e-3).pdf(0), stats.t.pdf(0, 5)),
    "tables": (read_back, 3),
    "unmix": (lambda: ml.npmle(SAMPLE).std(), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POINTS)
def test_a_plugin_works_with_only_what_it_declares(project, only, name):
    job, result = JOBS[name]
    with only(name, *needs_of(name)):
        assert job() == approx(result, rel=0.01)


def names_used_in(file):
    """In `look_up("name")`, in `mixloom.name`, and in a model that is written as text."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "mixloom":
            yield from {node.attr} - vars(ml).keys()
        if not (isinstance(node, ast.Call) and node.args):
            continue
        called = ast.unparse(node.func).rpartition(".")[2]
        if called in ("look_up", "Formula", "distribution", "compound"):
            texts = (x.value for x in ast.walk(node.args[0]) if isinstance(x, ast.Constant))
            for text in (each for each in texts if isinstance(each, str)):
                yield from [text] if called == "look_up" else re.findall(r"(\w+)\(", text)


@pytest.mark.slow
@pytest.mark.parametrize("name", POINTS)
def test_each_name_that_a_plugin_uses_is_its_own_or_declared(name):
    everything = Registry()
    owners = {x.name: x.plugin for x in (*everything.laws.values(), *everything.steps.values())}
    allowed = {POINTS[each].value for each in (name, *needs_of(name))}
    used = {each for file in (FOLDER / name).rglob("*.py") for each in names_used_in(file)}
    assert {
        each: owners[each] for each in used & owners.keys() if owners[each] not in allowed
    } == {}


def test_an_absent_plugin_is_named(only):
    with only("families", "mixings"), pytest.raises(ml.MixloomError, match="plugin poisson_sum"):
        ml.distribution("expon() + uniform() + logistic()").sf(1)
    with only("mixings"), pytest.raises(ml.MixloomError, match=r"families .* needed by mixings"):
        ml.halft(3).sf(1)


NEEDY = """
import mixloom

def scale(df: float) -> float:
    return mixloom.invchi(df).median()

@mixloom.hookimpl
def mixloom_steps():
    return {"scale": scale}

@mixloom.hookimpl
def mixloom_needs():
    return NEEDS
"""


def test_anyone_can_declare_a_need(project, only):
    file = project.write("mine.py", NEEDY.replace("NEEDS", '["families", "mixings"]'))
    with only("families", "mixings", files=[file]):
        assert ml.scale(1) == approx(1 / stats.norm.isf(0.25))
    with only("families", files=[file]):
        assert not hasattr(ml, "invchi")
        with pytest.raises(ml.MixloomError, match=r"mixings is not loaded, .* families, mine\.py"):
            ml.scale(1)
    with pytest.raises(ml.MixloomError, match="must return a list of plugins' names"):
        Registry([project.write("bad.py", NEEDY.replace("NEEDS", '"mixings"'))])


def test_a_copy_of_collect_runs_studies(project, only):
    project.write(
        "mine.py",
        """
        import mixloom

        @mixloom.hookimpl
        def mixloom_steps():
            return {"replicate": mixloom.kit.replicate}
        """,
    )
    project.write("one.yaml", "steps: {x: {use: sample, of: 'bernoulli(1)', size: 2}}")
    project.write(
        "flow.yaml", "steps: {a: {use: replicate, of: one.yaml, times: 3, keep: {s: sum(x)}}}"
    )
    with only("families", "queries"):
        assert list(ml.run("flow.yaml", plugins=["mine.py"])["a"].s) == [2, 2, 2]


SUMS = [
    "expon() + uniform() + logistic()",
    "mixture([expon() + uniform() + laplace(), norm()])",
    "exp(truncate(expon() + uniform() + laplace(), 0, 3))",
    "compound(norm(m), m=expon() + uniform() + uniform())",
    "iid_sum(gamma(2) + uniform(), poisson(2))",
    "iid_sum(poisson(1) - binom(2, 0.3), 5)",
]
WITH_THE_COPY = """
import pickle, sys
from importlib.metadata import EntryPoint, entry_points
import mixloom as ml
from mixloom import registry

points = [x for x in entry_points(group="mixloom") if x.name != "poisson_sum"]
registry.entry_points = lambda group: [*points, EntryPoint("acme", "acme", "mixloom")]
for text in sys.argv[1:]:
    print(ml.distribution(text).sf(2))
print(ml.affine([[1, 1, 0], [0, 1, 1]], ["norm()", "logistic()", "norm()"]).pdf([1, 2]))
summed = ml.poisson_sum(sys.argv[1])
summed.sf(30)
print(pickle.loads(pickle.dumps(summed)).sf(2))
assert "mixloom_plugins.poisson_sum" not in sys.modules
"""


@pytest.mark.slow
def test_a_copy_of_poisson_sum_evaluates_sums(project):
    shutil.copytree(FOLDER / "poisson_sum", "acme", ignore=shutil.ignore_patterns("__pycache__"))
    for file in Path("acme").rglob("*.py"):
        text = file.read_text("utf-8")
        file.write_text(text.replace("mixloom_plugins.poisson_sum", "acme"), "utf-8")
    command = [sys.executable, "-W", "error", "-c", WITH_THE_COPY, *SUMS]
    ran = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ran.returncode == 0, ran.stderr
    tails = [ml.distribution(text).sf(2) for text in SUMS]
    vector = ml.affine([[1, 1, 0], [0, 1, 1]], ["norm()", "logistic()", "norm()"]).pdf([1, 2])
    assert list(map(float, ran.stdout.split())) == approx([*tails, vector, tails[0]], rel=1e-12)


OTHER_SUMS = """
import mixloom
from mixloom import kit

@kit.evaluates_sums
def as_gamma(of):
    if not all(repr(term) == "expon()" for term in of.terms):
        raise kit.ModelError("as_gamma takes exponentials.")
    return mixloom.gamma(sum(of.counts))

@kit.evaluates_sums
def as_normal(of):
    normal = mixloom.norm(of.mean(), of.std())
    return kit.Approximation([normal], [1], [0], mixloom.Guarantee("kolmogorov", 0.05))

@mixloom.hookimpl
def mixloom_strategies():
    return {"as_gamma": as_gamma, "as_normal": as_normal}
"""


def test_a_rough_strategy_for_sums_never_passes_for_exact(project, only):
    file = project.write("sums.py", OTHER_SUMS)
    with only("families", files=[file]):
        assert ml.distribution("expon() + expon() + expon()").sf(2) == approx(stats.gamma.sf(2, 3))
        rough = ml.distribution("uniform() + uniform() + uniform()")
        for query in (rough.cdf, rough.ppf, ml.mixture([rough, "norm()"]).cdf):
            with pytest.warns(ml.AccuracyWarning):
                query(0.9)
    with only("families", "poisson_sum", files=[file]):
        assert ml.distribution("uniform() + uniform() + uniform()").cdf(1) == approx(
            1 / 6, rel=1e-9
        )


def test_a_tolerance_must_be_an_argument():
    with pytest.raises(ml.MixloomError, match="Did you mean 'width'"):
        kit.tolerance_is("widht")(lambda of, width: of)
