"""What the user wrote is what is used: paths keep their origin, and names stay text."""

import re
from pathlib import Path

import numpy as np
import pytest
from tests.comparing import approx

import mixloom as ml
from mixloom.workflow.spec.templates import Template

OUTER, INNER = 10, 1


@pytest.fixture
def lab(project):
    project.write("data/x.csv", f"x\n{OUTER}\n")
    project.write("parts/data/x.csv", f"x\n{INNER}\n")
    project.write("files.csv", "name,file\na,data/x.csv\n")
    return project


def run(project, steps, head=""):
    return ml.run(project.write("flow.yaml", f"{head}\nsteps:\n  {steps}\n"))


def inner(project, step):
    steps = f"  t: {{use: read_table, {step}}}\n  all: {{use: collect, of: t}}\n"
    project.write("parts/s.yaml", "params: {p: null, own: data}\nsteps:\n" + steps)


@pytest.mark.parametrize(
    ("given", "step", "found"),
    [
        ("data", 'path: "${p}/x.csv"', OUTER),
        ("data/x", 'path: "${p}.csv"', OUTER),
        ("data/x.csv", "path: p", OUTER),
        ("data/x.csv", 'path: "./${p}"', OUTER),
        ("[data/x.csv]", "matrix: {f: unique(p)}, path: f", OUTER),
        ("{file: data/x.csv}", 'path: "${p.file}"', OUTER),
        ("{File: data/x.csv}", "path: p.file", OUTER),
        ("[data/x.csv]", 'path: "p[0]"', OUTER),
        ("[data/x.csv]", 'matrix: {f: p}, path: "${f}"', OUTER),
        ("[{file: data/x.csv}]", 'matrix: {r: p}, path: "${r.file}"', OUTER),
        ("files", 'matrix: {r: p}, path: "${r.file}"', OUTER),
        ("files", "matrix: {f: unique(p.file)}, path: f", OUTER),
        ("files", "path: 'p[\"file\"][0]'", OUTER),
        ("'\"data/*.csv\"'", "path: glob(p)", OUTER),
        ("'glob(\"data/*.csv\")'", "matrix: {f: p}, path: f", OUTER),
        ("x", 'path: "data/${p}.csv"', INNER),
        ("x", 'path: "${own}/${p}.csv"', INNER),
    ],
)
def test_a_path_starts_where_it_was_written(lab, given, step, found):
    inner(lab, step)
    steps = f"files: {{use: read_table, path: files.csv}}\n  a: {{use: parts/s.yaml, p: {given}}}"
    assert run(lab, steps)["a.all"].x.tolist() == [found]


def test_through_two_files_a_row_and_a_trial(lab):
    inner(lab, 'path: "${p}/x.csv"')
    lab.edit("parts/s.yaml", "  all:", "  y: {use: sample, of: 'point(t.x[0])', size: 1}\n  all:")
    study = "use: replicate, of: ../s.yaml, times: 3, params: {p: q.folder}, keep: {y: y}"
    lab.write("parts/deep/mid.yaml", f"params: {{q: null}}\nsteps: {{r: {{{study}}}}}")
    steps = "a: {use: parts/deep/mid.yaml, matrix: {s: [{folder: data}]}, q: s}"
    assert run(lab, steps)["a[s=data].r"].y.tolist() == [OUTER] * 3
    assert ml.replicate("parts/s.yaml", 1, {"y": "y"}, {"p": "data"}).y[0] == OUTER


@pytest.mark.parametrize("step", ["path: p", 'path: "${p}"', "path: 'p[0]'"])
def test_a_missing_file_has_no_fallback(lab, step):
    inner(lab, step)
    Path("data/x.csv").unlink()
    given = "[data/x.csv]" if "[0]" in step else "data/x.csv"
    with pytest.raises(ml.MixloomError, match=r"data/x\.csv") as caught:
        run(lab, f"a: {{use: parts/s.yaml, p: {given}}}")
    assert "parts/data/x.csv" not in str(caught.value)


