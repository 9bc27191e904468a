"""The same rule for both sides: the best of several runs."""

import time

MOST_ROUNDS = 500
SHORTEST_TIMED, LONG = 1e-3, 5  # seconds


def seconds_of(job):
    started = time.perf_counter()
    answer = job()
    return time.perf_counter() - started, answer


def rounds_for(seconds):
    """A second's worth, but five unless that takes over ten."""
    return max(min(int(1 / seconds), MOST_ROUNDS), min(int(10 / seconds), 5), 1)


def best_run(job):
    """The seconds of one run, and its answer. A job of microseconds is timed in a loop."""
    if hasattr(job, "timed"):
        return job.timed()
    first, answer = seconds_of(job)
    if first > LONG:
        return first, answer
    seconds, _ = seconds_of(job)
    repeats = max(int(SHORTEST_TIMED / seconds), 1)

    def loop():
        for _ in range(repeats):
            job()

    runs = [seconds_of(loop)[0] / repeats for _ in range(rounds_for(seconds * repeats))]
    return min(seconds, *runs), answer
