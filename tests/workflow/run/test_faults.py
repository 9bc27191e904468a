"""Faults, with real processes."""

import ctypes
import json
import os
import random
import resource
import signal
import subprocess
import sys
import time

import pytest

import mixloom as ml

pytestmark = pytest.mark.slow

PLUGIN = """
    import os, pathlib, time
    import numpy as np
    import mixloom

    def grow(of: np.ndarray, pause: float = 0, gate: str = "") -> np.ndarray:
        print("chatter")
        time.sleep(pause)
        wait_at(gate)
        of += 1  # in place, on purpose
        return of

    def wait_at(gate):
        if gate:
            pathlib.Path(gate + ".reached").touch()
            for _ in range(3000):
                if pathlib.Path(gate).exists():
                    return
                time.sleep(0.01)

    def slow_read(path: pathlib.Path, gate: str) -> str:
        wait_at(gate)
        return path.read_text()

    def die(unless: str = "") -> int:
        if unless and os.path.exists(unless):
            return 1
        if unless:
            pathlib.Path(unless).touch()
        os._exit(9)

    def unstorable() -> object:
        return open

    @mixloom.hookimpl
    def mixloom_steps():
        return {step.__name__: step for step in (grow, slow_read, die, unstorable)}
"""
CHAIN = "steps:\n  s0:\n    use: grow\n    of: linspace(0, 1, 100)\n" + "".join(
    f"  s{i + 1}: {{use: grow, of: s{i}, pause: 0.02}}\n" for i in range(12)
)


@pytest.fixture
def lab(project):
    project.write("mine.py", PLUGIN)
    project.write("flow.yaml", CHAIN)
    return project


def start(*options, **popen):
    command = [
        sys.executable,
        "-m",
        "mixloom",
        "run",
        "flow.yaml",
        "--json",
        "--plugin",
        "mine.py",
        *options,
    ]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **popen
    )


def finish(process, status=0):
    output, errors = process.communicate(timeout=100)
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return json.loads(output)["steps"] if output else {}, errors


def assert_right(steps):
    assert [steps[f"s{i}"]["result"][0] for i in range(13)] == list(range(1, 14))


def reach(project, gate):
    for _ in range(3000):
        if (project.folder / f"{gate}.reached").exists():
            return
        time.sleep(0.01)
    pytest.fail("the step never started")