def test_a_label_is_no_path_whatever_files_there_are(lab):
    steps = (
        "x: {use: sample, matrix: {k: labels}, of: norm(), size: 1}\n  all: {use: collect, x: x}"
    )
    lab.write("parts/s.yaml", f"params: {{labels: [a]}}\nsteps:\n  {steps}")
    before = run(lab, "a: {use: parts/s.yaml, labels: [north]}")["a.all"]
    lab.write("north", "")
    assert run(lab, "a: {use: parts/s.yaml, labels: [north]}")["a.all"] == before
    assert before.k.tolist() == ["north"]


def test_a_file_that_hides_a_param_is_warned_of(lab):
    lab.write("file", "x\n3\n")
    with pytest.warns(ml.AccuracyWarning, match="file is both a file and a name"):
        run(lab, "t: {use: read_table, path: file}", "params: {file: data/x.csv}")


def test_seeds_keep_the_draws_of_0_4(lab):
    """The figures were drawn with that release."""
    lab.write(
        "parts/s.yaml",
        """
        params: {files: [a], file: a}
        steps:
          x: {use: sample, matrix: {f: files}, of: norm(), size: 1}
          all: {use: collect, x: x}
          r: {use: replicate, of: t.yaml, times: 2, params: {file: file}, keep: {x: x}}
    """,
    )
    lab.write("parts/t.yaml", "params: {file: a}\nsteps: {x: {use: sample, of: norm(), size: 1}}")
    steps = """a: {use: parts/s.yaml, files: [data/x.csv], file: data/x.csv}
  x: {use: sample, matrix: {s: [{name: "18-25", n: 1}, {name: "26-33", n: 2}]}, of: norm(), size: 1}
  all: {use: collect, x: x}"""
    results = run(lab, steps)
    found = [*results["a.all"].x, *results["a.r"].x, *results["all"].x]
    want = [
        -1.3546639344358435,
        0.11118881875910493,
        0.580014471287992,
        0.25557626488761487,
        0.41737274580872835,
    ]
    assert found == approx(want, rel=1e-12)


@pytest.mark.parametrize(
    ("field", "written", "names"),
    [
        ("name", ['"18-25"', '"26-33"'], None),
        ("age", ["18-25", "26-33", "65+"], None),
        ("dose", ['"0.5-1.5"', '"1.5-2.5"'], None),
        ("day", ["2020-11-15", "2020-12-14", "2020/11/15"], None),
        ("Label", ["1/2", "2*3", "pi", "true", '"high (2x)"', '"007"'], None),
        ("version", ['"1.1"', '"1.10"'], None),
        ("name", ["'\"north\"'", "t(3)"], ["north", "t(3)"]),
        ("level", ["1-0.25", '"1/2"'], [0.75, 0.5]),
    ],
)
def test_a_name_is_text(lab, field, written, names):
    rows = ", ".join(f"{{{field}: {each}, k: {k}}}" for k, each in enumerate(written))
    steps = f"""each: {{use: evaluate, matrix: {{s: [{rows}]}}, of: norm(s.k), mean: true}}
  all: {{use: collect, of: each}}
  sum: {{use: summarise, of: all, by: [{field}], m: mean(mean)}}"""
    table = run(lab, steps)["sum"]
    assert table[field].tolist() == (names or [each.strip('"') for each in written])
    assert table.m.tolist() == list(range(len(written)))


def test_a_name_stays_text_in_a_trial_and_in_a_plain_matrix(lab):
    lab.write("t.yaml", "params: {g: a}\nsteps: {x: {use: sample, of: norm(), size: 1}}")
    lab.write("codes.csv", "code\n007\n7\n")
    study = "use: replicate, of: t.yaml, times: 1, keep: {group: g, x: x}"
    steps = f"""r: {{{study}, matrix: {{age: ["18-25", "26-33"]}}, params: {{g: age}}}}
  all: {{use: collect, of: r}}
  codes: {{use: read_table, path: codes.csv, text: code}}
  each: {{use: collect, matrix: {{code: codes.code}}, one: 1}}"""
    results = run(lab, steps)
    assert results["all"].group.tolist() == ["18-25", "26-33"]
    assert results["each"].code.tolist() == ["007", "7"]


