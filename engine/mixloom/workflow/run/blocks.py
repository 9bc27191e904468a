"""A simulation study, divided into the blocks of replicates that are run and cached.

The blocks lie on a fixed grid, whatever the study's size. A block that a smaller study cut short
is continued by another, which is filed under the replicate at which it starts.
"""

from collections.abc import Iterator
from dataclasses import replace

from mixloom.cache.store import Receipt, Store
from mixloom.workflow.run.execution import Job, observed
from mixloom.workflow.run.failure import Failure
from mixloom.workflow.run.lookup import Lookup
from mixloom.workflow.run.rows import Rows
from mixloom.workflow.run.trials import BLOCK

_FEWEST = 2  # the first blocks are small, so that even a short study of slow trials is shared out
_USUAL = 25  # so many quick replicates outweigh the work of caching their block
_GROWTH = 0.1  # later ones hold this share of all before them: 100,000 replicates take 75 blocks


def grid(numbers: range) -> Iterator[range]:
    start = numbers.start
    while start < numbers.stop:
        size = max(_FEWEST, min(_USUAL, start), int(_GROWTH * start))
        yield range(start, min(start + size, numbers.stop))
        start += size


class Blocks:
    def __init__(self, lookup: Lookup, store: Store, *, force: bool = False) -> None:
        assert lookup.task.replicates is not None
        self.lookup, self._store, self.numbers = lookup, store, lookup.task.replicates
        self._receipts: dict[int, Receipt] = {}
        self.missing: dict[int, range] = {}
        """The blocks that have yet to finish, by their starts."""
        self.failure: Failure | None = None
        for cell in grid(self.numbers):
            start = cell.start
            while start < cell.stop and not force and (found := lookup.block_from(start)):
                self._receipts[start] = found
                start = store.get_view(found.result)["range"][1]
            if start < cell.stop:
                self.missing[start] = range(start, cell.stop)
        self._seconds = 0.0

    @property
    def count_done(self) -> int:
        return len(self.numbers) - sum(map(len, self.missing.values()))

    def job_from(self, start: int) -> Job:
        job, ends = self.lookup.job, {"start": start, "stop": self.missing[start].stop}
        return replace(job, use=BLOCK.name, arguments=job.arguments | ends)

    def finished(self, start: int, result: Receipt | Failure) -> None:
        del self.missing[start]
        if isinstance(result, Failure):
            self.failure = self.failure or result
        else:
            self._receipts[start] = result
            self._seconds += result.seconds
            self.lookup.record_block(start, result)

    def joined(self) -> Receipt | Failure:
        if self.failure:
            return self.failure
        receipts = [self._receipts[start] for start in sorted(self._receipts)]
        try:
            with observed() as (_, messages), self._store.listing() as artifacts:
                blocks = (self._store.get(each.result) for each in receipts)
                name = self._store.put(Rows.of(*blocks, stop=self.numbers.stop).table())
        except Exception as error:
            return Failure.of(error)
        plugins = {key: state for each in receipts for key, state in each.plugins.items()}
        reads = {key: state for each in receipts for key, state in each.reads.items()}
        home = max(each.home for each in receipts)
        return Receipt(
            name, name, sorted(set(artifacts)), plugins, messages, self._seconds, reads, home
        )
