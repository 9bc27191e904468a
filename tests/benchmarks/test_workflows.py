"""Whole processes. Snakemake gets a graph of the same shape: 20 chains of 10 steps."""

import compileall
import shutil
import subprocess
import sys

import pytest
from tests.comparing import approx

import mixloom as ml
import mixloom_plugins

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


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """As pip has compiled the peers."""
    for package in (ml, mixloom_plugins):
        compileall.compile_dir(package.__path__[0], quiet=1)


@pytest.mark.parametrize(
    ("job", "model"),
    [
        ("to its first cdf", "ml.mixture(ml.norm([0, 4], [1, 2]), [3, 1])"),
        ("with the model as text", "ml.distribution('mixture(norm([0, 4], [1, 2]), [3, 1])')"),
    ],
)
def test_a_new_process(versus, job, model):
    def printed(code):
        return float(subprocess.run([sys.executable, "-c", code], capture_output=True).stdout)

    by_scipy = "from scipy import stats; print(stats.norm.cdf(3.3, [0, 4], [1, 2]) @ [0.75, 0.25])"
    ours, theirs = versus(
        f"a new process, {job}",
        lambda: printed(f"import mixloom as ml; print({model}.cdf(3.3))"),
        {"scipy": lambda: printed(by_scipy)},
        goal=2,
        memory=None,
    )
    assert ours == approx(theirs, rel=1e-14)


def write_chains(project, chains, links, file="flow.yaml"):
    project.write("mine.py", PLUGIN)
    steps = (
        f"  s{i}_{j}:\n    use: add\n    to: {f's{i}_{j - 1}' if j else 1e6 * i}\n"
        for i in range(chains)
        for j in range(links)
    )
    project.write(file, "steps:\n" + "".join(steps))


def call(module, *arguments, cold=(), prefix=()):
    for folder in cold:
        shutil.rmtree(folder, ignore_errors=True)
    command = [*prefix, sys.executable, "-m", module, *arguments]
    return subprocess.run(command, check=True, capture_output=True).stdout


def process_memory(job):
    """In bytes. A fresh parent measures it, since a child's peak starts at its parent's size."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(job(prefix=[sys.executable, "-c", script])) * (
        1 if sys.platform == "darwin" else 1024
    )


@pytest.mark.parametrize(("state", "goal"), [("cached", 3), ("cold", 1)])
def test_200_steps(versus, project, pytestconfig, state, goal):
    write_chains(project, 20, 10)
    write_chains(project, 200, 10, "larger.yaml")
    project.write("Snakefile", SNAKEFILE)
    is_cold = state == "cold"

    def ours(file="flow.yaml", prefix=()):
        cold = [".mixloom", "results"] * is_cold
        return call("mixloom", "run", file, "--plugin", "mine.py", cold=cold, prefix=prefix)

    def peer():
        call("snakemake", "--cores", "1", cold=[".snakemake", "out"] * is_cold)

    if not is_cold:
        peer()
        if pytestconfig.getoption("scaling", False):
            ours("larger.yaml")
    versus(
        f"a {state} 200-step workflow",
        ours,
        {"Snakemake": peer},
        goal=goal,
        larger=lambda: ours("larger.yaml"),
        memory=process_memory,
    )
    assert float((project.folder / "results/flow/s0_9.json").read_text()) == 10


def test_two_jobs(versus, project):
    project.write("mine.py", PLUGIN)
    project.write(
        "flow.yaml", "steps:\n  s: {use: add, matrix: {x: 'linspace(1, 8, 8)'}, to: x, work: 4e7}\n"
    )
    command = "mixloom", "run", "flow.yaml", "--plugin", "mine.py", "--force"
    versus(
        "eight slow steps, `--jobs 2`",
        lambda: call(*command, "--jobs", "2"),
        {"`--jobs 1`": lambda: call(*command)},
        memory=None,
        goal=1.6,
    )
    assert float((project.folder / "results/flow/s[x=8].json").read_text()) == 9


TRIAL = """
steps:
  x: {use: sample, of: "norm(0, 1.2)", size: 6}
  fit: {use: meta_analysis, y: x, se: 1, tau_prior: halfnorm()}
"""


def write_study(project, trial, times, keep):
    project.write("trial.yaml", trial)
    step = f"{{use: replicate, of: trial.yaml, times: {times}, keep: {{kept: '{keep}'}}}}"
    return project.write("flow.yaml", f"steps:\n  runs: {step}\n")


def test_replicates_beside_a_loop(versus, project):
    study = write_study(project, TRIAL, 100, "fit.mu.ppf(0.025)")
    law, prior = ml.norm(0, 1.2), ml.halfnorm()
    versus(
        "100 replicates of a meta-analysis",
        lambda: ml.run(study, force=True),
        {
            "a Python loop": lambda: [
                ml.meta_analysis(law.rvs(6, seed), 1, prior).mu.ppf(0.025) for seed in range(100)
            ]
        },
        goal=0.8,
        memory=None,
    )


def test_replicates_with_two_jobs(versus, project):
    write_study(project, TRIAL, 1400, "fit.mu.ppf(0.025)")
    command = "mixloom", "run", "flow.yaml", "--force"
    versus(
        "a study of 20 s, `--jobs 2`",
        lambda: call(*command, "--jobs", "2"),
        {"`--jobs 1`": lambda: call(*command)},
        memory=None,
        goal=1.7,
    )


def test_many_cheap_replicates(project):
    write_study(project, "steps: {x: {use: sample, of: norm(), size: 2}}", 100_000, "mean(x)")
    call("mixloom", "run", "flow.yaml")
    assert (project.folder / "results/flow/mixloom.lock").stat().st_size < 200_000
    assert sum(each.is_file() for each in (project.folder / ".mixloom").rglob("*")) < 400
    assert len(set(ml.read_table("results/flow/runs.csv").kept)) == 100_000
