"""Compressed files, Parquet, formats that are only named, and what `ml.load` reads."""

import bz2
import contextlib
import datetime
import gzip
import io
import lzma
import pickle
import sqlite3
import sys
import tarfile
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import mixloom as ml
from mixloom_plugins.tables import compression

COLUMNS = {"site": ["Müller", "B"], "y": [1.5, 2.0]}
CSV = "site,y\nMüller,1.5\nB,2\n"


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize(
    "content",
    [CSV.encode(), CSV.encode("utf-16"), pd.DataFrame(COLUMNS).to_json().encode()],
    ids=["csv", "utf-16", "json"],
)
def test_compression_is_found_by_content(tmp_path, module, content):
    (path := tmp_path / "t.dat").write_bytes(packed := module.compress(content))
    assert ml.read_table(path) == ml.Table(COLUMNS)
    for damaged in (packed[:-9], packed[:14] + bytes(20) + packed[34:]):
        path.write_bytes(damaged)
        with pytest.raises(ml.MixloomError, match=r"t\.dat cannot be unpacked"):
            ml.read_table(path)


def test_a_compressed_file_is_cached_and_named_like_any_other(project):
    (path := project.folder / "t.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    project.write("flow.yaml", "steps:\n  t: {use: read_table, path: t.csv.gz}")
    assert [bool(project.ran()), bool(project.ran())] == [True, False]
    path.write_bytes(gzip.compress(b"y\n1\nNA\n"))
    assert project.ran()
    assert ml.read_table(path).y.flaw.startswith("t.csv.gz:3:")


def test_a_small_file_cannot_unpack_without_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "_ALWAYS_ALLOWED", 10**6)
    (tmp_path / "once").write_bytes(packed := gzip.compress(b"1\n" * 10**6))
    (tmp_path / "twice").write_bytes(gzip.compress(packed))
    pl.DataFrame({"y": np.ones(10**6)}).write_parquet(tmp_path / "parquet")
    for path in tmp_path.iterdir():
        with pytest.raises(ml.MixloomError, match=r"unpacks to over|compressed twice"):
            ml.read_table(path)


@pytest.fixture(params=["polars", "pyarrow"])
def either_library(request, monkeypatch):
    pytest.importorskip(request.param)

    def read(path, **options):
        with monkeypatch.context() as patch:
            other = "pyarrow.parquet" if request.param == "polars" else "polars"
            patch.setitem(sys.modules, other, None)
            return ml.read_table(path, **options)

    return read


def test_parquet(tmp_path, either_library):
    frame = pl.DataFrame(
        {
            "y": [1.234, None],
            "n": [1, 2],
            "k": [None, 7],
            "zip": ["007", "12"],
            "ok": [True, False],
            "maybe": [None, True],
            "day": [datetime.date(2020, 1, 2), None],
            "price": [Decimal("1.250"), Decimal("2.000")],
        }
    )
    frame.write_parquet(path := tmp_path / "t[1].csv")
    gaps = {"y": [1.234, np.nan], "k": [np.nan, 7], "maybe": [np.nan, 1], "day": ["2020-01-02", ""]}
    table = either_library(path)
    assert table == ml.Table(frame.to_dict(as_series=False) | gaps | {"price": [1.25, 2]})
    assert table.ok.dtype == bool and "row 2 of the column 'y'" in table.y.flaw
    with pytest.warns(UserWarning, match="dropped 1 of 2"):
        assert either_library(path, drop_missing="y", text="n").n.tolist() == ["1"]
    pl.DataFrame({"id": [12345678901234567]}).write_parquet(path)
    with pytest.warns(UserWarning, match="12345678901234567 was read as"):
        either_library(path)


def test_parquet_that_cannot_be_read(tmp_path, either_library, monkeypatch):
    pl.DataFrame(COLUMNS).clear().write_parquet(path := tmp_path / "t.parquet")
    with pytest.raises(ml.MixloomError, match="no rows"):
        either_library(path)
    pl.DataFrame(COLUMNS).write_parquet(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ml.MixloomError, match="Parquet file that cannot be read"):
        either_library(path)
    for name in ("polars", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ml.MixloomError, match="install polars or pyarrow"):
        ml.read_table(path)


def write_database(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("create table t (y)")


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", CSV)


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))


def write_npz(path):
    with path.open("wb") as file:
        np.savez(file, y=[1.0])


