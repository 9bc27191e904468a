"""Whole processes, beside Snakemake on a graph of the same shape: 20 chains of 10 steps."""

import shutil
import subprocess
import sys

import joblib
import pytest

import mixloom as ml

PLUGIN = """
import mixloom

def add(to: float, work: int = 0) -> float:
    return to + 1 + 0 * sum(range(work))

@mixloom.hookimpl
def mixloom_steps():
    return {"add": add}
"""
SNAKEFILE = """
rule all:
    input: expand("out/{chain}_9", chain=range(20))
rule add:
    input: lambda at: [f"out/{at.chain}_{int(at.link) - 1}"] if int(at.link) else []
    output: "out/{chain}_{link}"
    shell: "echo 1 > {output}"
"""


def write_chains(project, chains, links):
    project.write("mine.py", PLUGIN)
    steps = (
        f"  s{i}_{j}:\n    use: add\n    to: {f's{i}_{j - 1}' if j else 1e6 * i}\n"
        for i in range(chains)
        for j in range(links)
    )
    project.write("flow.yaml", "steps:\n" + "".join(steps))


def call(module, *arguments, cold=()):
    for folder in cold:
        shutil.rmtree(folder, ignore_errors=True)
    subprocess.run([sys.executable, "-m", module, *arguments], check=True, capture_output=True)


@pytest.mark.parametrize(("state", "goal"), [("cached", 2.5), ("cold", 1)])
def test_200_steps(versus, project, state, goal):
    write_chains(project, 20, 10)
    project.write("Snakefile", SNAKEFILE)

    def ours():
        call(
            "mixloom",
            "run",
            "flow.yaml",
            "--plugin",
            "mine.py",
            cold=[".mixloom", "results"] * (state == "cold"),
        )

    def peer():
        call("snakemake", "--cores", "1", cold=[".snakemake", "out"] * (state == "cold"))

    if state == "cached":
        peer()
    versus(f"a {state} 200-step workflow", ours, {"Snakemake": peer}, goal=goal, in_process=False)
    assert float((project.folder / "results/flow/s0_9.json").read_text()) == 10


@pytest.mark.parametrize("shape", [(1, 1000), (1000, 1), (1, 10_000), (10_000, 1)], ids=str)
def test_cached_steps(versus, project, shape):
    write_chains(project, *shape)
    cached = joblib.Memory("bare", verbose=0).cache(_identity)
    count = shape[0] * shape[1]
    cached(0)
    results, _ = versus(
        f"a {'chain' if shape[0] == 1 else 'row'} of {count:,} cached steps",
        lambda: ml.run("flow.yaml", plugins=["mine.py"]),
        {"joblib.Memory": lambda: [cached(0) for _ in range(count)]},
        in_process=False,
        goal=0.1,
    )
    assert set(results.status.values()) == {"cached"}


def _identity(value):
    return value


def test_two_jobs(versus, project):
    project.write("mine.py", PLUGIN)
    project.write(
        "flow.yaml", "steps:\n  s: {use: add, matrix: {x: 'linspace(1, 8, 8)'}, to: x, work: 1e8}\n"
    )
    command = "mixloom", "run", "flow.yaml", "--plugin", "mine.py", "--force"
    versus(
        "eight slow steps, with `--jobs 2`",
        lambda: call(*command, "--jobs", "2"),
        {"`--jobs 1`": lambda: call(*command)},
        in_process=False,
        goal=1.6,
    )
    assert float((project.folder / "results/flow/s[x=8].json").read_text()) == 9
