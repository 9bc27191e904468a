"""One block of replicates, as a worker runs it: from the texts that the run read and hashed."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.numerics.arrays import Array
from mixloom.steps.step import Step, pickled
from mixloom.workflow.replicates.in_memory import OUTSIDE, Replicator
from mixloom.workflow.spec.commands import trusting
from mixloom.workflow.written.files import WorkflowFiles
from mixloom.workflow.written.given import from_data
from mixloom.workflow.written.seeds import Seed

Spans = list[list[int]]
"""Numbers of replicates: each pair is a start and a stop."""


def spans_of(numbers: Array) -> Spans:
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [[int(part[0]), int(part[-1]) + 1] for part in parts if part.size]


def numbers_in(spans: Spans) -> Array:
    return np.concatenate([np.empty(0, int), *(np.arange(*span) for span in spans)])


@pickled
def run_block(
    root: str,
    file: str,
    texts: dict[str, str],
    is_trusted: bool,
    params: Any,
    seed: int,
    known: dict[str, Any],
    keep: dict[str, str],
    wanted: dict[str, Spans],
    marker: str,
) -> Any:
    """The file `marker` holds the number of the replicate under way, in case the process dies."""
    files = WorkflowFiles(Path(root), texts)
    nodes = from_data(params, OUTSIDE).mapping("params")
    with trusting(is_trusted):
        replicator = Replicator(Path(file), nodes, files, Seed(seed), keep, known)
        return replicator.rows(_announced(wanted, Path(marker)))


def _announced(wanted: Mapping[str, Spans], marker: Path) -> Iterator[tuple[int, list[str]]]:
    numbers = {entry: set(numbers_in(spans).tolist()) for entry, spans in wanted.items()}
    with ExitStack() as stack:
        file = None
        with suppress(OSError):  # a full disk is no reason to stop yet
            file = stack.enter_context(marker.open("wb", buffering=0))
        for number in sorted(set().union(*numbers.values())):
            with suppress(OSError):
                if file:
                    file.seek(0)
                    file.write(b"%d" % number)  # it never gets shorter
            yield number, [entry for entry, own in numbers.items() if number in own]


BLOCK = Step("a block of replicates", run_block, plugin="mixloom")
