"""No row or cell is dropped, retyped or made a header without a word."""

import json
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixloom as ml

MISREAD = Path(__file__).parent / "misread"


def read(path, **options):
    """The columns as lists, and all that was said: the warnings, or the refusal."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = ml.read_table(path, **options)
        except ml.MixloomError as error:
            return None, str(error)
    said = [str(each.message) for each in caught]
    said += [getattr(column, "flaw", "") or "" for column in table.values()]
    return {name: column.tolist() for name, column in table.items()}, " ".join(said).strip()


class Typist:
    """A random table, and the lines in which someone might save it."""

    def __init__(self, seed):
        draw = self.draw = random.Random(seed)
        self.delimiter, self.mark = draw.choice([",.", ";,", ";.", "\t.", "\t,", "|."])
        self.space = " " * (draw.random() < 0.3 and self.delimiter != "\t")
        self.quoted, count = draw.random() < 0.3, draw.choice([4, 7, 12, 530])
        words = ["north", "south", "Smith 2001", "St Mary's", "B-7"]
        self.columns = {"site": [draw.choice(words) for _ in range(count)]}
        for name in ["y", "se", "dose"][: draw.randint(1, 3)]:
            self.columns[name] = [round(draw.uniform(0.1, 90), 2) + 0.005 for _ in range(count)]
            self.columns[name] = [float(f"{value:.4f}") for value in self.columns[name]]
        self.title = draw.choice([[], [], ["Results of the second trial", ""], ["Table 3"]])
        self.note = draw.choice([[], [], ["", "All doses are in mg"], ["Source: own data"]])
        self.rows = [self.cells(row) for row in zip(*self.columns.values(), strict=True)]

    def cells(self, row):
        label, *values = row
        return [f'"{label}"' if self.quoted else label, *(self.spelt(value) for value in values)]

    def spelt(self, value):
        return f"{value:.4f}".replace(".", self.mark)

    def line_of(self, row):
        return len(self.title) + 2 + row

    def saved(self, folder):
        rows = ((self.delimiter + self.space).join(row) for row in [list(self.columns), *self.rows])
        (folder / "t.csv").write_text("\n".join([*self.title, *rows, *self.note]) + "\n")
        return folder / "t.csv"

    def sums(self, rows):
        return [self.spelt(sum(self.columns[name][rows])) for name in list(self.columns)[1:]]

    # Each slip changes the rows, and gives the one that must be named.

    def open_quote(self, row):
        self.rows[row][0] = '"Jones'
        for later in self.rows[row + 1 :]:
            later[0] = later[0].strip('"')
        return row

    def ditto_marks(self, row):
        self.rows[row - 1][0] = self.rows[row][0] = '"'
        return row - 1

    def below_a_limit(self, row):
        self.rows[0][1:] = [f"<0{self.mark}5"] * (len(self.columns) - 1)
        return 0

    def last_row_empty(self, row):
        self.rows[-1] = ["Fourth trial of 2001", *[""] * (len(self.columns) - 1)]
        return len(self.rows) - 1

    def other_mark(self, row):
        self.rows[row][1] = "1.250" if self.mark == "," else '"1,250"'
        return row

    def subtotal(self, row):
        label = self.draw.choice(["Subtotal", "North total", ""])
        self.rows.insert(row + 1, [label, *self.sums(slice(row + 1))])
        return row + 1

    def total_on_top(self, row):
        self.rows.insert(0, [self.draw.choice(["Total", "All", "World"]), *self.sums(slice(None))])
        return 0

    def sum_below(self, row):
        self.rows.append(["", *self.sums(slice(None))])
        return len(self.rows) - 1

    def padded_label(self, row):
        self.rows[row][1] = self.draw.choice(["007", "12345678901234567"])
        return row

    def merged_labels(self, row):
        self.rows[0][1], self.rows[row][1] = (f"2{self.mark}{end}" for end in ("1", "10"))
        return row


SLIPS = "open_quote ditto_marks below_a_limit last_row_empty other_mark subtotal total_on_top"
SLIPS += " sum_below padded_label merged_labels"


@settings(max_examples=80)
@given(seed=st.integers(0, 10**6))
def test_a_clean_file_is_read_in_silence(tmp_path_factory, seed):
    typist = Typist(seed)
    assert read(typist.saved(tmp_path_factory.getbasetemp())) == (typist.columns, "")


@pytest.mark.parametrize("slip", SLIPS.split())
@given(seed=st.integers(0, 10**6))
def test_a_slip_is_named_by_its_line(tmp_path_factory, slip, seed):
    typist = Typist(seed)
    row = getattr(typist, slip)(typist.draw.choice([2, len(typist.rows) - 2]))
    _, said = read(typist.saved(tmp_path_factory.getbasetemp()))
    assert str(typist.line_of(row)) in re.findall(r"t\.csv:(\d+)", said)


@pytest.mark.parametrize(
    ("name", "column", "values", "said"),
    [
        ("first-row-as-header", "sample", ["S1", "S2", "S3", "S4"], ":2: .*'<0.5' is not a number"),
        ("labels-as-numbers", "y", [1, 5, 9, 2], r":4: 004 was read as 4.*text: \[site\]"),
        ("last-row-dropped", "y", [1, 2, 6], ":5: this was taken for a note"),
        ("open-quote", None, None, ":3: a quote opens here"),
        ("pandas-default-header", "1", [2.5, 3.5, 0.2], "^$"),
        ("stray-decimal-mark", "se", [0.1, 0.2, 0.3], ":3: 1.250 was read as 1250"),
        ("subtotal", "events", [1, 2, 6, 2], ":4: left out this row, which is labelled 'Subtotal'"),
    ],
)
def test_files_that_were_misread(name, column, values, said):
    table, found = read(MISREAD / f"{name}.csv")
    assert (table and table[column]) == values
    assert re.search(said, found)


def test_labels_stay_text_on_request():
    table, said = read(MISREAD / "labels-as-numbers.csv", text=["Site"])
    assert (table["site"], said) == (["2.1", "2.10", "004", "04"], "")


@pytest.mark.parametrize(
    ("text", "column", "said"),
    [
        ("y\n4\n9\n2\n15\n", [4, 9, 2, 15], ":5: the last row, which holds the sums"),
        ("y\n004\nA1\n2.10\n", ["004", "A1", "2.10"], "'A1' is not a number"),
        ('y,note\n1,"two\nlines, and more"\n2,b\n', [1, 2], "^$"),
        ("y,se\nmg,mg/l\n1,2\n", None, ":2: this was taken for the header, and line 1"),
        ("0,1\n1.5,2.5\n2.5,0.5\n", None, ":1: .*pandas' default header"),
        (",2019,2020\n1,4.5,5\n2,6,7\n", None, ":1: this could be the header"),
        ('y\n1.5\n""\n2.5\n', None, ":3: in row 2"),
    ],
)
def test_neighbouring_cases(tmp_path, text, column, said):
    (tmp_path / "t.csv").write_text(text)
    table, found = read(tmp_path / "t.csv")
    assert column is None or table["y"] == column
    assert re.search(said, found)


def test_one_set_of_rules_holds_for_a_long_file(tmp_path):
    spellings = ['1.5, "north"', "1.5,north ", ",north", "NA,north", '"1.5","north"', "1_5,north"]
    rows = [spellings[k % 6] for k in range(24_000)]
    (tmp_path / "t.csv").write_text("\n".join(["y,site", *rows, "2,north"]))
    table = ml.read_table(tmp_path / "t.csv", text="site")
    assert set(table.site.tolist()) == {"north"}
    assert (table.y[:-1].reshape(-1, 6) == ["1.5", "1.5", "", "NA", "1.5", "1_5"]).all()


@pytest.mark.parametrize("name", ["t.jsonl", "t.json", "t.txt"])
def test_json_lines(tmp_path, name):
    records = [{"site": "a, b", "y": 1.5}, {"y": 2, "site": "c"}]
    (tmp_path / name).write_text("".join(json.dumps(each) + "\n" for each in records))
    assert read(tmp_path / name) == ({"site": ["a, b", "c"], "y": [1.5, 2]}, "")


def test_long_identifiers_in_typed_files(tmp_path):
    ids = [12345678901234567, 12345678901234568]
    pd.DataFrame({"id": ids}).to_json(tmp_path / "t.json", orient="records")
    np.save(tmp_path / "t.npy", np.array([(k,) for k in ids], [("id", int)]))
    for path in (tmp_path / "t.json", tmp_path / "t.npy"):
        assert "12345678901234567 was read as" in read(path)[1]
        assert read(path, text=["id"]) == ({"id": list(map(str, ids))}, "")


@pytest.mark.parametrize("labels", [["NA", "EU"], ["None", "Low"]])
def test_labels_that_are_spelt_like_missing_values(labels):
    y = [0.1, 0.5, 0.2, 0.7, 0.0, 0.4]
    fit = ml.meta_regression(y, se=[0.1] * 6, covariates={"g": np.array(labels * 3)})
    assert f"g={labels[0]}" in fit.coefficients