@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.parametrize(("finished", "delay"), [(1, 0), (4, 0.021), (8, 0.024)])
def test_the_next_run_resumes(lab, sign, finished, delay):
    lab.write("flow.yaml", CHAIN + "  last: {use: grow, of: s12, gate: open}\n")
    process = start(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler))
    while not process.stderr.readline().startswith(f"ran     s{finished}"):
        assert process.poll() is None
    time.sleep(delay)
    process.send_signal(sign)
    finish(process, 130 if sign == signal.SIGINT else -sign)
    lab.write("open", "")
    steps, _ = finish(start())
    assert_right(steps)
    assert {steps[f"s{i}"]["status"] for i in range(finished + 1)} == {"cached"}


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete"])
def test_any_damaged_file_is_noticed(lab, damage):
    lab.write("flow.yaml", CHAIN.partition("  s2")[0])
    want = {name: step["result"] for name, step in lab.steps("--plugin", "mine.py").items()}
    chooser = random.Random(0)
    for path in [each for each in (lab.folder / ".mixloom").rglob("*") if each.is_file()]:
        if not path.exists():
            continue
        data = bytearray(path.read_bytes())
        if damage == "flip" and data:
            data[chooser.randrange(len(data))] ^= 1 << chooser.randrange(8)
        path.write_bytes(data[: len(data) // 2] if damage == "truncate" else data)
        if damage == "delete":
            path.unlink()
        steps = (
            finish(start())[0] if path.name == "func_code.py" else lab.steps("--plugin", "mine.py")
        )
        assert {name: step["result"] for name, step in steps.items()} == want
    assert {step["status"] for step in finish(start())[0].values()} == {"cached"}


def test_a_full_disk(lab):
    lab.write("flow.yaml", CHAIN + "  big: {use: sample, of: norm(), size: 100000}\n")
    limited = start(
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
    )
    steps, errors = finish(limited, 1)
    assert "big: the cache cannot be written" in errors
    assert not list(lab.folder.rglob("*.tmp"))
    steps, _ = finish(start())
    assert [name for name, step in steps.items() if step["status"] == "ran"] == ["big"]


def obey_permissions():
    if os.geteuid() == 0:
        ctypes.CDLL(None).prctl(24, 1)  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE


def test_a_read_only_cache(lab):
    finish(start())
    lab.write("flow.yaml", CHAIN + "  new: {use: grow, of: s12}\n")
    subprocess.run(["chmod", "-R", "a-w", ".mixloom"], check=True)
    try:
        steps, errors = finish(start(preexec_fn=obey_permissions))
    finally:
        subprocess.run(["chmod", "-R", "u+w", ".mixloom"], check=True)
    assert "new results are not kept" in errors
    assert (steps["s12"]["status"], steps["new"]["result"][0]) == ("cached", 14)


def test_two_runs_at_once(lab):
    for process in [start(), start("--jobs", "2")]:
        assert_right(finish(process)[0])
    assert {step["status"] for step in finish(start())[0].values()} == {"cached"}


def test_a_data_file_that_changes_during_the_run(lab):
    lab.write("flow.yaml", "steps:\n  text: {use: slow_read, path: data.txt, gate: open}\n")
    lab.write("data.txt", "old")
    process = start()
    reach(lab, "open")
    lab.write("data.txt", "new")
    lab.write("open", "")
    assert "data.txt changed during the run" in finish(process, 1)[1]
    lab.write("data.txt", "old")
    assert finish(start())[0]["text"] == {"status": "ran", "result": "old"}


def test_steps_that_die_or_return_the_unstorable_fail_alone(lab):
    lab.write(
        "flow.yaml",
        CHAIN + "  odd: {use: unstorable}\n  dead: {use: die}\n  after: {use: grow, of: dead}\n",
    )
    steps, errors = finish(start("--jobs", "2"), 1)
    assert_right(steps)
    assert [steps[name]["status"] for name in ("odd", "dead", "after")] == [
        "failed",
        "failed",
        "skipped",
    ]
    assert "odd: a builtin_function_or_method cannot be stored" in errors
    assert "dead: the worker that ran it died" in errors


def test_gc_spares_a_live_run_and_all_that_is_not_cache(lab):
    lab.write("old.yaml", "steps:\n  old: {use: sample, of: norm(), size: 999}\n")
    lab.ran(file="old.yaml")
    lab.ran("--plugin", "mine.py")
    for path in (lab.folder / ".mixloom").rglob("*"):
        os.utime(path, (0, 0))
    notes = lab.write(".mixloom/notes.txt", "mine")
    lab.write("flow.yaml", CHAIN + "  last: {use: grow, of: s12, gate: open}\n")
    process = start()
    reach(lab, "open")
    assert "1 live runs" in lab.call("cache", "info").stdout
    assert (
        lab.call("cache", "gc", "--max-age", "1d").exit_code
        == lab.call("cache", "clear").exit_code
        == 0
    )
    lab.write("open", "")
    assert_right(finish(process)[0])
    assert (lab.ran("--plugin", "mine.py"), lab.ran(file="old.yaml")) == (set(), {"old"})
    lab.call("cache", "gc", "--max-size", "1MB")
    assert lab.ran("--plugin", "mine.py") == set()
    lab.call("cache", "clear")
    assert ": 0 files" in lab.call("cache", "info").stdout
    assert notes.read_text() == "mine"


CLUSTER = """
import sys, dask, distributed
if __name__ == "__main__":
    dask.config.set({"distributed.scheduler.allowed-failures": 1})
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", protocol="tcp", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()
"""


def test_a_cluster_whose_workers_die(lab):
    lab.write("cluster.py", CLUSTER)
    draws = "  draws: {use: sample, of: t(3), size: 9}\n"
    draws += "  study: {use: replicate, of: trial.yaml, times: 40, keep: {kept: mean(x)}}\n"
    lab.write("trial.yaml", "steps: {x: {use: sample, of: norm(), size: 2}}")
    lab.write("flow.yaml", CHAIN + draws)
    serial, _ = finish(start("--cache", "serial"))
    lab.write(
        "flow.yaml", CHAIN + draws + "  once: {use: die, unless: died}\n  always: {use: die}\n"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    command, elsewhere = (
        [sys.executable, lab.folder / "cluster.py"],
        lab.write("else/where", "").parent,
    )
    with subprocess.Popen(command, text=True, cwd=elsewhere, **pipes) as cluster:
        address = cluster.stdout.readline().strip()
        assert finish(start("--scheduler", address, "once"))[0] == {
            "once": {"status": "ran", "result": 1}
        }
        assert (lab.folder / "died").exists()  # a relative path is the run's, and not the worker's
        assert finish(start("--scheduler", address, "s12", "draws", "study"))[0] == serial
        assert "always: the worker that ran it died" in finish(start("--scheduler", address), 1)[1]
        cluster.communicate(timeout=60)


def test_a_result_never_overwrites_an_input(project):
    data = project.write("studies.csv", "A note above\ny,se\n1,1\n3,2\n").read_bytes()
    project.write("flow.yaml", "steps:\n  studies: {use: read_table, path: studies.csv}\n")
    result = project.call("run", "--out", ".")
    assert result.exit_code == 2
    assert "would overwrite" in result.output
    assert (project.folder / "studies.csv").read_bytes() == data


def test_an_installed_plugin_may_be_named_as_a_file_too(project):
    from mixloom_plugins import queries

    assert project.call("eval", "norm()", "--mean", "--plugin", queries.__file__).exit_code == 0


def test_a_long_step_shows_its_progress_and_workers_die_with_the_run(lab):
    lab.write("flow.yaml", "steps:\n  a: {use: grow, of: 1}\n  b: {use: grow, of: a, gate: open}\n")
    process = start("--jobs", "2")
    while not (line := process.stderr.readline()).startswith("running b"):
        assert line
    assert line.endswith(" s); 1 of 2 done\n")
    reach(lab, "open")
    process.kill()
    process.communicate(timeout=20)  # the pipes close only once the workers have gone too


def test_an_index_that_cannot_be_written_is_reported(lab):
    finish(start())
    lab.write("flow.yaml", CHAIN + "  new: {use: grow, of: s12}\n")
    subprocess.run(["chmod", "-R", "a-w", ".mixloom/v1/index"], check=True)
    try:
        _, errors = finish(start(preexec_fn=obey_permissions))
    finally:
        subprocess.run(["chmod", "-R", "u+w", ".mixloom"], check=True)
    assert errors.count("index of the cache") == 1


def test_a_cluster_that_loses_its_last_worker(lab, monkeypatch):
    monkeypatch.setattr("mixloom.workflow.run.workers._PATIENCE", 1.0)
    lab.write(
        "cluster.py",
        CLUSTER.replace("n_workers=2", "n_workers=1, worker_class=Once").replace(
            "if __name__",
            "class Once(distributed.Nanny):\n    async def instantiate(self):\n"
            "        self.instantiate = lambda: asyncio.sleep(0)\n"
            "        return await super().instantiate()\nimport asyncio\nif __name__",
        ),
    )
    lab.write("flow.yaml", "steps:\n  a: {use: die}\n")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "cluster.py"], text=True, **pipes) as cluster:
        address = cluster.stdout.readline().strip()
        result = lab.call("run", "--plugin", "mine.py", "--scheduler", address)
        cluster.communicate(timeout=60)
    assert (result.exit_code, "has no workers left" in result.output) == (1, True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_dask_client(project):
    distributed = pytest.importorskip("distributed")
    file = project.write("flow.yaml", "steps: {x: {use: sample, of: norm(), size: 2}}")
    local = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc://"}
    with distributed.Client(**local, set_as_default=False) as client:
        there = ml.run(file, scheduler=client)
        assert (there.status["x"], client.submit(abs, -2).result()) == ("ran", 2)
    assert there["x"].tolist() == ml.run(file, force=True)["x"].tolist()
    for scheduler, said in ((client, "Client is closed"), (8786, "an address or a Dask Client")):
        with pytest.raises(ml.MixloomError, match=said):
            ml.run(file, scheduler=scheduler, force=True)
