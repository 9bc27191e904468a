import json

import jsonschema
import pytest
from ruamel.yaml import YAML

FLOW = """
    params: {n: 3}
    steps:
      data: {use: read_table, path: a.csv}
      tail: {use: evaluate, of: norm(), sf: data.x}
      draws: {use: sample, of: "norm(data.x[0])", size: n}
      fixed: {use: sample, of: norm(), size: 2}
"""


@pytest.mark.parametrize(
    ("value", "verdict", "status"),
    [("1", "identical", 0), ("1.0000000000001", "within tolerance", 0), ("1.001", "different", 1)],
)
def test_verify(project, value, verdict, status):
    project.write("flow.yaml", FLOW)
    project.write("a.csv", "x\n1\n")
    project.steps("--set", "n=5000")
    lock = json.loads((project.folder / "results/flow/mixloom.lock").read_text())
    assert (lock["version"], lock["set"]) == (1, {"n": "5000"})
    assert isinstance(lock["steps"]["draws"]["arguments"]["seed"], int)
    project.write("a.csv", f"x\n{value}\n")
    for file in ("flow.yaml", "results/flow/mixloom.lock"):
        result = project.call("verify", file, "--json")
        found = {name: step["status"] for name, step in json.loads(result.stdout)["steps"].items()}
        assert found == {"data": verdict, "tail": verdict, "draws": verdict, "fixed": "identical"}
        assert result.exit_code == status


def test_a_failure_removes_the_last_result(project):
    project.write(
        "flow.yaml", "params: {d: 0.1}\nsteps:\n  q: {use: direct, of: norm() + t(3), delta: d}\n"
    )
    project.steps()
    project.steps("--set", "d=1e-15", status=1)
    assert [path.name for path in (project.folder / "results/flow").iterdir()] == ["mixloom.lock"]


def test_the_schema_takes_the_shipped_workflows_and_refuses_mistakes(project, root):
    validator = jsonschema.Draft7Validator(json.loads(project.call("schema").stdout))
    validator.check_schema(validator.schema)
    for path in (root / "workflows").glob("*.yaml"):
        validator.validate(YAML(typ="safe").load(path))
    for step in (
        {"use": "drect"},
        {"use": "direct"},
        {"use": "direct", "of": "m", "delta": -1},
        {"use": "direct", "of": "m", "detla": 1},
    ):
        assert not validator.is_valid({"steps": {"a": step}})


def test_graph(project):
    project.write("flow.yaml", FLOW)
    project.write("a.csv", "x\n1\n")
    edges = [line.split() for line in project.call("graph").stdout.splitlines() if "-->" in line]
    assert edges == [["n0", "-->", "n1"], ["n0", "-->", "n2"]]
