"""What an ordinary research pipeline needs: subsets, many files, frames, models and hand-overs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixloom as ml

PLUGIN = """
    import os
    from pathlib import Path
    import pandas as pd
    import polars as pl
    import mixloom as ml

    class Fitted:
        def __init__(self, slope):
            self.slope, self.seen = slope, {1, 2}

    def echo(value):
        return value

    def sizes(paths: list[Path]) -> list[int]:
        return [len(path.read_text()) for path in paths]

    def size(path: Path) -> int:
        return len(path.read_text())

    def legacy(path: str | os.PathLike) -> str:
        return Path(path).name

    def means(data: pd.DataFrame) -> pd.DataFrame:
        return data.groupby("region").mean()

    def doubled(data: pl.DataFrame) -> pl.DataFrame:
        return data.with_columns(pl.col("y") * 2)

    def export(text: str) -> Path:
        (path := Path("made.tar.gz")).write_text(text)
        return path

    @ml.pickled
    def fit(slope: float) -> Fitted:
        return Fitted(slope)

    def predict(model: Fitted, x: float) -> float:
        return model.slope * x

    def forgot() -> list[Fitted]:
        Path("ran").touch()

    @ml.hookimpl
    def mixloom_steps():
        steps = (echo, sizes, size, legacy, means, doubled, export, fit, predict, forgot)
        return {step.__name__: step for step in steps}
"""
READ = "steps:\n  t: {use: read_table, path: t.csv}\n"
BY_REGION = f"""{READ}
  each:
    use: echo
    matrix: {{region: unique(t.region)}}
    value: mean(t[t.region == region].y)
  all: {{use: collect, y: each}}
