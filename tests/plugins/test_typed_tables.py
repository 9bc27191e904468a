"""Files whose cells have types, and text that used to be misread in silence."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from tests.comparing import approx

import mixloom as ml


@pytest.fixture
def workbook(tmp_path):
    def write(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_typed_number_never_passes_through_text(workbook, decimal):
    path = workbook(["y"], [1.234], [2.125], ["1,5"], [1e-300], [0.1 + 0.7])
    found = ml.read_table(path, decimal=decimal).y
    assert found == approx([1.234, 2.125, 1.5, 1e-300, 0.8], rel=1e-15)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "=1/3"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_row_of_errors_or_bare_formulas_is_missing_values(workbook, cell, row):
    rows = [[1, 2], [3, 5]]
    rows.insert(row, [cell, cell])
    path = workbook(["y", "se"], *rows)
    table = ml.read_table(path)
    assert list(np.isnan(table.y)) == [k == row for k in range(3)]
    with pytest.raises(ml.MixloomError, match=f"book.xlsx:{row + 2}: .* missing"):
        ml.meta_analysis(table.y, table.se)
    with pytest.warns(UserWarning, match="dropped 1 of 3"):
        assert list(ml.read_table(path, drop_missing=True).se) == [2, 5]


def test_json_columns_are_paired_by_their_keys(tmp_path):
    path = tmp_path / "t.json"
    path.write_text(json.dumps({"y": {"a": 1, "b": 2, "c": 3}, "se": {"c": 30, "a": 10}}))
    assert_array_equal(ml.read_table(path).se, [10, np.nan, 30])
    path.write_text('{"y": {"a": 1, "a": 2}}')
    with pytest.raises(ml.MixloomError, match="'a' twice"):
        ml.read_table(path)


@pytest.mark.parametrize("orient", ["columns", "records", "split", "table"])
def test_json_as_pandas_writes_it(tmp_path, orient):
    frame = pd.DataFrame({"study": ["A", "B"], "y": [1.234, 2.125]}, [7, 3])
    frame.to_json(tmp_path / "t.json", orient=orient)
    table = ml.read_table(tmp_path / "t.json")
    assert (list(table.study), list(table.y)) == (["A", "B"], [1.234, 2.125])


def test_one_stray_byte_names_its_line(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(
        "name,y\nMüller,1\nGómez,2\n".encode() + b"Ren\xe9,3\n"
    )
    with pytest.raises(ml.MixloomError, match=r"t.csv:4: .*not UTF-8"):
        ml.read_table(path)


def test_brackets_and_full_width_digits(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("note,y\n(1),(0.89)\n(2),\uff11\uff12\uff0e\uff15\n(3),\uff0d\uff13\n", "utf-8")
    with pytest.warns(UserWarning, match=r"t.csv:2: .* negative"):
        table = ml.read_table(path)
    assert (list(table.y), table.note[0]) == ([-0.89, 12.5, -3], "(1)")
