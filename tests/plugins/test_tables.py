import json
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import mixloom as ml

COLUMNS = {
    "study": ["Müller, A", "B", "C"],
    "mean": [1183.2, -149.0, 0.5],
    "std err": [11.0, 8.1, 1235.9],
}
CLEAN = 'study,mean,std err\n"Müller, A",1183.2,11\nB,-149,8.1\nC,0.5,1235.9\n'
EUROPEAN = "study;mean;std err\nMüller, A;1.183,2;11\nB;\u2212149;8,1\nC;0,5;1\u00a0235,9\n"
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "european": EUROPEAN.encode(),
    "declared": f"sep=;\n{EUROPEAN}".encode(),
    "tabs": EUROPEAN.replace(";", "\t").encode(),
    "thousands": CLEAN.replace("1183.2", '"1,183.2"').encode(),
    "titles and notes": f"Fly counts, 1954\nTable 9,,\n\n{CLEAN}\nSource: Biometrics "
    "10, p. 101\n".encode(),
    "spaces": CLEAN.replace(", A", ",\u00a0A").encode(),
    "empty rows": CLEAN.replace("\nB", "\n,,\n\nB").encode(),
    "headers": CLEAN.replace("mean,std err", " Mean , STD  ERR").encode(),
    "r csv": '"","study","mean","std err"\n"1","Müller, A",1183.2,11\n"2","B",-149,8.1\n'
    '"3","C",0.5,1235.9\n'.encode(),
    "r table": '"study" "mean" "std err"\n"1" "Müller, A" 1183.2 11\n"2" "B" -149 8.1\n"3" "C" '
    "0.5 1235.9\n".encode(),
}


def assert_right(table):
    for name, values in COLUMNS.items():
        assert_array_equal(table[name], values)


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ml.read_table(tmp_path / name, **options)


@pytest.mark.parametrize("variant", VARIANTS)
def test_text_as_people_save_it(tmp_path, variant):
    assert_right(read(tmp_path, VARIANTS[variant]))


def test_a_row_of_totals_is_no_study(tmp_path):
    with pytest.warns(UserWarning, match="'Total'"):
        assert_right(read(tmp_path, CLEAN + "Total,1034.7,1255\n"))


def test_code_pages(tmp_path):
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert_right(read(tmp_path, CLEAN.encode("cp1252")))
    assert read(tmp_path, "name,x\nŁódź,1\n".encode("cp1250"), encoding="cp1250").name[0] == "Łódź"


def test_other_formats(tmp_path):
    frame = pd.DataFrame(COLUMNS)
    for text in (json.dumps(COLUMNS), frame.to_json(orient="records"), frame.to_json()):
        assert_right(read(tmp_path, text, "data.json"))
    book = openpyxl.Workbook()
    for row in [
        ["Fly counts"],
        [],
        [None, *COLUMNS],
        *([None, *row] for row in frame.to_numpy().tolist()),
        [],
        ["A note"],
    ]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert_right(ml.read_table(tmp_path / "data.xlsx"))
    np.save(tmp_path / "data.npy", np.arange(6).reshape(3, 2))
    assert_array_equal(ml.read_table(tmp_path / "data.npy").column2, [1, 3, 5])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("x\n1,5\n2,25\n", "x"),
        ("1.5\n2.25\n", "column1"),
        ("  1  1.5\n  2  2.25\n", "column2"),
        ("A title\nx\n1.5\n2.25\n", "x"),
    ],
)
def test_plain_columns(tmp_path, text, name):
    assert_array_equal(read(tmp_path, text)[name], [1.5, 2.25])


@pytest.mark.parametrize("cell", ["NA", "", "n/a", "#N/A", "NaN", "<0.1"])
@pytest.mark.parametrize("row", [0, 3])
def test_a_missing_value_matters_only_where_it_is_used(tmp_path, cell, row):
    values = ["1", "2", "3"]
    values.insert(row, cell)
    text = "label,y,se\n" + "".join(f"s,{y},1\n" for y in values)
    table = read(tmp_path, text)
    assert ml.evaluate("norm()", pdf=table.se)["pdf"].size == 4
    with pytest.raises(
        ml.MixloomError, match=f"data.csv:{row + 2}: in row {row + 1} of the column 'y'"
    ):
        ml.meta_analysis(table.y, table.se)
    with pytest.warns(UserWarning, match="dropped 1 of 4 rows"):
        assert_array_equal(read(tmp_path, text, drop_missing=["y"]).y, [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("a;x\n1;1.234\n2;5.678\n", "`decimal`", {"decimal": ","}, 1234),
        ('a,x\n1,"1,234"\n', "`decimal`", {"decimal": "."}, 1234),
        ("1,2\n3,4\n", "`delimiter`", {"delimiter": ";"}, 1.2),
        ("x,2019\n5,1\nb,2\nc,3\nd,4\n", "`header`", {"header": 1}, "5"),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, text, message, options, first):
    with pytest.raises(ml.MixloomError, match=message):
        read(tmp_path, text)
    assert read(tmp_path, text, **options)["x" if "x" in text else "column1"][0] == first


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_long_files(tmp_path, delimiter, mark):
    rows = [f"{i}{delimiter}{i}{mark}25" for i in range(400_000)]
    rows[300_001] = f"300001{delimiter}NA"
    (tmp_path / "long.csv").write_text("\n".join([f"i{delimiter}x", *rows, "", "The end"]))
    tracemalloc.start()
    table = ml.read_table(tmp_path / "long.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 16 * 400_000
    assert_array_equal(np.flatnonzero(table.x != table.i + 0.25), [300_001])


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_data_frames(library):
    frame = library.DataFrame(COLUMNS)
    fit = ml.meta_analysis(frame["mean"], frame["std err"], labels=frame["study"])
    back = fit.studies.to_pandas() if library is pd else fit.studies.to_polars()
    assert (list(back["label"]), list(back["y"])) == (COLUMNS["study"], COLUMNS["mean"])
    assert list(
        ml.meta_regression(
            frame["mean"], frame[["mean"]], frame["std err"], tau_prior="expon()"
        ).coefficients
    ) == ["intercept", "mean"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_workflow_files_as_people_save_them(project, encoding):
    text = (
        "# Größe\r\nsteps:\r\n\tv:\r\n\t\tuse:\tevaluate\r\n\t\tof: \u201cnorm(\u20132^3, "
        "1)\u201d\r\n\t\tmean: true\r\n"
    )
    (project.folder / "flow.yaml").write_bytes(text.encode(encoding))
    assert project.steps()["v"]["result"] == {"mean": -8}


def test_two_columns_of_whole_numbers(project):
    table = ml.read_table(project.write("counts.csv", "events,total\n1,10\n3,12\n"))
    assert (list(table.events), list(table.total)) == ([1, 3], [10, 12])
    with pytest.raises(ml.MixloomError, match="decimal marks"):
        ml.read_table(project.write("weights.csv", "weight, kg\n1,10\n3,12\n"))
