"""Headers that look like values or comments, cells of several lines, and true and false."""

import csv
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

import mixloom as ml

NAN, INF = np.nan, np.inf
XY = {"x": [1, 3], "y": [2.5, 4]}
UNNAMED = {"column1": [1, 3], "column2": [2.5, 4]}


@pytest.fixture
def read(tmp_path):
    def columns_of(text, **options):
        (tmp_path / "t.csv").write_text(text)
        table = ml.read_table(tmp_path / "t.csv", **options)
        return {name: column.tolist() for name, column in table.items()}

    return columns_of


@pytest.mark.parametrize("word", ["Na", "NA", "null", "nan", "None", "inf", "-", "?", "true"])
@pytest.mark.parametrize("title", ["", "Results\n", "Water samples, spring\n\n"])
def test_a_name_that_spells_a_value(read, word, title):
    for delimiter, width in itertools.product(",;\t", (2, 4)):
        for place in range(width):
            names = ["Ca", "Mg", "K"][: width - 1]
            names.insert(place, word)
            rows = [names, ["1.5"] * width, ["2"] * width]
            text = title + "".join(delimiter.join(row) + "\n" for row in rows)
            assert read(text) == {name: [1.5, 2] for name in names}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rep,null,alt\n1,2,3\n", {"rep": [1], "null": [2], "alt": [3]}),
        ("sup,inf\n4,2\n7,3\n", {"sup": [4, 7], "inf": [2, 3]}),
        ("site,Na\nA,1\nB,2\n", {"site": ["A", "B"], "Na": [1, 2]}),
        ("Na\n1.5\n2\n", {"Na": [1.5, 2]}),
        ("name,inf\na,b\n", {"name": ["a"], "inf": ["b"]}),
        ("None,NA\na b,c\nd,e\n", {"None": ["a b", "d"], "NA": ["c", "e"]}),
        ("x,,z\n1,2,3\n", {"x": [1], "column2": [2], "z": [3]}),
        (",site\n0,a\n1,b\n", {"row_name": [0, 1], "site": ["a", "b"]}),
        ("Ca Na\nA 1 2\nB 3 4\n", {"row_name": ["A", "B"], "Ca": [1, 3], "Na": [2, 4]}),
        # These are rows, and no headers.
        ("x,y\nNA,null\n1,2\n", {"x": [NAN, 1], "y": [NAN, 2]}),
        ("x,y\n-inf,inf\n1,2\n", {"x": [-INF, 1], "y": [INF, 2]}),
        ("site,y\nA,None\nB,2\n", {"site": ["A", "B"], "y": [NAN, 2]}),
        ("y\nA NA\nB 2\n", {"row_name": ["A", "B"], "y": [NAN, 2]}),
        ("y,ok\nlost,TRUE\n1,FALSE\n", {"y": ["lost", "1"], "ok": [True, False]}),
        ("TRUE\nFALSE\n", {"column1": [True, False]}),
        ("1.5,TRUE\n", {"column1": [1.5], "column2": [True]}),
        ("nan nan\n1 2\n", {"column1": [NAN, 1], "column2": [NAN, 2]}),
    ],
)
def test_header_or_row(read, text, expected):
    assert_equal(read(text), expected)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("gene,null\na,1\nb,2\n", ["gene", "null"]),
        ("None\n1\n2\n", ["None"]),
        ("nan\n1\n2\n", ["column1"]),
        ("Details,Values\nsite,Na\nA,1\n", ["Details", "Values"]),
        ("x,y\npending,NA\n1,2\n", ["x", "y"]),
    ],
)
def test_a_doubt_about_the_header_is_told(read, text, names):
    with pytest.warns(UserWarning, match="`header"):
        assert list(read(text)) == names


