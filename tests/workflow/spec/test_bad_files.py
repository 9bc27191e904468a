import pytest

import mixloom as ml

GOOD = "steps:\n  first:\n    use: sample\n    of: norm()\n    size: 3\n"
LAUGHS = "".join(f"  a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(9))
PARAM_LAUGHS = "".join(f"  a{i + 1}: [{', '.join([f'a{i}'] * 9)}, norm()]\n" for i in range(12))


def step(use, **arguments):
    return f"  bad:\n    use: {use}\n" + "".join(f"    {k}: {v}\n" for k, v in arguments.items())


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("    size: 4\n", 6, "duplicate key 'size'; it is on line 5"),
        (step("drect"), 7, "Did you mean 'direct'"),
        (step("direct", of="norm()", detla=1), 9, "Did you mean 'delta'"),
        (step("direct"), 6, "needs of"),
        (step("direct", of="frist"), 8, "Did you mean 'first'"),
        (step("direct", of="norm()", delta=0), 9, "must be greater than 0"),
        (step("direct", of="norm()", delta="true"), 9, "expected a number"),
        (step("distribution", of="norm(0, -1)"), 8, "scale must be positive"),
        (
            step("distribution", of="mixture([empirical(first), gamma(-1)])"),
            8,
            "a must be positive",
        ),
        (step("distribution", of="mixture([norm(), t(3)], weights=[0, 0])"), 8, "all be zero"),
        (step("distribution", of="[norm(0, 1), norm(2, 1)]"), 8, "split this at its commas"),
        ("  bad: {use: distribution, of: norm(0, 1)}\n", 6, "split this at its commas"),
        (
            step("distribution", of="other") + "  other:\n    use: direct\n    of: bad\n",
            6,
            "bad -> other -> bad",
        ),
        (step("read_table", path="dta.csv"), 8, "Did you mean 'data.csv'"),
        (step("read_table", path="${name}.csv"), 8, "unknown param 'name'"),
        (
            step("distribution", of="empirical(table.xx)")
            + "  table: {use: read_table, path: data.csv}\n",
            8,
            "Did you mean 'x'",
        ),
        (
            step("evaluate", of="fit.muu", pdf=0)
            + "  fit: {use: meta_analysis, y: first, se: first}\n",
            8,
            "Did you mean 'mu'",
        ),
        (step("distribution", of="norm(9**9**9**9)"), 8, "too large"),
        (step("distribution", of="__import__('os').getcwd()"), 8, "only a plain name"),
        (step("distribution", of="!!python/object/apply:os.getcwd []"), 8, "tags"),
        (step("distribution", of="[" * 50_000), 8, "nested"),
        ("params:\n  a0: &a0 [1]\n" + LAUGHS, 13, "aliases expand too far"),
        ("params:\n  a: &a [*a]\n", 7, "no finished anchor"),
        (
            step("distribution", of="mixture(a12)") + "params:\n  a0: 1\n" + PARAM_LAUGHS,
            None,
            "at most",
        ),
        (step("distribution", of="norm(a)") + "params:\n  a: b\n  b: a\n", 11, "a -> b -> a"),
        ("  ../x: {use: sample}\n", 6, "cannot be used in expressions"),
        ("\tbad: 1\n", None, "not valid YAML"),
        ("version: 2\n", 6, "reads version 1"),
        ("parms: {}\n", 6, "Did you mean 'params'"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_the_file_is_refused_before_anything_runs(project, text, line, cause):
    project.write("flow.yaml", GOOD + text)
    project.write("data.csv", "x\n1\n")
    for command in ("check", "run"):
        result = project.call(command, "flow.yaml")
        assert result.exit_code == 2
        assert result.stderr.startswith(f"error: flow.yaml:{line or ''}")
        assert cause in result.stderr
        assert len(result.stderr.splitlines()) <= 3


@pytest.mark.slow
def test_a_failed_step_skips_only_what_needs_it(project):
    failing = (
        step("direct", of="norm() + t(3)", delta="1e-15")
        + "  after: {use: sample, of: bad, size: 1}\n"
    )
    project.write("flow.yaml", "steps:\n" + failing + GOOD.removeprefix("steps:\n"))
    statuses = {name: each["status"] for name, each in project.steps(status=1).items()}
    assert statuses == {"bad": "failed", "after": "skipped", "first": "ran"}
    with pytest.raises(ml.MixloomError, match=r"flow.yaml:2: bad: this tolerance needs"):
        ml.run("flow.yaml")
    assert "Traceback" not in project.call("run", "flow.yaml").stderr
    assert "Traceback" in project.call("run", "flow.yaml", "--debug").stderr