def test_letter_case_is_ignored_in_rows_and_in_given(lab):
    lab.write("s.csv", "Name,Tau,Dose Level\na,1,1\nb,2,3\nc,4,4\nd,4.5,6\n")
    steps = """rows: {use: read_table, path: s.csv}
  each: {use: evaluate, matrix: {s: rows}, of: norm(s.tau + s.dose_level), mean: true}
  all: {use: collect, of: each}
  fit: {use: fit_model, of: rows.tau, model: "norm(b * dose_level, 1)", start: {b: 1},
        given: rows}"""
    results = run(lab, steps)
    assert results["all"].mean.tolist() == [2, 5, 8, 10.5]
    slope = (1 + 6 + 16 + 27) / (1 + 9 + 16 + 36)
    assert results["fit"].rows({"DOSE_LEVEL": [2]}).mean()[0] == approx(2 * slope, rel=1e-6)


@pytest.mark.parametrize(
    "step",
    [
        "use: evaluate, of: norm(s.tau), mean: true",
        "use: evaluate, of: 'norm(mean([s.tau, 1 * s.tau]))', mean: true",
        "use: replicate, of: t.yaml, times: 2, params: {tau: s.tau}, keep: {mean: x}",
    ],
)
def test_one_bad_cell_fails_one_scenario_and_names_its_line(lab, step):
    lab.write("s.csv", "name,tau\na,0.1\nb,about 0.15\nc,0.3\nd,0.4\n")
    lab.write("t.yaml", "params: {tau: 0}\nsteps: {x: {use: sample, of: point(tau), size: 1}}")
    steps = f"""rows: {{use: read_table, path: s.csv}}
  each: {{matrix: {{s: rows}}, {step}}}
  all: {{use: collect, of: each, skip_failed: true}}"""
    with pytest.raises(ml.MixloomError, match=r"each\[s=b\].*s\.csv:3.*'about 0\.15'") as caught:
        run(lab, steps)
    assert np.unique(caught.value.results["all"].mean).tolist() == [0.1, 0.3, 0.4]
    assert np.unique(caught.value.results["all"].tau).tolist() == [0.1, 0.3, 0.4]


def test_labels_that_look_like_numbers_stay_labels(lab):
    lab.write("s.csv", "ward,n\n1,5\n2,6\n3a,7\n4,8\n")
    steps = """rows: {use: read_table, path: s.csv}
  all: {use: collect, matrix: {s: rows}, found: "sum(rows.n[rows.ward == s.ward])"}"""
    assert run(lab, steps)["all"].found.tolist() == [5, 6, 7, 8]


STUDY = "r: {use: replicate, of: t.yaml, times: 4, params: {mu: s.mu}, matrix: {s: [{mu: 5, n: 9}]}"
TRIAL = """
params: {mu: 0}
steps:
  x: {use: sample, of: norm(mu), size: 3}
  own: {use: collect, error: mean(x) - mu, replicate: 7}
"""


def test_a_kept_column_that_a_scenario_has_too(lab):
    lab.write("t.yaml", TRIAL)
    with pytest.warns(ml.AccuracyWarning, match="two columns are called mu.*mu_value"):
        table = run(lab, STUDY + ", keep: {mu: mean(x)}}\n  all: {use: collect, of: r}")["all"]
    assert (set(table.mu), len(set(table.mu_value))) == ({5}, 4)
    run(lab, STUDY + ", keep: {mu: mu, x: x}}\n  all: {use: collect, of: r}")  # equal, and silent


def test_a_kept_table_loses_no_column(lab):
    lab.write("t.yaml", TRIAL)
    with pytest.warns(ml.AccuracyWarning, match="two columns are called (error|replicate)"):
        table = run(lab, STUDY + ", keep: {of: own, m: mean(x)}}")["r[s=5;9]"]
    assert table.error_value.tolist() == (table.m - 5).tolist()
    assert (set(table.error), set(table.replicate_value)) == ({""}, {7})
    with pytest.warns(UserWarning, match="two columns are called own_error"):
        table = ml.replicate("t.yaml", 2, {"own": "own", "own_error": "sum(x)"})
    assert table.own_error.tolist() == approx((3 * table.own_error_value).tolist())


