"""Ask queries of seeded random models, list what went wrong, and sum up."""

import argparse
import collections
import multiprocessing
import sys
from functools import partial

import numpy as np
from tests.stress.formulas import formula_trial
from tests.stress.judge import trial
from tests.stress.nested import nested_trial
from threadpoolctl import threadpool_limits

SLOW = 1.0  # seconds


def numbered(run, seed):
    return seed, run(seed)


def main(wanted, first_seed, run):
    queries, models = [], 0
    seeds = range(first_seed, first_seed + wanted)
    with multiprocessing.Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        for seed, asked in pool.imap_unordered(partial(numbered, run), seeds):
            for outcome in {each.outcome for each in asked}:
                alike = [each for each in asked if each.outcome == outcome]
                worst = max(alike, key=lambda each: each.seconds)
                if outcome != "ok" or worst.seconds > SLOW:
                    count = sum(outcome != "ok" or each.seconds > SLOW for each in alike)
                    line = f"{outcome} x{count} {worst.seconds:.1f}s {worst.text} {worst.detail}"
                    print(seed, line, flush=True)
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
    parser = argparse.ArgumentParser("python -m tests.stress", description=__doc__)
    parser.add_argument("queries", type=int)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("--formulas", action="store_true", help="awkward formulas for propagate")
    parser.add_argument("--nested", action="store_true", help="deep models, everyday parameters")
    given = parser.parse_args()
    chosen = formula_trial if given.formulas else nested_trial if given.nested else trial
    sys.exit(main(given.queries, given.first_seed, chosen))