@pytest.mark.parametrize(
    ("named", "content"),
    [
        ("SQLite", write_database),
        ("a zip archive", write_zip),
        ("tar archive", write_tar),
        ("npz", write_npz),
        ("Feather", pl.DataFrame(COLUMNS).write_ipc),
        ("Stata", lambda path: pd.DataFrame(COLUMNS).to_stata(path)),
        ("Stata", lambda path: pd.DataFrame(COLUMNS).to_stata(path, version=118)),
        ("MATLAB", lambda path: savemat(str(path), {"y": [1.0]}, appendmat=False)),
        ("pickle", pickle.dumps(COLUMNS)),
        ("rds", gzip.compress(b"X\n\0\0\0\3\0\4\4\1\0\3\5\0")),
        ("RData", lzma.compress(b"RDX3\nX\n\0\0\0\3")),
        ("HDF5", b"\x89HDF\r\n\x1a\n\0\0"),
        ("PDF", b"%PDF-1.4\n1 0 obj\n"),
        ("PNG", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"),
        ("binary data", np.random.default_rng(0).bytes(500)),
        ("binary data", np.linspace(0, 1, 50).tobytes()),
        ("binary data", np.arange(50).tobytes()),
        ("binary data", np.arange(500, dtype="i2").tobytes()),
        ("binary data", bytes(100)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_other_formats_are_named(tmp_path, named, content):
    path = tmp_path / "t.csv"
    path.write_bytes(content) if isinstance(content, bytes) else content(path)
    with pytest.raises(ml.MixloomError, match=rf"t\.csv is .*{named}"):
        ml.read_table(path)


@pytest.mark.parametrize("name", ["PAR1", "BM", "BZh9", "GIF", "CDF", "X", "PK", "\u6e29\u5ea6"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
def test_text_is_not_taken_for_another_format(tmp_path, name, encoding):
    (tmp_path / "t.csv").write_text(f"{name}\n1.5\n", encoding)
    assert ml.read_table(tmp_path / "t.csv") == ml.Table({name: [1.5]})


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


WHOLE = npy(np.arange(9.0))
DAMAGED = [b"", WHOLE[:7], WHOLE[:40], WHOLE[:-8], WHOLE.replace(b"}", b" "), npy([{}])]


@pytest.mark.parametrize("content", DAMAGED, ids=range(len(DAMAGED)))
@pytest.mark.parametrize("read", [ml.read_table, ml.load])
def test_a_damaged_array(tmp_path, content, read):
    (tmp_path / "a.npy").write_bytes(content)
    with pytest.raises(ml.MixloomError, match=r"a\.npy"):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("shape", [(0,), (0, 3), (3, 0)])
def test_an_array_without_items_is_no_table(tmp_path, shape):
    np.save(tmp_path / "a.npy", np.zeros(shape))
    assert ml.load(tmp_path / "a.npy").shape == shape
    with pytest.raises(ml.MixloomError, match="is empty"):
        ml.read_table(tmp_path / "a.npy")


def test_load_reads_every_result_of_a_workflow(project):
    project.write("t.csv", CSV)
    project.write(
        "flow.yaml",
        """
        steps:
          t: {use: read_table, path: t.csv}
          v: {use: evaluate, of: "uniform(0, 4)", logpdf: [5], mean: true}
        """,
    )
    project.steps()
    assert ml.load(project.folder / "results/flow/t.json") == ml.Table(COLUMNS)
    answers = ml.load(str(project.folder / "results/flow/v.json"))
    assert (answers["mean"], answers["logpdf"].tolist()) == (2, [-np.inf])
    np.save(project.folder / "a.npy", np.eye(2))
    assert_array_equal(ml.load(project.write("a.json", '{"file": "a.npy"}')), np.eye(2))
    with pytest.raises(ml.MixloomError, match="use read_table"):
        ml.load(project.folder / "t.csv")


def test_parquet_keeps_its_text_and_an_index_that_is_only_noted(tmp_path):
    note = '{"index_columns": [{"kind": "range", "name": "year", "start": 2001, "stop": 2003, '
    frame = pl.DataFrame({"said": ["true", "false"], "code": ["NA", "NA"]})
    frame.write_parquet(path := tmp_path / "t.parquet", metadata={"pandas": note + '"step": 1}]}'})
    want = {"year": [2001, 2002], "said": ["true", "false"], "code": ["NA", "NA"]}
    assert {name: x.tolist() for name, x in ml.read_table(path).items()} == want


def test_a_first_row_with_a_truth_is_data(tmp_path):
    (path := tmp_path / "t.csv").write_text('"a",TRUE\n"b",FALSE\n"c",TRUE\n')
    with pytest.warns(UserWarning, match="read as data"):
        assert ml.read_table(path).column2.tolist() == [True, False, True]


def test_a_web_page_is_named(tmp_path):
    (path := tmp_path / "t.csv").write_text("<!DOCTYPE html>\n<html><p>Not found</p></html>")
    with pytest.raises(ml.MixloomError, match="an HTML page"):
        ml.read_table(path)