@pytest.mark.parametrize(
    ("head", "step", "said"),
    [
        ("", "summarise, of: t, n: len(mu), twice: 2 * n", "n is both a column of the table and a"),
        ("params: {mu: 3}", "summarise, of: t, m: mean(mu)", "mu is both a column.* a param"),
        ("params: {k: 3}", "summarise, of: t, k: len(mu), m: k", "k is both a summary.* a param"),
        ("", "collect, of: t, mu: 0", "two columns are called mu"),
        ("", "collect, matrix: {a: [{k: 1}], b: [{k: 2}]}, x: 0", "b.k is the column b_k"),
        (
            "params: {mu: 3}",
            "fit_model, of: t.n, model: 'poisson(a * mu)', start: {a: 1}, given: t",
            "mu is both a given column and a param",
        ),
    ],
)
def test_no_clash_of_names_is_silent(lab, head, step, said):
    lab.write("t.csv", "n,mu\n9,1\n9,2\n")
    with pytest.warns(ml.AccuracyWarning, match=said):
        run(lab, f"t: {{use: read_table, path: t.csv}}\n  s: {{use: {step}}}", head)


def test_summarise_sees_steps(lab):
    lab.write("t.csv", "est,plot,twin\n4,1,0\n6,2,0\n")
    steps = """s: {use: summarise, of: t, bias: mean(est) - truth.mean(), top: max(plot),
      c: cut + gap + max(twin)}
  twin: {use: sample, of: norm(), size: 5}
  t: {use: read_table, path: t.csv}
  truth: {use: distribution, of: norm(3)}
  cut: {use: sample, of: point(2), size: 1}
  plot: {use: collect, of: s}
  est: {use: distribution, matrix: {k: [1, 2]}, of: norm(k)}"""
    table = run(lab, steps, "params: {gap: truth.std()}")["s"]
    assert [table.bias[0], table.top[0], table.c[0]] == [2, 2, 3]
    lab.edit("flow.yaml", "norm(3)", "norm(4)")
    assert ml.run("flow.yaml")["s"].bias[0] == 1


@pytest.mark.parametrize(
    "outer",
    [
        "use: inner.yaml, matrix: {n: arange(1000)}",
        "use: inner.yaml, matrix: {n: arange(1000)}, size: n + 1",
        "use: replicate, of: inner.yaml, matrix: {n: arange(1000)}, times: 1, keep: {of: all}",
    ],
)
@pytest.mark.slow
def test_nested_sweeps_are_refused_before_their_tasks_are_made(lab, monkeypatch, outer):
    each = "each: {use: evaluate, matrix: {k: arange(size)}, of: norm(k), mean: true}"
    lab.write(
        "inner.yaml", f"params: {{size: 1000}}\nsteps:\n  {each}\n  all: {{use: collect, of: each}}"
    )
    made, make = [], Template._task
    monkeypatch.setattr(Template, "_task", lambda *given: made.append(1) or make(*given))
    with pytest.raises(ml.MixloomError, match="at most 100,000"):
        run(lab, f"a: {{{outer}}}")
    assert len(made) == 1000


@pytest.mark.slow
def test_the_section_figures(lab):
    steps = """a: {use: plot_distribution, of: norm()}
  b: {use: plot_distribution, of: norm(), width: 2in, format: svg}
  c: {use: plot_distribution, matrix: {s: [{name: $a_$}]}, of: norm(), title: "$x$ ${s.name}"}"""
    results = run(lab, steps, "figures: {width: 3in, math: true, format: pdf}")
    widths = [re.search(r'width="([\d.]+)pt"', results[name].svg)[1] for name in "ab"]
    assert (widths, results["a"].format, results["b"].format) == (["216", "144"], "pdf", "svg")
    assert r"$x$ \$a_\$" in results["c[s=$a_$]"].svg  # as mathematics, it would not parse
    with pytest.raises(ml.MixloomError, match=r"flow\.yaml:1: figures: no option 'widht'"):
        run(lab, steps, "figures: {widht: 3in}")


