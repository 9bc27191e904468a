"""Each benchmark times Mixloom and a peer in the same run, construction included.

A run of the whole folder rewrites the table in docs/performance.md.
"""

import re
import time
import tracemalloc
from pathlib import Path

import pytest

ROWS = pytest.StashKey[list]()
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
MOST_ROUNDS = 500
SHORTEST_TIMED, LONG = 1e-3, 5  # seconds
HEADER = "Job|Ours|Peer|Its time|Ratio|Goal|Our error|Its error|Peak memory|10x size"


def seconds_of(job):
    started = time.perf_counter()
    answer = job()
    return time.perf_counter() - started, answer


def rounds_for(seconds):
    """The same rule for both sides: a second's worth, but five unless that takes over ten."""
    return max(min(int(1 / seconds), MOST_ROUNDS), min(int(10 / seconds), 5), 1)


def fastest(timed_job):
    first = timed_job()
    runs = [first, *(timed_job() for _ in range(rounds_for(first[0]) - 1))]
    return min(runs, key=lambda run: run[0])


def best_run(job):
    """The seconds of one run, and its answer. A job of microseconds is timed in a loop."""
    if hasattr(job, "timed"):
        return job.timed()
    if (first := seconds_of(job))[0] > LONG:
        return first
    repeats = max(int(SHORTEST_TIMED / seconds_of(job)[0]), 1)
    seconds, answers = fastest(lambda: seconds_of(lambda: [job() for _ in range(repeats)]))
    return seconds / repeats, answers[0]


def peak_memory(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(seconds):
    if seconds < 0.9995e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


@pytest.fixture
def versus(benchmark, request):
    """Time `ours` beside the fastest of `peers`, record a row, and return both answers.

    `error` measures an answer against an exact value; `larger` is our job at ten times the size.
    """

    def compare(
        job,
        ours,
        peers,
        *,
        goal=None,
        error=None,
        larger=None,
        memory=peak_memory,
    ):
        ours()  # so that imports do not cut the number of rounds
        answer = benchmark.pedantic(ours, rounds=rounds_for(seconds_of(ours)[0]))
        seconds = benchmark.stats.stats.min
        comparison, peer_answer = [""] * 4, None
        if peers:
            runs = {name: best_run(peer) for name, peer in peers.items()}
            name, (theirs, peer_answer) = min(runs.items(), key=lambda run: run[1][0])
            # Ours is timed on both sides of the peers, in case the machine's speed has drifted.
            seconds = min(seconds, best_run(ours)[0])
            ratio = theirs / seconds
            benchmark.extra_info.update(peer=name, ratio=ratio, goal=goal)
            comparison = [
                name,
                duration(theirs),
                f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 1 else 2}f}x",
                f"{goal:g}x" + ", **missed**" * (ratio < goal) if goal else "",
            ]
        row = [
            job,
            duration(seconds),
            *comparison,
            *(
                f"{error(each):.0e}" if error and each is not None else ""
                for each in (answer, peer_answer)
            ),
            f"{memory(ours) / 1e6:.1f} MB" if memory else "",
            f"{best_run(larger)[0] / seconds:.1f}x" if larger else "",
        ]
        request.config.stash.setdefault(ROWS, []).append(row)
        return answer, peer_answer

    return compare


def pytest_terminal_summary(terminalreporter, exitstatus, config):
    if not (rows := config.stash.get(ROWS, [])):
        return
    rows = [HEADER.split("|"), ["---"] * len(rows[0]), *rows]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    terminalreporter.write(table)
    whole_folder = [Path(each).resolve() for each in config.args] == [Path(__file__).parent]
    if whole_folder and not config.option.keyword and exitstatus == 0:
        page = PAGE.read_text(encoding="utf-8")
        page = re.sub(r"(?m)^\| Job .*\n(\|.*\n)*", lambda _: table, page)
        PAGE.write_text(page, encoding="utf-8")
