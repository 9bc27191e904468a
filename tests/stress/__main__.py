"""python -m tests.stress QUERIES [FIRST_SEED]: list what went wrong, and sum up."""

import collections
import itertools
import multiprocessing
import sys

import numpy as np
from tests.stress.judge import trial
from threadpoolctl import threadpool_limits

SLOW = 1.0  # seconds


def main(wanted, first_seed=0):
    queries, models = [], 0
    seeds = range(first_seed, first_seed + wanted)
    with multiprocessing.Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        for seed, asked in zip(seeds, pool.imap(trial, seeds), strict=True):
            notable = (each for each in asked if each.outcome != "ok" or each.seconds > SLOW)
            for _, (query, *more) in itertools.groupby(
                sorted(notable, key=lambda q: q.outcome), lambda q: q.outcome
            ):
                print(
                    f"{seed} {query.outcome} x{1 + len(more)} {query.seconds:.1f}s {query.text} {query.detail}",
                    flush=True,
                )
            queries, models = queries + asked, models + 1
            if len(queries) >= wanted:
                break
    counts = collections.Counter(query.outcome for query in queries)
    seconds = np.array([query.seconds for query in queries])
    print(f"{len(queries):,} queries on {models:,} models: {dict(counts)}")
    print(
        f"{np.mean(seconds <= SLOW):.2%} within {SLOW:g} s; the slowest took {seconds.max():.1f} s"
    )
    return int(counts["missed"] + counts["crashed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
