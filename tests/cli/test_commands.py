import json
from unittest import mock

import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml


@pytest.mark.slow
@pytest.mark.exhaustive  # CI does the same from a wheel
def test_init_then_run(project):
    assert project.call("init").exit_code == 0
    assert project.call("check").exit_code == 0
    assert project.call("run").exit_code == 0
    summary = ml.read_table("results/meta-analysis/fit.summary.csv")
    assert summary.median[1] == approx(157.9, abs=0.01)


def test_init_overwrites_nothing(project):
    project.write("student-t.yaml", "mine")
    assert project.call("init", "student-t").exit_code == 2
    assert (project.folder / "student-t.yaml").read_text() == "mine"


def test_eval(project):
    assert float(project.call("eval", "-t(3)", "--cdf", "-40").stdout) == approx(stats.t.sf(40, 3))
    answers = project.call("eval", "cauchy()", "--ppf", "[0.5, 1]", "--mean", "--cf", "0", "--json")
    assert json.loads(answers.stdout) == {"ppf": [0, "inf"], "mean": "nan", "cf": [1, 0]}
    assert float(project.call("eval", "2**10").stdout) == 1024
    assert project.call("eval", "norm()", "--ppf", "95").exit_code == 2


def test_help_comes_from_the_signature(project):
    project.write(
        "mine.py",
        '''
        import mixloom

        def triple(value: float = 1.5) -> float:
            """Thrice the value.

            Args:
                value: Any number at all.
            """
            return 3 * value

        @mixloom.hookimpl
        def mixloom_steps():
            return {"triple": triple}
        ''',
    )
    text = project.call("help", "triple", "--plugin", "mine.py").stdout
    assert all(part in text for part in ("Thrice", "1.5", "Any number at all"))
    assert "triple" in project.call("plugins", "--plugin", "mine.py").stdout
    assert "triple" not in project.call("plugins").stdout
    for name in ([], ["gamma"], ["weibull_min"], ["mixture"], ["sqrt"], ["run"]):
        assert project.call("help", *name).exit_code == 0


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("@mixloom.hookimpl\ndef mixloom_step(): pass", "Did you mean 'mixloom_steps'"),
        ("def mixloom_steps(): pass", "needs the decorator"),
        ("@mixloom.hookimpl\ndef mixloom_steps(): return [1]", "must return a mapping"),
        (
            "@mixloom.hookimpl\ndef mixloom_steps(): return {'direct': abs}",
            "mixloom_plugins.direct and mine.py",
        ),
    ],
)
def test_bad_plugins(project, source, message):
    project.write("mine.py", f"import mixloom\n{source}\n")
    result = project.call("plugins", "--plugin", "mine.py")
    assert result.exit_code == 2
    assert message in result.stderr


def test_text_stays_text(project):
    project.write("data.csv", "name,x\n=SUM(A1),1\n[bold]\x1b[2J,2\n")
    project.write("flow.yaml", "steps:\n  data: {use: read_table, path: data.csv}\n")
    shown = project.call("run", "flow.yaml").stdout
    assert "[bold]\\x1b[2J" in shown
    assert ml.read_table("results/flow/data.csv").name[0] == "'=SUM(A1)"


def test_windows_does_not_expand_a_list_as_a_glob(monkeypatch):
    options = {}
    monkeypatch.setattr("mixloom.cli.cli", lambda **given: options.update(given))
    monkeypatch.setattr("mixloom.cli.gc", mock.Mock())
    ml.cli.main()
    assert options["windows_expand_args"] is False
