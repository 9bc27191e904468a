"""A lazy frame does what the frame that it stands for would do."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import mixloom as ml

COLUMNS = {"x": np.array([1.0, 2, 3, 4]), "y": np.array([2.5, 3.5, 6.5, 7.5])}
BROKEN = pl.LazyFrame(COLUMNS).select("nothing")


@pytest.fixture(params=["polars", "dask"])
def lazy(request):
    if request.param == "polars":
        return pl.LazyFrame(COLUMNS)
    pytest.importorskip("pyarrow")  # Dask's frames need it
    return pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame(COLUMNS), 2)


def test_as_a_table(lazy, tmp_path):
    assert ml.Table(lazy) == ml.Table(COLUMNS)
    ml.save({"inner": lazy}, tmp_path / "t.json")
    assert ml.Table(ml.load(tmp_path / "t.json")["inner"]) == ml.Table(COLUMNS)
    fit = ml.fit_model(COLUMNS["y"], "norm(a*x, 1)", start={"a": 1}, given=lazy)
    slope = COLUMNS["x"] @ COLUMNS["y"] / 30
    np.testing.assert_allclose(fit.rows(lazy).mean(), slope * COLUMNS["x"], rtol=1e-6)


def test_as_a_column(lazy):
    column = lazy.select("x") if isinstance(lazy, pl.LazyFrame) else lazy.x
    assert_array_equal(ml.uniform(0, 8).cdf(column).ravel(), COLUMNS["x"] / 8)


@pytest.mark.parametrize(
    "use", [ml.Table, ml.fit_mixture, ml.norm().pdf, lambda frame: ml.save(frame, "t.json")]
)
def test_a_query_that_fails(project, use):
    with pytest.raises(ml.MixloomError, match=r"cannot be computed.*nothing"):
        use(BROKEN)


@pytest.mark.parametrize("make", ["pl.LazyFrame(data)", "dd.from_dict(data, 2)"])
def test_from_one_step_to_the_next(project, make):
    if make.startswith("dd"):
        pytest.importorskip("pyarrow")
    project.write(
        "steps.py",
        f"""
        import {"dask.dataframe as dd" if make.startswith("dd") else "numpy"}
        import polars as pl
        import mixloom

        def make():
            data = dict(x=[1.0, 2.0, 4.0])
            return {make}

        def total(of: pl.LazyFrame) -> float:
            return of.sum().collect().item()

        @mixloom.hookimpl
        def mixloom_steps():
            return dict(make=make, total=total)
        """,
    )
    project.write(
        "flow.yaml",
        """
        steps:
          t: {use: make}
          all: {use: total, of: t}
          v: {use: evaluate, of: "uniform(0, 8)", cdf: t.x}
        """,
    )
    project.write(
        "study.yaml",
        "steps:\n  runs: {use: replicate, of: flow.yaml, times: 2, keep: {x: 't.x[2]', all: all}}",
    )
    runs = project.steps("--plugin", "steps.py", file="study.yaml")["runs"]["result"]
    assert (runs["x"], runs["all"]) == ([4, 4], [7, 7])
    steps = project.steps("--plugin", "steps.py")
    assert (steps["t"]["result"], steps["all"]["result"]) == ({"x": [1, 2, 4]}, 7)
    assert steps["v"]["result"]["cdf"] == [0.125, 0.25, 0.5]
