"""The results folder after things that happen to it: merges, kills and other workflows."""

from pathlib import Path

import pytest

FLOW = "params: {at: 1}\nsteps:\n  a: {use: evaluate, of: norm(), cdf: at}\n"
LOCK, RESULT = Path("results/flow/mixloom.lock"), Path("results/flow/a.json")


@pytest.fixture(autouse=True)
def flow(project):
    project.write("flow.yaml", FLOW)


def test_identical_files_are_adopted_when_the_lock_is_gone(project):
    project.ran()
    LOCK.unlink()
    refused = project.call("run", "--set", "at=2")
    assert refused.exit_code == 2 and "mixloom.lock is missing" in refused.stderr
    project.ran()
    project.ran("--set", "at=2")
    assert "0.977" in RESULT.read_text()


def test_a_merge_conflict_in_the_lock(project):
    project.ran()
    ours = LOCK.read_text()
    project.ran("--set", "at=2")
    LOCK.write_text(f"<<<<<<< HEAD\n{ours}=======\n{LOCK.read_text()}>>>>>>> other\n")
    project.ran("--set", "at=3")
    assert "0.998" in RESULT.read_text()
    assert sorted(each.name for each in RESULT.parent.iterdir()) == ["a.json", "mixloom.lock"]
    assert project.call("verify").exit_code == 0


def test_a_file_that_another_lock_lists_stays(project):
    project.write("other.yaml", FLOW)
    for file in ("flow.yaml", "other.yaml"):
        project.ran("--out", "shared", file=file)
    project.edit("flow.yaml", "  a:", "  b:")
    project.ran("--out", "shared")
    assert Path("shared/a.json").exists()


def test_a_users_file_of_the_locks_name(project):
    project.write(LOCK, "numpy==2.1\n")
    refused = project.call("run")
    assert refused.exit_code == 2 and "mixloom.lock was not written by Mixloom" in refused.stderr
    assert LOCK.read_text() == "numpy==2.1\n"


def test_a_glob_passes_over_the_runs_own_results(project):
    project.write("data/x.csv", "y\n1.5\n")
    step = "{use: read_table, matrix: {file: glob('**/*.csv')}, path: '${file}'}"
    project.write("flow.yaml", f"steps:\n  t: {step}")
    assert project.ran() == {"t[file=data/x.csv]"}
    assert list(Path("results").glob("**/*.csv")) and list(project.steps()) == [
        "t[file=data/x.csv]"
    ]


def test_a_report_with_an_old_title_goes(project):
    project.write("flow.yaml", f"title: Old\n{FLOW}")
    project.ran("--report")
    project.ran()
    assert (report := Path("results/flow/report.html")).exists()
    project.edit("flow.yaml", "Old", "New")
    project.ran()
    assert not report.exists()


def test_what_a_killed_run_left_is_removed(project):
    left, mine = (project.write(f"results/flow/.{name}.tmp", "") for name in ("0f" * 16, "mine"))
    project.ran()
    assert (left.exists(), mine.exists()) == (False, True)


@pytest.mark.parametrize("command", ["run", "plan"])
def test_a_step_without_its_file(project, command):
    project.write("flow.yaml", FLOW + "  b: {use: distribution, of: norm()}")
    done = project.call(command, "a", "--json")
    assert done.exit_code == 0 and '"a"' in done.stdout and '"b"' not in done.stdout