@pytest.mark.parametrize("delimiter", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("above", ["", "made by run 3, seed 42\nraw data\n\n"])
@pytest.mark.parametrize("mark", ["# ", "#", "## "])
def test_what_savetxt_writes(tmp_path, delimiter, above, mark):
    values, path = np.array([[1, 2.5, 7], [3, 4, 9]]), tmp_path / "t.txt"
    for width, between in itertools.product((1, 2, 3), {delimiter, " "}):
        header = above + between.join("xyz"[:width])
        np.savetxt(path, values[:, :width], delimiter=delimiter, header=header, comments=mark)
        names = ["#x" if mark == "#" else "x", "y", "z"][:width]  # a mark without a space stays
        table = ml.read_table(path)
        assert table == ml.Table(dict(zip(names, values.T, strict=False)))
        assert table.x.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# of claims,policies\n0,9\n1,4\n", {"# of claims": [0, 1], "policies": [9, 4]}),
        ("Claims, by year\n# of claims;n\n0;9\n", {"# of claims": [0], "n": [9]}),
        ("# of claims,n,\n0,9,\n", {"# of claims": [0], "n": [9]}),
        ("```\n# of claims,n\n0,9\n1,4\n", {"# of claims": [0, 1], "n": [9, 4]}),
        ("Report,\n,\n# x,y\n1,2.5\n3,4\n", XY),
        ("# of claims\n0\n1\n", {"# of claims": [0, 1]}),
        ("# men,# women\n0,9\n", {"# men": [0], "# women": [9]}),
        ("#,y\n1,9.5\n", {"#": [1], "y": [9.5]}),
        ("# site y\n1 A 2.5\n", {"#": [1], "site": ["A"], "y": [2.5]}),
        ("# ok\nTRUE\nFALSE\n", {"ok": [True, False]}),
        ("# site y\nA 1\nB 2\n", {"site": ["A", "B"], "y": [1, 2]}),
        ("# name,city\nAnn,Rome\n", {"name": ["Ann"], "city": ["Rome"]}),
        ("# Ca,Na\n1,2\n", {"Ca": [1], "Na": [2]}),
        ("# x, y\n# -----\n1,2.5\n3,4\n", XY),
        ("# x y\n1 2.5\n# a pause\n3 4\n# the end\n", XY),
        # These are comments, and no headers.
        ("# a,b\nx,y\n1,2.5\n3,4\n", XY),
        ("# one, two, three\nx,y\n# mg,ml\n1,2.5\n3,4\n", XY),
        ("# Survey, spring\nname,city\nAnn,Rome\n", {"name": ["Ann"], "city": ["Rome"]}),
        ("# raw data\n1,2.5\n3,4\n", UNNAMED),
        ("# seed: 42\n1 2.5\n3 4\n", UNNAMED),
        ("# measured on the third day\n1 2.5\n3 4\n", UNNAMED),
        ("# raw data\n1.5\n", {"column1": [1.5]}),
        ("colour,y\n#ff0000,1\n# 2,3\n", {"colour": ["#ff0000", "# 2"], "y": [1, 3]}),
    ],
)
def test_header_or_comment(read, text, expected):
    assert read(text) == expected


def test_the_option_header_overrules_the_comments(read):
    text = "# x y\n# m s\n1 2.5\n3 4\n"
    assert (read(text, header=1), read(text, header=0)) == (XY, UNNAMED)


def test_a_name_is_found_with_or_without_its_mark(project):
    table = ml.read_table(project.write("t.csv", "# x,y,z\n1,2,3\n"))
    assert table["# x"].tolist() == table.x.tolist() == [1]