@pytest.mark.parametrize(
    "written",
    [['"3-1"', '"4-2"'], ['"2/1"', '"4/2"'], ["1.1", "1.10"], ["sqrt(4)", "exp(1)"]],
)
def test_rows_keep_their_names_in_another_file(lab, written):
    step = "all: {use: collect, matrix: {s: rows}, twice: 2 * s.v}"
    lab.write("parts/s.yaml", f"params: {{rows: []}}\nsteps:\n  {step}")
    rows = ", ".join(f"{{name: {each}, v: {k}}}" for k, each in enumerate(written))
    study = f"use: replicate, of: parts/s.yaml, times: 1, params: {{rows: [{rows}]}}"
    steps = f"a: {{use: parts/s.yaml, rows: [{rows}]}}\n  r: {{{study}, keep: {{of: all}}}}"
    results = run(lab, steps)
    names = [each.strip('"') for each in written]
    assert results["a.all"].name.tolist() == results["r"].name.tolist() == names


@pytest.mark.parametrize(
    "step",
    [
        "use: replicate, of: t.yaml, times: 2, keep: {mu: mean(x), miss: mu - 5}",
        "use: collect, mu: 1, miss: mu - 5",
    ],
)
def test_a_param_that_hides_an_earlier_column(lab, step):
    lab.write("t.yaml", TRIAL)
    with pytest.warns(ml.AccuracyWarning, match="miss: mu means the param"):
        run(lab, f"r: {{{step}}}", "params: {mu: 0}")


def test_a_trial_may_skip_failed_instances(lab):
    lab.write(
        "t.yaml",
        """
        steps:
          x: {use: sample, of: norm(), size: 1}
          each: {use: evaluate, matrix: {k: [-0.5, 0.5]}, of: "chi2(k + x[0])", mean: true}
          twice: {use: evaluate, of: point(2 * each.mean), mean: true}
          all: {use: collect, of: twice, skip_failed: true}
    """,
    )
    x = ml.replicate("t.yaml", 30, {"x": "x"}).x
    with pytest.warns(UserWarning, match="failed"):
        table = ml.replicate("t.yaml", 30, {"count": "len(all)"})
    assert np.nan_to_num(table["count"]).tolist() == (1 * (x > 0.5) + (x > -0.5)).tolist()
    assert {text[:13] for text in table.error} == {"", "each[k=-0.5]:"}


def test_what_only_looks_like_a_name_or_a_clash(lab):
    lab.write("d.csv", "group,y\na,1\nb,11\n")
    lab.write("in.yaml", "params: {data: 0}\nsteps: {t: {use: collect, label: data.label}}")
    steps = """d: {use: read_table, path: d.csv}
  i: {use: in.yaml, data: {label: d.group}}
  df: {use: collect, matrix: {nu: ["10-1"]}, v: t(nu).var()}
  sd: {use: collect, matrix: {s: [{sd: "hypot(3, 4)"}, {sd: "hypot(4, 3)"}]}, v: 2 * s.sd}
  each: {use: collect, matrix: {n: [3, 5]}, v: n}
  Y: {use: sample, of: point(2), size: 1}
  m: {use: summarise, of: each, m: mean(n)}
  u: {use: summarise, of: d, gap: mean(y) - mean(Y)}"""
    results = run(lab, steps, "params: {n: 10}")
    assert results["i.t"].label.tolist() == ["a", "b"]
    assert (results["df"].v[0], results["sd"].v.tolist()) == (approx(9 / 7), [10, 10])
    assert (results["m"].m[0], results["u"].gap[0]) == (4, 4)


def test_a_trial_skips_failed_instances_that_its_draws_bring_about(lab):
    lab.write(
        "t.yaml",
        """
        steps:
          x: {use: sample, of: uniform(), size: 1}
          e: {use: evaluate, matrix: {k: "unique([-1, 1 + x[0]])"}, of: chi2(k), mean: true}
          all: {use: collect, of: e, skip_failed: true}
    """,
    )
    with pytest.warns(UserWarning, match="left out 1 instances"):
        table = ml.replicate("t.yaml", 3, {"x": "x", "m": "all.mean"})
    assert table.m.tolist() == approx((1 + table.x).tolist(), rel=1e-12)
