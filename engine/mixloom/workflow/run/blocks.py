"""A simulation study, divided into the blocks of replicates that are run and cached.

The replicates lie in the cells of a fixed grid, whatever the study's size. Each entry of `keep`
has a key of its own. Entries that were computed together are a group, which has a chain of blocks
for each cell. A block holds what its cell still lacked: all of it, the rest of a smaller study, a
new entry, or what the machine let fail.
"""

import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mixloom.cache.store import Receipt, Store, root_of
from mixloom.datatypes import storage
from mixloom.numerics.arrays import Array
from mixloom.tracking.reads import UNSETTLED, Footprint, in_words
from mixloom.workflow.failure import Failure
from mixloom.workflow.replicates.block_step import Spans, numbers_in, spans_of
from mixloom.workflow.replicates.tabulation import Share, Tabulation
from mixloom.workflow.run.execution import Job, observed
from mixloom.workflow.run.study_lookup import Group, StudyLookup

_FEWEST = 2  # the first blocks are small, so that even a short study of slow ones is shared out
_USUAL = 25  # so many quick replicates outweigh the work of caching their block
_GROWTH = 0.1  # later ones hold this share of all before them: 100,000 replicates take 75 blocks
_HELD_BACK = 3  # one block in so many; together, they outlast the largest of the others
_MOST_CRASHES = 3  # each costs a new pool of workers, and more suggest that all will crash


def grid(numbers: range) -> Iterator[range]:
    start = numbers.start
    while start < numbers.stop:
        size = max(_FEWEST, min(_USUAL, start), int(_GROWTH * start))
        yield range(start, min(start + size, numbers.stop))
        start += size


@dataclass
class Block:
    """One that has yet to run."""

    cell: int
    """Its first replicate."""
    wanted: dict[str, Array]
    """For each entry, the replicates that it lacks."""
    links: dict[Group, int]
    """For each group, the length of its chain in this cell so far."""
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def size(self) -> int:
        return np.unique(np.concatenate(list(self.wanted.values()))).size


class _Supply(NamedTuple):
    receipt: Receipt
    numbers: Array