"""


@pytest.fixture
def lab(project):
    project.write("mine.py", PLUGIN)
    project.write("t.csv", "region,y,gap\nnorth,1,1\nsouth east,2,NA\nnorth,6,3\n")
    return project


def run(lab, text, *steps, **options):
    lab.write("flow.yaml", text)
    return ml.run("flow.yaml", steps, plugins="mine.py", out="out", **options)


def ran(results):
    return {name for name, status in results.status.items() if status == "ran"}


@pytest.mark.parametrize(
    ("expression", "want"),
    [
        ("t.y[t.region == 'north']", [1, 6]),
        ("t.y[(t.y > 1) & ~(t.region != 'north') | (t.y <= 1)]", [1, 6]),
        ("t.y[1 < t.y < 6]", [2]),
        ("t[[2, 0]].y", [6, 1]),
        ("t[1:].y", [2, 6]),
        ("t[['y']].y[[True, False, True]]", [1, 6]),
        ("t.y[arange(len(t)) != 1]", [1, 6]),
        ("t.gap[t.region == 'north'] + 1", [2, 4]),
        ("where(t.y >= 2, 'big', 'small')", ["small", "big", "big"]),
        ("[sum(t.y > 1), mean(t.y), len(unique(t.region)), mean(gamma(3))]", [2, 3, 2, 3]),
        ("['a', 'b', 'c'][t.y > 1]", ["b", "c"]),
    ],
)
def test_selections(lab, expression, want):
    found = run(lab, f"{READ}  a: {{use: echo, value: {json.dumps(expression)}}}")["a"]
    assert list(found) == want


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("t.y > 1 & t.y < 6", "Put each comparison in brackets"),
        ("(t.y > 1) and (t.y < 6)", "write & for"),
        ("t.y[[True, False]]", "a mask of 2 cannot pick from 3"),
        ("t.y[[0, 1, 1]]", "For a mask, add == 1"),
        ("t.y[[0, 3]]", "no item 3"),
        ("t.y[[0.5]]", "whole number"),
        ("t.gap > 1", "t.csv:3"),
        ("mean(t[t.y > 1].gap)", "t.csv:3"),
        ("t.region == 1", "must be numbers"),
        ("norm() > 1", "ask for sf"),
        ("compound(norm(mean(m)), m=norm())", "drawn at random"),
    ],
)
def test_selections_that_would_mislead_are_refused(lab, expression, cause):
    with pytest.raises(ml.MixloomError, match=cause):
        run(lab, f"{READ}  a: {{use: echo, value: {json.dumps(expression)}}}")


def test_a_matrix_from_a_result(lab):
    lab.write("flow.yaml", BY_REGION)
    plan = lab.call("plan", "--plugin", "mine.py").stdout
    assert "each: its instances are not known yet" in plan
    table = run(lab, BY_REGION)["all"]
    assert table == ml.Table({"region": ["north", "south east"], "y": [3.5, 2.0]})
    assert lab.call("plan", "--plugin", "mine.py").stdout.count("cached") == 3
    assert lab.call("verify", "out", "--plugin", "mine.py").stdout.count("identical") == 3
    assert list(run(lab, BY_REGION, "each[region=north]")) == ["t", "each[region=north]"]
    assert Path("out/all.csv").exists()
    lab.edit("t.csv", "south east", "${west}")
    lab.edit("t.csv", ",2,", ",4,")
    assert ran(run(lab, BY_REGION, jobs=2)) == {"t", "each[region=${west}]", "all"}
    assert not list(Path("out").glob("*south*"))


def test_a_matrix_of_words_and_of_exact_numbers(lab):
    words = BY_REGION.replace("unique(t.region)", "[north, south east]")
    assert list(run(lab, words)["all"].y) == [3.5, 2]
    thirds = BY_REGION.replace("unique(t.region)", "t.y / 3").replace("t.region ==", "t.y / 3 ==")
    assert list(run(lab, thirds)["all"].y) == [1, 2, 6]


def test_a_matrix_that_is_not_known_yet_is_checked_all_the_same(lab):
    lab.write("flow.yaml", BY_REGION.replace("unique(t.region)", "unique(t.regoin)"))
    assert "Did you mean 'region'" in lab.call("check", "--plugin", "mine.py").output


def test_what_waits_for_a_failed_matrix_is_skipped(lab):
    lab.write(
        "flow.yaml",
        BY_REGION.replace("{use: read_table, path: t.csv}", "{use: predict, model: 1 > 0, x: 1}"),
    )
    lab.edit("mine.py", "model: Fitted", "model")
    steps = lab.steps("--plugin", "mine.py", "--report", status=1)
    assert [step["status"] for step in steps.values()] == ["failed", "skipped", "skipped"]


def test_a_new_file_runs_only_its_own_instance(lab):
    flow = """
        steps:
          one:
            use: size
            matrix: {file: glob("in/*.txt")}
            path: ${file}
          two: {use: size, matrix: {file: glob("in/*.txt")}, path: file}
          every: {use: sizes, paths: glob("in/*.txt")}
          some: {use: sizes, paths: [in/a.txt, t.csv]}
          count: {use: echo, value: len(glob("in/*"))}
    """
    lab.write("in/a.txt", "a")
    assert run(lab, flow)["every"] == [1]
    lab.write("in/b.txt", "bb")
    assert "in/b.txt (paths) changed" in lab.call("plan", "--plugin", "mine.py").stdout
    results = run(lab, flow)
    assert ran(results) == {"one[file=in/b.txt]", "every", "count"}
    assert (results["every"], results["two[file=in/b.txt]"], results["count"]) == ([1, 2], 2, 2)


def test_files_that_a_table_names(lab):
    flow = (
        "steps:\n  t: {use: read_table, path: t.csv}\n  a:\n    use: sizes\n    paths: t['file']\n"
    )
    lab.write("t.csv", "file,k\na.txt,1\n")
    for text in ("a", "abc"):
        lab.write("a.txt", text)
        assert run(lab, flow)["a"] == [len(text)]
    assert ran(run(lab, flow)) == set()


def test_a_quoted_path_of_release_0_2(lab):
    flow = """steps: {a: {use: legacy, path: '"t.csv"'}, b: {use: legacy, path: '"new.png"'}}"""
    assert run(lab, flow) == {"a": "t.csv", "b": "new.png"}


def test_frames(lab):
    flow = f"""{READ}
  a:
    use: means
    data: t[["region", "y"]]
  b: {{use: doubled, data: a}}
  c:
    use: echo
    value: b[b.region == "north"].y