@pytest.mark.parametrize("cell", ["dose 5, 10\n20, 40", "doses\n5, 10\n20, 40\n80, 160", "a\n\nb"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("names", ["ny", "yn", "ynz", "nyz", "yzn"])
def test_a_cell_of_several_lines(tmp_path, cell, delimiter, names):
    for notes in ([cell, cell], ["b", cell]):
        columns = {name: {"y": [1.5, 2], "z": [3, 4.5], "n": notes}[name] for name in names}
        with (tmp_path / "t.csv").open("w", newline="") as file:
            rows = [names, *zip(*columns.values(), strict=True)]
            csv.writer(file, delimiter=delimiter).writerows(rows)
        assert ml.read_table(tmp_path / "t.csv") == ml.Table(columns)


@pytest.mark.parametrize(
    "rows",
    ['"A,1.5\nB",2.5', 'A,"1.5\nB,2.5"', '"A, 1.5\nB, 2.5\nC", 3.5', '",1.5\n",NA\n",2\n",1'],
)
def test_stray_quotes_are_still_refused(read, rows):
    with pytest.raises(ml.MixloomError, match="a quote opens here"):
        read(f"site,y\nZ,1\n{rows}\nD,4\n")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (
            ['"p","ok","s"', '1e-04,TRUE,"a, b"', 'Inf,NA,"# c"', '-Inf,FALSE,"d"'],
            {"p": [1e-4, INF, -INF], "ok": [1, NAN, 0], "s": ["a, b", "# c", "d"]},
        ),
        (['"x"', "1", "NA", "3"], {"x": [1, NAN, 3]}),
        (['"ok"', "TRUE"], {"ok": [True]}),
        (['"s"', '"# a"', '"north east"'], {"s": ["# a", "north east"]}),
        (['"tau","n"', "NA,NA"], {"tau": [NAN], "n": [NAN]}),
        (['"2019","2020"', "1,2"], {"2019": [1], "2020": [2]}),
        (['"2.5%","97.5%"', "1.225,9.775"], {"2.5%": [1.225], "97.5%": [9.775]}),
    ],
)
def test_what_write_csv_writes_in_r(read, lines, expected):
    assert_equal(read("\n".join(lines) + "\n"), expected)
    named = "".join(f'"{k or ""}",{line}\n' for k, line in enumerate(lines))
    assert_equal(read(named), {"row_name": list(range(1, len(lines))), **expected})


@pytest.mark.parametrize("spelt", [str, str.upper, str.lower])
def test_true_and_false(project, spelt):
    yes, no = spelt("True"), spelt("False")
    path = project.write("t.csv", f"y,a,b,sex\n1,{yes},{yes},F\n2,{no},NA,F\n4,{yes},{no},F\n")
    table = ml.read_table(path)
    assert (table.y[table.a].tolist(), table.sex.tolist()) == ([1, 4], ["F"] * 3)
    assert type(table.a.sum()) is np.int64
    assert_array_equal(table.b, [1, NAN, 0])
    assert (table.a == yes).tolist() == (table.a != no).tolist() == [True, False, True]
    assert ((table.b == no).tolist(), (table.b != "NA").tolist()) == ([0, 0, 1], [1, 0, 1])
    with pytest.raises(ml.MixloomError, match=r"t\.csv:3: in row 2 of the column 'b'"):
        ml.evaluate("norm()", pdf=table.b)
    with pytest.warns(UserWarning, match="dropped 1 of 3"):
        assert ml.read_table(path, drop_missing="b").b.dtype == bool
    assert ml.read_table(path, text="a").a.tolist() == [yes, no, yes]


def test_true_and_false_in_typed_files(tmp_path):
    frame = pd.DataFrame({"ok": [True, False], "y": [1.5, 2]})
    frame.to_json(tmp_path / "t.json")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    np.save(tmp_path / "t.npy", frame.to_records(index=False))
    for path in tmp_path.iterdir():
        table = ml.read_table(path)
        assert table.y[table.ok].tolist() == [1.5]


def test_a_workflow_may_compare_truths_with_their_text(project):
    project.write("t.csv", "y,a,b\n1,TRUE,TRUE\n2,FALSE,NA\n4,TRUE,FALSE\n")
    picks = {
        "t.a": [1, 4],
        't.a == "TRUE"': [1, 4],
        '"FALSE" != t.a': [1, 4],
        't.b == "TRUE"': [1],
        't.b != "TRUE"': [2, 4],
        't.b != "NA"': [1, 4],
    }
    steps = "".join(
        f"  s{k}:\n    use: evaluate\n    of: uniform(0, 8)\n    cdf: t.y[{pick}]\n"
        for k, pick in enumerate(picks)
    )
    project.write("flow.yaml", "steps:\n  t: {use: read_table, path: t.csv}\n" + steps)
    found = project.steps()
    for k, expected in enumerate(picks.values()):
        assert_array_equal(np.multiply(found[f"s{k}"]["result"]["cdf"], 8), expected)
