"""Reading a million rows."""

import numpy as np
import pandas as pd
import pytest

import mixloom as ml

ROWS = 10**6


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, ROWS)).round(6)
    return pd.DataFrame({"x": x, "y": y, "count": random.poisson(20, ROWS)})


def test_a_clean_file(versus, frame, tmp_path):
    frame.to_csv(path := tmp_path / "clean.csv", index=False)
    ours, theirs = versus(
        "a clean CSV of 1e6 rows",
        lambda: ml.read_table(path).y,
        {"`np.loadtxt`": lambda: np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]},
        goal=0.8,
    )
    assert np.array_equal(ours, theirs)


def test_text_and_gaps(versus, frame, tmp_path):
    frame["arm"] = np.where(frame.x > 0, "treated", "control")
    frame.loc[::97, "y"] = np.nan
    frame.to_csv(path := tmp_path / "mixed.csv", index=False)
    ours, _ = versus(
        "a CSV of 1e6 rows with text and gaps",
        lambda: ml.read_table(path).y,
        {"pandas": lambda: pd.read_csv(path).y},
    )
    assert np.array_equal(ours, frame.y, equal_nan=True)
