"""A result's numbers in brief, so that another run's can be compared with them."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from mixloom.cache.store import Store
from mixloom.files.digests import canonical, digest_of, digest_of_pieces
from mixloom.numerics.arrays import Array
from mixloom.workflow.results.additions import Field, guesses, names_in, outermost, without
from mixloom.workflow.views import as_json

_MOST_NUMBERS = 2000
_FIGURE_AGAIN = ("others", "recipe")  # its fields that hold the same picture in another form


def fingerprint(result: str, store: Store) -> dict[str, Any]:
    """A result's numbers, a digest of the rest, and the names of its fields."""
    encoded = store.get_encoded(result)
    found = _in_brief(encoded, partial(store.get_array, mapped=True))
    return found | ({"names": names} if (names := names_in(encoded)) else {})


def _in_brief(encoded: Any, array_of: Callable[[str], Array]) -> dict[str, Any]:
    """Many numbers are summed in blocks."""
    skeleton: list[Any] = []
    arrays = [np.empty(0), *_numbers(encoded, array_of, skeleton)]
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


def _numbers(
    encoded: Any, array_of: Callable[[str], Array], skeleton: list[Any]
) -> Iterator[Array]:
    kind = encoded.get("type") if isinstance(encoded, dict) else None
    if isinstance(encoded, float):
        yield np.array([encoded])
    elif kind == "array" and "digest" in encoded:
        array = array_of(encoded["digest"])
        skeleton.append(array.shape if array.dtype.kind in "fc" else encoded["digest"])
        if array.dtype.kind in "fc":
            yield array.ravel().view(float)
    elif kind == "answers":
        yield from _numbers(encoded["answers"], array_of, skeleton)  # the rest repeats the inputs
    elif kind == "figure" and encoded.keys() & _FIGURE_AGAIN:
        once = {name: item for name, item in encoded.items() if name not in _FIGURE_AGAIN}
        yield from _numbers(once, array_of, skeleton)
    elif isinstance(encoded, list | dict):
        skeleton.append(list(encoded) if isinstance(encoded, dict) else len(encoded))
        for item in encoded.values() if isinstance(encoded, dict) else encoded:
            yield from _numbers(item, array_of, skeleton)
    else:
        skeleton.append(encoded)


def difference(recorded: dict[str, Any], found: dict[str, Any]) -> float:
    """The largest relative difference between two fingerprints."""
    old, new = (np.array(each["numbers"], float) for each in (recorded, found))
    if recorded["structure"] != found["structure"] or old.shape != new.shape:
        return np.inf
    return float(relative_gaps(old, new).max(initial=0.0))


@np.errstate(all="ignore")
def relative_gaps(old: Array, new: Array) -> Array:
    """0 between two NaNs, and infinite if just one of the two is finite."""
    gaps = np.abs(old - new) / np.maximum(np.abs(old), np.abs(new))
    is_same = (old == new) | (np.isnan(old) & np.isnan(new))
    return np.where(is_same, 0.0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))


def without_additions(
    result: str, store: Store, recorded: dict[str, Any]
) -> tuple[dict[str, Any], list[Field]] | None:
    """If a result has gained fields or columns: the fingerprint of the rest, and the new ones."""
    encoded, array_of = store.get_encoded(result), cache(partial(store.get_array, mapped=True))
    for new in filter(None, guesses(encoded, recorded.get("names"))):
        found = _in_brief(without(encoded, set(new)), array_of)
        if found["structure"] == recorded["structure"]:
            return found, outermost(encoded, set(new))
    return None