"""
    for _ in range(2):
        results = run(lab, flow)
        assert results["a"].y.to_dict() == {"north": 3.5, "south east": 2.0}
        assert isinstance(results["b"], pl.DataFrame)
        assert list(results["c"]) == [7]
    assert Path("out/a.csv").read_text() == "region,y\nnorth,3.5\nsouth east,2.0\n"


def test_a_frame_keeps_its_types_without_a_pickle(tmp_path):
    frame = pd.DataFrame(
        {
            "when": pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
            "kind": pd.Categorical(["b", None, "a"], ["b", "a"], ordered=True),
            "count": pd.array([1, None, 3], "Int64"),
            "small": np.float32([1, np.nan, 3]),
            "text": ["x", None, "z"],
            "bin": pd.cut([1, 2, 3], 2),
        },
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["k", None]),
    )
    other = pl.DataFrame({"list": [[1], None], "when": pl.Series([1, 2]).cast(pl.Date)})
    ml.save([frame, frame["count"], other], tmp_path / "frames.json")
    found = ml.load(tmp_path / "frames.json")
    pd.testing.assert_frame_equal(found[0], frame)
    pd.testing.assert_series_equal(found[1], frame["count"])
    assert found[2].equals(other)


def test_a_file_that_is_handed_over(lab):
    flow = "steps:\n  a: {use: export, text: hello}\n  b: {use: size, path: a}\n"
    assert run(lab, flow)["b"] == 5
    Path("made.tar.gz").unlink()
    Path("out/a.made.tar.gz").unlink()
    results = run(lab, flow)
    assert ran(results) == set()
    assert Path("out/a.made.tar.gz").read_text() == results["a"].read_text() == "hello"
    assert lab.call("plan", "--plugin", "mine.py").stdout.count("cached") == 2
    assert run(lab, flow.replace("hello", "hi"))["b"] == 2


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_a_pickled_model(lab, jobs):
    flow = "steps:\n  a: {use: fit, slope: 3}\n  b: {use: predict, model: a, x: 2}\n"
    assert run(lab, flow, jobs=jobs)["b"] == 6
    results = run(lab, flow.replace("x: 2", "x: 5"), jobs=jobs)
    assert (ran(results), results["b"], results["a"].slope) == ({"b"}, 15, 3)
    with pytest.raises(ml.MixloomError, match="cannot be stored"):
        ml.save(results["a"], "model.json")


def test_a_result_that_cannot_be_stored_is_caught_before_it_is_made(lab):
    with pytest.raises(ml.MixloomError, match=r"flow.yaml:1.*returns a Fitted.*pickled"):
        run(lab, "steps: {a: {use: forgot}}")
    assert not Path("ran").exists()


def test_the_results_of_another_workflow(lab):
    first = f"{READ}  law: {{use: distribution, of: t(3)}}\n".replace("  t:", "  data:")
    run(lab, first + "  ends: {use: evaluate, of: law, support: true, mean: true}\n")
    loads = (
        f"  {name}: {{use: load, path: out/{name}.json}}\n" for name in ("data", "law", "ends")
    )
    lab.write("second.yaml", "steps:\n" + "".join(loads))
    results = ml.run("second.yaml")
    assert results["data"] == ml.read_table("t.csv")
    assert results["law"].var() == 3
    assert list(results["ends"]["support"]) == [-np.inf, np.inf]


def test_requires(lab):
    lab.write("flow.yaml", "requires: [mine.py, direct]\nsteps: {a: {use: echo, value: 1}}")
    result = lab.call("run")
    assert (result.exit_code, "give --plugin mine.py" in result.output) == (2, True)
    assert lab.ran("--plugin", "mine.py") == {"a"}


@pytest.mark.parametrize(
    "line", ["%YAML 1.3\n---", 'a: "\\UFFFFFFFF"', 'a: "\\ud800"', 'a: "\\U00110000"']
)
def test_yaml_that_trips_the_parser(lab, line):
    lab.write("flow.yaml", f"# a note\n{line}\nsteps: {{}}")
    result = lab.call("check")
    assert (result.exit_code, "flow.yaml:2: not valid YAML" in result.output) == (2, True)


@pytest.mark.slow
def test_instances_that_write_one_file_take_turns(lab):
    lab.edit("mine.py", "write_text(text)", "write_text(text)\n    __import__('time').sleep(0.7)")
    flow = "steps:\n  a:\n    use: export\n    matrix: {k: [1, 2]}\n    text: ${k}\n"
    assert [path.read_text() for path in run(lab, flow, jobs=2).values()] == ["1", "2"]


def test_a_matrix_that_comes_out_empty_fails_alone(lab):
    flow = BY_REGION.replace("unique(t.region)", "'unique(t.region[t.y < 3])'")
    run(lab, flow)
    lab.write("t.csv", "region,y\nnorth,5\n")
    with pytest.raises(ml.MixloomError, match="selects nothing"):
        run(lab, flow)
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "mixloom.lock",
        "t.csv",
        "t.json",
    ]
    assert list(ml.read_table("out/t.csv").y) == [5]