class Blocks:
    def __init__(self, lookup: StudyLookup, store: Store, *, force: bool = False) -> None:
        self.lookup, self._store, self.numbers = lookup, store, lookup.numbers
        self._supplies: dict[str, list[_Supply]] = {entry: [] for entry in lookup.entries}
        self._failure: Failure | None = None
        self._crashes: list[int] = []
        if force:
            lookup.drop_groups()
        self._groups = [] if force else lookup.groups()
        lacking = map(self._lacking, grid(self.numbers))
        self.waiting = deque(block for block in lacking if block.wanted)
        self.count_done = len(self.numbers) - sum(block.size for block in self.waiting)
        self._running = 0

    @property
    def is_over(self) -> bool:
        return not (self.waiting or self._running)

    def end_with_small_blocks(self) -> None:
        """So that the workers finish together. Most still go in order, for steady progress."""
        blocks = list(self.waiting)
        held_back = blocks[::-_HELD_BACK]
        del blocks[::-_HELD_BACK]
        self.waiting = deque(blocks + held_back)

    def next_job(self) -> tuple[Block, Job]:
        block, self._running = self.waiting.popleft(), self._running + 1
        job = self.lookup.job_for(list(block.wanted))
        wanted = storage.encode({entry: spans_of(x) for entry, x in block.wanted.items()})
        arguments = job.arguments | {"wanted": wanted, "marker": str(self._marker(block))}
        return block, replace(job, arguments=arguments)

    def finished(self, block: Block, result: Receipt | Failure) -> None:
        self._running -= 1
        last = self._last_begun(block)
        if isinstance(result, Receipt):
            self.count_done += block.size
            for entry, numbers in block.wanted.items():
                self._supplies[entry].append(_Supply(result, numbers))
            if any(self._settled_in(result).values()):
                group = self._group_of(block)
                self.lookup.record_block(group, block.cell, block.links.get(group, 0), result)
        elif result.is_a_crash and last is not None:
            self._after_a_crash(block, last, result)
        else:
            self._failure = self._failure or result

    def joined(self) -> Receipt | Failure:
        if self._failure:
            return self._failure
        supplies = [each for own in self._supplies.values() for each in own]
        receipts = list({id(each.receipt): each.receipt for each in supplies}.values())
        reads: Footprint = {}
        for key, state in (pair for each in receipts for pair in each.reads.items()):
            if reads.setdefault(key, state) != state or state == UNSETTLED:
                return Failure(
                    f"{in_words(key, short=True)} changed during the run. Run again.", ""
                )
        try:
            with observed() as (_, messages), self._store.listing() as artifacts:
                tabulation = self._tabulation({each.result for each in receipts})
                name = self._store.put(tabulation.table())
        except Exception as error:
            return Failure.of(error)
        self.lookup.is_settled = not tabulation.unsettled
        plugins = {key: state for each in receipts for key, state in each.plugins.items()}
        seconds = sum({each.result: each.seconds for each in receipts}.values())
        home = max(each.home for each in receipts)
        return Receipt(name, name, sorted(set(artifacts)), plugins, messages, seconds, reads, home)

    def _group_of(self, block: Block) -> Group:
        for group in self._groups:
            if block.wanted.keys() == set(group.entries):
                return group
        self._groups.append(self.lookup.new_group(block.wanted))
        return self._groups[-1]

    def _lacking(self, cell: range) -> Block:
        missing = dict.fromkeys(self._supplies, np.array(cell))
        links = dict.fromkeys(self._groups, 0)
        for group in self._groups:
            while missing.keys() & group.entries and (
                found := self.lookup.block(group, cell.start, links[group])
            ):
                links[group] += 1
                for entry, spans in self._settled_in(found).items():
                    if entry in missing:
                        is_there = np.isin(missing[entry], numbers_in(spans))
                        self._supplies[entry].append(_Supply(found, missing[entry][is_there]))
                        missing[entry] = missing[entry][~is_there]
                missing = {entry: numbers for entry, numbers in missing.items() if numbers.size}
        return Block(cell.start, missing, links)

    def _settled_in(self, receipt: Receipt) -> dict[str, Spans]:
        entries = self._store.get_view(receipt.result)["entries"]
        return {entry: record["settled"] for entry, record in entries.items()}

    def _tabulation(self, results: set[str]) -> Tabulation:
        blocks = {result: self._store.get(result) for result in results}
        kept = {
            name: [Share(blocks[x.receipt.result], entry, x.numbers) for x in self._supplies[entry]]
            for name, entry in self.lookup.entry_of.items()
        }
        return Tabulation(self.numbers, kept, list(self.lookup.design.workflow.templates))

    def _marker(self, block: Block) -> Path:
        return root_of(self._store.folders[0]) / "live" / f"{block.name}.replicate"

    def _last_begun(self, block: Block) -> int | None:
        last = None
        with suppress(OSError, ValueError):
            last = int(self._marker(block).read_bytes())
            self._marker(block).unlink()
        return last

    def _after_a_crash(self, block: Block, culprit: int, crash: Failure) -> None:
        """The rest of its block runs without it, so that the next run has only it left to do."""
        self._crashes = sorted([*self._crashes, culprit])
        which = ", ".join(map(str, self._crashes))
        self._failure = replace(
            crash,
            message=f"in replicate{'s' * (len(self._crashes) > 1)} {which}, {crash.message} "
            f"With `only: {self._crashes[0]}`, that replicate runs alone.",
        )
        rest = {entry: x[x != culprit] for entry, x in block.wanted.items()}
        if len(self._crashes) >= _MOST_CRASHES:
            self.waiting.clear()
        elif rest := {entry: numbers for entry, numbers in rest.items() if numbers.size}:
            self.waiting.append(Block(block.cell, rest, block.links))
