"""A result's numbers in brief, so that another run's can be compared with them."""

from collections.abc import Iterator
from itertools import chain, combinations, islice
from typing import Any

import numpy as np

from mixloom.cache.store import Store
from mixloom.datatypes.table import Table
from mixloom.files.digests import canonical, digest_of, digest_of_pieces
from mixloom.numerics.arrays import Array
from mixloom.workflow.views import as_json

_MOST_NUMBERS = 2000
_MOST_TRIED = 300  # sets of columns; a lock file has only a digest of their names


def fingerprint(result: str, store: Store) -> dict[str, Any]:
    """A result's numbers, and a digest of the rest. Many numbers are summed in blocks."""
    skeleton: list[Any] = []
    arrays = [np.empty(0), *_numbers(store.get_encoded(result), store, skeleton)]
    if sum(array.size for array in arrays) <= _MOST_NUMBERS:
        return {"structure": digest_of(skeleton), "numbers": as_json(np.concatenate(arrays))}
    sums = []
    for _, block in _blocks(arrays):
        finite = block[np.isfinite(block)]
        sums.append([np.maximum(sign * finite, 0).sum() for sign in (1, -1)])
    structure = digest_of_pieces(_with_places_of_gaps(skeleton, arrays))
    return {"structure": structure, "numbers": as_json(np.array(sums).T.ravel())}


def _blocks(arrays: list[Array]) -> Iterator[tuple[int, Array]]:
    """The arrays end to end, in even blocks with their starts, and never all in memory."""
    ends = np.cumsum([array.size for array in arrays])
    starts = np.linspace(0, ends[-1], _MOST_NUMBERS // 2, endpoint=False).astype(int).tolist()
    for start, stop in zip(starts, [*starts[1:], ends[-1]], strict=True):
        first, last = ends.searchsorted(start, "right"), ends.searchsorted(stop)
        offsets = ((arrays[k], ends[k] - arrays[k].size) for k in range(first, last + 1))
        yield (
            start,
            np.concatenate([array[max(start - at, 0) : stop - at] for array, at in offsets]),
        )


def _with_places_of_gaps(skeleton: list[Any], arrays: list[Array]) -> Iterator[bytes]:
    """The JSON of the skeleton with one more item: the places of what is not finite."""
    yield canonical([*skeleton, []])[:-2]
    comma = b""
    for start, block in _blocks(arrays):
        if (places := start + np.flatnonzero(~np.isfinite(block))).size:
            yield comma + canonical(places.tolist())[1:-1]
            comma = b","
    yield b"]]"


def _numbers(encoded: Any, store: Store, skeleton: list[Any]) -> Iterator[Array]:
    if isinstance(encoded, float):
        yield np.array([encoded])
    elif isinstance(encoded, dict) and encoded.get("type") == "array" and "digest" in encoded:
        array = store.get_array(encoded["digest"], mapped=True)
        skeleton.append(array.shape if array.dtype.kind in "fc" else encoded["digest"])
        if array.dtype.kind in "fc":
            yield array.ravel().view(float)
    elif isinstance(encoded, dict) and encoded.get("type") == "answers":
        yield from _numbers(encoded["answers"], store, skeleton)  # the rest only repeats the inputs
    elif isinstance(encoded, dict) and encoded.get("type") == "figure" and "others" in encoded:
        yield from _numbers({k: v for k, v in encoded.items() if k != "others"}, store, skeleton)
    elif isinstance(encoded, list | dict):
        skeleton.append(list(encoded) if isinstance(encoded, dict) else len(encoded))
        for item in encoded.values() if isinstance(encoded, dict) else encoded:
            yield from _numbers(item, store, skeleton)
    else:
        skeleton.append(encoded)


def difference(recorded: dict[str, Any], found: dict[str, Any]) -> float:
    """The largest relative difference between two fingerprints."""
    old, new = (np.array(each["numbers"], float) for each in (recorded, found))
    if recorded["structure"] != found["structure"] or old.shape != new.shape:
        return np.inf
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(all="ignore"):
        gaps = np.abs(old - new)[differ] / np.maximum(np.abs(old), np.abs(new))[differ]
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max(initial=0.0))


def without_new_columns(
    result: str, store: Store, recorded: dict[str, Any]
) -> tuple[dict[str, Any], tuple[str, ...]] | None:
    """If a table has gained columns: the fingerprint of the recorded ones, and the new names."""
    if not isinstance(table := store.get_view(result), Table):
        return None
    choices = chain.from_iterable(combinations(table, count) for count in range(1, len(table)))
    for new in islice(choices, _MOST_TRIED):
        rest = Table({name: table[name] for name in table if name not in new})
        if (found := fingerprint(store.put(rest), store))["structure"] == recorded["structure"]:
            return found, new
    return None
