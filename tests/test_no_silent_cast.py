"""What is not a plain number never becomes one by a cast, and whatever is saved loads."""

import datetime
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tests.comparing import approx

import mixloom as ml
from mixloom.files import access

TAKERS = {
    "fit_mixture": lambda x: ml.fit_mixture(x, count=1),
    "in a table": lambda x: ml.fit_mixture({"a": x, "b": np.arange(len(x)) ** 2}, count=1),
    "in a list": lambda x: ml.fit_mixture([x[:2], x[2:4], x[1:3], x[3:5]], count=1),
    "empirical": ml.empirical,
    "meta_analysis": lambda x: ml.meta_analysis(x, np.ones(len(x))),
    "npmle": ml.npmle,
    "posterior": lambda x: ml.posterior("norm(m)", m=ml.norm(), observed=x),
    "weights": lambda x: ml.mixture(ml.norm(np.arange(len(x))), x),
    "parameters": lambda x: ml.mixture(ml.norm(x)),
}
DAYS = np.array([1, 4, 2, 8, 5], "m8[D]")
TIMES = [
    DAYS,
    list(DAYS),
    np.array([*DAYS, 1.0], object),
    np.append(DAYS, np.timedelta64("NaT")).astype("m8[ns]"),
    np.datetime64("2020-01-01") + DAYS,
    pd.Series(DAYS),
    pd.Series(pd.date_range("2020", periods=5, tz="Europe/Berlin")),
    pl.Series(DAYS.astype("m8[us]")),
    [datetime.timedelta(days=k) for k in range(5)],
]


@pytest.mark.parametrize("taker", TAKERS)
@given(st.integers(0, 4), st.sampled_from([float, int]))
def test_a_masked_entry_is_missing(taker, row, kind):
    x = np.ma.masked_array([1, 4, 2, 8, 5], np.arange(5) == row, kind)
    with pytest.raises(ml.MixloomError, match="nan"):
        TAKERS[taker](x)


def test_a_query_at_a_masked_point():
    assert ml.norm().cdf(np.ma.masked_equal([0, -999], -999)) == approx([0.5, np.nan], nan_ok=True)


@pytest.mark.parametrize("taker", sorted(TAKERS.keys() - {"in a list", "in a table"}))
@pytest.mark.parametrize("times", TIMES)
def test_times_are_refused_with_the_division_that_converts_them(taker, times):
    with pytest.raises(ml.MixloomError, match=r"/ np\.timedelta64"):
        TAKERS[taker](times)


def test_a_duration_is_not_saved_as_a_count(tmp_path):
    with pytest.raises(ml.MixloomError, match="cannot be stored"):
        ml.save(np.timedelta64(5, "ns"), tmp_path / "x.json")


ZONES = [None, "UTC", "Asia/Kolkata", "dateutil/Europe/London", "dateutil/UTC", "+05:45"]
COLUMNS = [
    pd.arrays.SparseArray([0, 0, 3]),
    pd.arrays.SparseArray([np.nan, 1.5, np.nan]),
    pd.array([1, None, 3], "Int64"),
    pd.to_timedelta([1, None, 3], "h"),
    *(pd.date_range("2021-03-27", periods=3, tz=zone) for zone in ZONES),
]
INDEXES = [
    pd.timedelta_range("1h", periods=3, freq="30min"),
    *(pd.date_range("2021", periods=3, freq=f, tz=zone) for f in ("MS", "B") for zone in ZONES),
]


@given(st.lists(st.sampled_from(COLUMNS), min_size=1, max_size=6), st.sampled_from(INDEXES))
def test_whatever_frame_is_saved_loads(tmp_path_factory, columns, index):
    frame = pd.DataFrame({f"c{k}": column for k, column in enumerate(columns)}, index)
    ml.save(frame, path := tmp_path_factory.getbasetemp() / "frame.json")
    pd.testing.assert_frame_equal(ml.load(path), frame)


@pytest.mark.parametrize("wrong", ["abc", None, [1]])
@pytest.mark.parametrize(
    ("model", "field"),
    [("norm() + expon()", "offset"), ("norm() + expon()", "terms"), ("-expon()", "factor")],
)
def test_an_edited_value_is_refused_as_it_loads(tmp_path, model, field, wrong):
    ml.save(ml.distribution(model), path := tmp_path / "law.json")
    saved = json.loads(path.read_text())
    saved["value"][field] = wrong
    path.write_text(json.dumps(saved))
    with pytest.raises(ml.MixloomError, match=f"law.json: damaged: the {field}"):
        ml.load(path)


@pytest.mark.slow
def test_threads_leave_the_warnings_as_they_were(tmp_path):
    (path := tmp_path / "t.csv").write_text("y\n" + "1.5\n" * 2000)

    def work(k):
        return ml.read_table(path).y.size, ml.distribution(f"genpareto(0.{k})").sf([1, 2]).size

    work(1)
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(work, range(1, 60))) == {(2000, 2)}
    assert warnings.filters == before


@pytest.mark.parametrize("weights", [None, np.full(10_000, 0.1)])
def test_percentiles_need_no_long_double(monkeypatch, weights):
    monkeypatch.setattr(np, "longdouble", np.float64)
    law, k = ml.empirical(np.arange(1, 10_001), weights=weights), np.arange(1, 100)
    assert (law.ppf(k / 100) == 100 * k).all() and (law.isf(k / 100) == 100 * (100 - k)).all()


def test_a_file_that_is_open_on_windows_is_waited_for(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, Path.replace

    def busy(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(access, "_REFUSES_WHILE_OPEN", True)
    monkeypatch.setattr(Path, "replace", busy)
    ml.save(1.5, tmp_path / "x.json")
    assert ml.load(tmp_path / "x.json") == 1.5


def test_the_limit_on_draws_counts_coordinates():
    with pytest.raises(ml.MixloomError, match="of 50 coordinates"):
        ml.multivariate_normal(np.zeros(50), np.eye(50)).rvs(10**7)


def test_scipys_keywords():
    law = ml.poisson(2)
    assert law.pmf(k=1) == approx(np.exp(law.logpmf(k=1))) == 2 * np.exp(-2)
    assert (law.cdf(x=0), law.ppf(q=0.5), law.moment(order=1)) == approx((np.exp(-2), 2, 2))
    assert ml.poisson([1, 2]).pmf(k=0) == approx(np.exp([-1, -2]))
