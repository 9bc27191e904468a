"""The regular stretches of a long table are read at once, just as they are read row by row."""

import random
import warnings
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mixloom as ml
from mixloom_plugins.tables import columns, plain_rows, spellings, text

KINDS = {
    "float": lambda draw: repr(draw.gauss(0, 100)),
    "fixed": lambda draw: f"{draw.uniform(-5, 20):.2f}",
    "exponent": lambda draw: f"{draw.gauss(0, 1):.18e}",
    "whole": lambda draw: str(draw.randrange(-5, 900)),
    "gaps": lambda draw: draw.choice(["1.5", "2", "-7.25", "31", "", "NA"]),
    "label": lambda draw: draw.choice(["a", "low dose", "Zürich", "x1", "东京"]),
    "truth": lambda draw: draw.choice(["true", "FALSE"]),
}
ODD = st.sampled_from(
    [
        *("", " ", "NA", "nan", "-nan", "inf", "-Infinity", ".", "-", "n.a.", "<0.5", "12%", "(3)"),
        *("007", "00.5", "1.50", "1.5", "+1.5", "5.", ".5", "-0", "1e5", "1e", "1e+", "1.5e+00"),
        *("1e999", "1e99999", "1e-99999", "5e-324", "9007199254740993", "12345678901234567891"),
        *("1,250", "1.250", "1,5", "1,250.5", "1.250,5", "1 000", "1'000", "1_0", "0x10", "1-2"),
        *("1.2.3", "2020-01-02", "\uff11\uff12", "\u22123", "\xa01", "a\xa0b", "a\u2009", "\x0c1"),
        *('"', '""', '"1"', '" 1 "', '"a,b;c d"', '"a""b"', '"a\nb"', 'a"b', '"1"2', ' "a" ', "\t"),
        *("#", "# note", "#1", "\x1a", "\0", "\n", "Total", "Summe", "summer", "?"),
    ]
) | st.text('0123456789.,;+-eE" #\t\n', max_size=6)


@st.composite
def files(draw):
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=4))
    delimiter = draw(st.sampled_from([",", ",", ";", "\t", "|", " ", ", ", "   "]))
    mark = draw(st.sampled_from(".,")) if "," not in delimiter else "."
    quoted = draw(st.sampled_from([(), ("label",), tuple(KINDS)]))
    chance = random.Random(draw(st.integers(0, 1000)))

    def cell(kind):
        written = KINDS[kind](chance).replace(".", mark)
        is_quoted = kind in quoted or (delimiter[0] == " " and kind in ("label", "gaps"))
        return f'"{written}"' if is_quoted else written

    rows = [[cell(kind) for kind in kinds] for _ in range(draw(st.integers(30, 90)))]
    for odd in draw(st.lists(ODD, max_size=4)):
        chance.choice(rows[12:])[chance.randrange(len(kinds))] = odd
    lines = [delimiter.join(row) for row in [list("abcd"[: len(kinds)]), *rows]]
    lines += draw(st.sampled_from([[], [""], ["", "Source: a survey of the year"]]))
    start, end = draw(st.sampled_from(["", "\ufeff"])), draw(st.sampled_from(["\n", "\r\n"]))
    return start + end.join(lines)


def outcome(path, **options):
    """To the last bit, with the flaws, the warnings and the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = ml.read_table(path, **options)
            found = [(k, x.dtype, x.tobytes()) for k, x in table.items()], table._flaws
        except ml.MixloomError as error:
            found = str(error)
    return found, [str(each.message) for each in caught]


def refuse(*_):
    raise plain_rows.IrregularError


def compare_the_readers(path, content, options):
    path.write_bytes(content.encode())
    with pytest.MonkeyPatch.context() as patch:
        for module in (plain_rows, spellings, text):
            patch.setattr(module, "BLOCK", 3)
        patch.setattr(text, "HEAD", 12)
        patch.setattr(text, "_PIECE", 1)
        at_once = outcome(path, **options)
        patch.setattr(text, "PlainRows", refuse)
        assert at_once == outcome(path, **options)


OPTIONS = st.sampled_from([{}, {}, {"drop_missing": True}, {"decimal": "."}, {"text": "a"}])


@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(files(), OPTIONS)
def test_both_readers_agree(tmp_path, content, options):
    compare_the_readers(tmp_path / "data.csv", content, options)


@pytest.mark.parametrize(
    "row",
    ["{0},{0}.25", "a b,{0}", '"é, b",{0}', "{0};{0},25\r", "{0},NA,", " {0}   1e-{0}", "{0}, x"],
)
def test_an_ordinary_table_is_read_at_once(tmp_path, monkeypatch, row):
    counts, add = [], columns.Columns.add_columns
    monkeypatch.setattr(
        columns.Columns, "add_columns", lambda *x: counts.append(x[1].size) or add(*x)
    )
    path = tmp_path / "data.csv"
    path.write_bytes("\n".join(row.format(k) for k in range(1, 3001)).encode("utf-8-sig"))
    assert len(ml.read_table(path, header=0, total_row=False).column1) == 3000
    assert sum(counts) <= 600


def test_a_number_beside_the_middle_of_two_floats_is_rounded_once(tmp_path):
    below = np.random.default_rng(0).lognormal(0, 20, 1000).tolist() + [5e-324, 1e-310, 1e308] * 99
    with localcontext(prec=2000):
        middles = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in below]
        cells = [f"{x * (1 + side * Decimal('1e-30')):.40e}" for x in middles for side in (-1, 1)]
    (path := tmp_path / "data.csv").write_text("\n".join(["x", *cells]))
    assert ml.read_table(path, total_row=False).x.tolist() == list(map(float, cells))
