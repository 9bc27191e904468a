"""Changes that leave every value in a workflow file as it was, and yet change a result."""

import json
from pathlib import Path

from tests.comparing import approx

ROUTE = """
    import mixloom

    def constant(law, kind, x):
        return 0 * x + 0.25 if repr(law) == "logistic()" else None

    @mixloom.hookimpl
    def mixloom_routes():
        return {"constant": constant}
"""
NAMES = """
    import mixloom

    def names(**values: float) -> str:
        return " ".join(values)

    @mixloom.hookimpl
    def mixloom_steps():
        return {"names": names}
"""


def test_a_route_that_is_added_edited_and_removed(project):
    def tail(*options):
        return project.steps(*options)["tail"]["result"]["sf"]

    project.write("flow.yaml", "steps:\n  tail: {use: evaluate, of: logistic(), sf: 0}")
    project.write("mine.py", ROUTE)
    assert [tail(), tail("--plugin", "mine.py")] == approx([0.5, 0.25])
    project.edit("mine.py", "0.25", "0.125")
    assert [tail("--plugin", "mine.py"), tail()] == approx([0.125, 0.5])


def test_the_order_of_arguments_that_may_have_any_name(project):
    project.write("mine.py", NAMES)
    for arguments, result in (("a: 1, b: 1", "a b"), ("b: 1, a: 1", "b a")):
        project.write("flow.yaml", f"steps:\n  both: {{use: names, {arguments}}}")
        assert project.steps("--plugin", "mine.py")["both"]["result"] == result


def test_a_record_that_points_to_another_sound_result(project):
    project.write(
        "flow.yaml",
        """
        steps:
          one: {use: evaluate, of: norm(1), mean: true}
          two: {use: evaluate, of: norm(2), mean: true}
        """,
    )
    fresh = project.steps()
    locked = json.loads(next(Path().rglob("mixloom.lock")).read_text())["steps"]
    one, two = (locked[name]["result"].encode() for name in ("one", "two"))
    records = [x for x in Path(".mixloom").rglob("*") if x.is_file() and one in x.read_bytes()]
    assert records
    for path in records:
        path.write_bytes(path.read_bytes().replace(one, two))
    assert project.steps()["one"]["result"] == fresh["one"]["result"]
