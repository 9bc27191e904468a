"""Each benchmark times Mixloom and a peer in the same run, construction included.

They run one at a time. The summary has every row with its goal, and a run of the whole folder
rewrites the table in docs/performance.md, which has the rows that `page.py` chooses.
"""

import tracemalloc
from pathlib import Path

import pytest
from tests.benchmarks import page
from tests.benchmarks.page import Row
from tests.benchmarks.timing import LONG, best_run, rounds_for, seconds_of

ROWS = pytest.StashKey[list]()


def pytest_addoption(parser):
    parser.addoption(
        "--scaling",
        action="store_true",
        help="also measure peak memory, and the time at ten times the size",
    )


def pytest_configure(config):
    if config.getoption("numprocesses", None):
        raise pytest.UsageError("benchmarks that run side by side slow each other. Leave out -n.")


def peak_memory(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.fixture
def versus(benchmark, request):
    """Time `ours` beside the fastest of `peers`, record a row, and return both answers.

    `error` measures an answer against an exact value; `larger` is our job at ten times the size.
    """

    def compare(job, ours, peers, *, goal=None, error=None, larger=None, memory=peak_memory):
        first_seconds, _ = seconds_of(ours)  # which pays for any imports
        rounds = rounds_for(first_seconds if first_seconds > LONG else seconds_of(ours)[0])
        answer = benchmark.pedantic(ours, rounds=rounds)
        row, peer_answer = Row(job, benchmark.stats.stats.min, goal=goal), None
        if peers:
            runs = {name: best_run(peer) for name, peer in peers.items()}
            row.peer, (row.peer_seconds, peer_answer) = min(runs.items(), key=lambda run: run[1][0])
            if max(row.seconds, row.peer_seconds) < LONG:  # again, in case the machine has drifted
                row.seconds = min(row.seconds, best_run(ours)[0])
                row.peer_seconds = min(row.peer_seconds, best_run(peers[row.peer])[0])
        if error:
            row.error = error(answer)
            row.peer_error = None if peer_answer is None else error(peer_answer)
        if request.config.getoption("scaling", False):
            row.memory = memory and memory(ours)
            row.growth = larger and best_run(larger)[0] / row.seconds
        benchmark.extra_info.update(vars(row))
        request.config.stash.setdefault(ROWS, []).append(row)
        return answer, peer_answer

    return compare


def pytest_terminal_summary(terminalreporter, exitstatus, config):
    if not (rows := config.stash.get(ROWS, [])):
        return
    terminalreporter.write(page.summary(rows))
    whole_folder = [Path(each).resolve() for each in config.args] == [Path(__file__).parent]
    if whole_folder and not config.option.keyword and exitstatus == 0:
        terminalreporter.write_line(page.rewrite(rows))
