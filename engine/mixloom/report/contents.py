"""A step's result as the blocks that the report shows: laws, numbers, tables and pictures."""

import base64
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mixloom.cache.store import Receipt, Store
from mixloom.datatypes.answers import Answers
from mixloom.datatypes.digits import USUAL_DIGITS, all_with_short_numbers, digits_for
from mixloom.datatypes.figure import Figure
from mixloom.datatypes.markup import Markup
from mixloom.datatypes.table import Table, is_numeric, readable, row_count
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.distributions.views.notebook import Portrait, portrait
from mixloom.errors import MixloomError
from mixloom.workflow.views import (
    describe,
    fields,
    holds_distribution,
    is_distribution,
    is_guarantee,
    is_record,
    part_named,
)

_MOST_OPEN_ROWS = 60  # a longer table is folded
_MOST_ROWS = 200
_FIRST_ROWS = 20  # of a longer table, which is whole in its own file
_MOST_PORTRAITS = 120  # of laws, on one page; each takes a few queries
_MOST_OF_A_LIST = 6
_MACHINERY = ("bins", "studies", "curve")  # tables that few readers need
_ORDER = ("laws", "answers", "picture", "table", "text", "values", "guarantee")
_TYPESET = (".tex", ".md")  # a file of such text is shown as it is written
_MOST_LINES = 60  # of one, which is whole beside the report
_MOST_CHARACTERS = 6000
_CAPTIONS = {
    "bins": "The grid behind the result",
    "table": "Components",
    "kl": "Kullback-Leibler divergence",
    "reverse_kl": "the same, reversed",
    "symmetric_kl": "the sum of those two",
    "total_variation": "largest error of any probability",
    "kolmogorov": "largest error of the cdf",
    "sup_density": "largest error of the density",
    "log_likelihood": "log-likelihood for each observation",
    "log_evidence": "log probability of the data under the prior",
    "kkt_gap": "what any other fit could add to the log-likelihood",
    "cdf_gap": "largest gap between the fitted cdf and the data's",
}

Block = dict[str, Any]


class Contents:
    def __init__(self, store: Store) -> None:
        self._store, self._portraits = store, 0

    def of(self, receipt: Receipt, returns: Any) -> list[Block]:
        """`returns` is the step's annotation. A result's class may give its fields `captions`."""
        shown = self._store.get_view(receipt.view)
        result = self._store.get(receipt.result) if holds_distribution(shown) else None
        kind = returns if result is None else type(result)
        captions = _CAPTIONS | dict(getattr(kind, "captions", {}))
        guarantee: Any = shown.get("guarantee") if is_record(shown) else None
        digits = digits_for(guarantee["bound"]) if is_guarantee(guarantee) else USUAL_DIGITS
        blocks: list[Block] = []
        laws: list[tuple[str, Portrait]] = []
        values = {}
        for path, part in fields("", shown):
            name = path.lstrip(".")
            caption = captions.get(name, name.replace("_", " "))
            if isinstance(part, Figure):
                blocks.append(
                    {"kind": "picture", "svg": base64.b64encode(part.svg.encode()).decode()}
                )
            elif isinstance(part, Table):
                blocks.append(_table(name, caption, part, min(digits, USUAL_DIGITS)))
            elif isinstance(part, Answers):
                blocks.append(_answers(part))
            elif isinstance(part, Path) and part.suffix.lower() in _TYPESET:
                with part.open(encoding="utf-8-sig", errors="replace") as file:
                    blocks.append(_text(part.name, file.read(_MOST_CHARACTERS + 1)))
            elif isinstance(part, Markup):
                blocks.append(_text(f"the {part.extension} file", part.text))
            elif holds_distribution(part):
                if is_distribution(part) or "summary" not in shown:  # or that has a row for each
                    laws += self._laws(caption, part_named(result, name))
            elif not is_guarantee(part):
                values[caption] = describe(part, digits=USUAL_DIGITS)
        blocks += [{"kind": "laws", "laws": laws}] * bool(laws)
        blocks += [{"kind": "values", "rows": values}] * bool(values)
        if is_guarantee(guarantee):
            blocks.append({"kind": "guarantee", "text": Guarantee(**guarantee).in_words()})
        return sorted(
            blocks, key=lambda block: (block.get("is_folded", 0), _ORDER.index(block["kind"]))
        )

    def _laws(self, caption: str, value: Any) -> Iterator[tuple[str, Portrait]]:
        if isinstance(value, Distribution):
            yield caption, self._portrait(value)
        elif isinstance(value, Mapping | list | tuple):
            items = value.items() if isinstance(value, Mapping) else enumerate(value, 1)
            for key, item in list(items)[:_MOST_OF_A_LIST]:
                yield from self._laws(f"{caption} {key}".strip(), item)
            if len(value) > _MOST_OF_A_LIST:
                yield caption, Portrait("", f"and {len(value) - _MOST_OF_A_LIST:,} more", "", [])

    def _portrait(self, law: Distribution) -> Portrait:
        self._portraits += 1
        if self._portraits > _MOST_PORTRAITS:
            return Portrait("", "This law is saved beside the report.", "", [])
        try:
            return portrait(law)
        except MixloomError as error:
            return Portrait("", "This law could not be summarised.", "", [str(error)])


def _answers(answers: Answers) -> Block:
    rows = list(answers.rows())
    places = all_with_short_numbers([place for _, place, _ in rows])
    pairs = zip(rows, places, strict=True)
    return {"kind": "answers", "rows": [[what, at, value] for (what, _, value), at in pairs]}


def _text(name: str, start: str) -> Block:
    shown = "".join(start[:_MOST_CHARACTERS].splitlines(keepends=True)[:_MOST_LINES])
    return {"kind": "text", "name": name, "text": shown, "is_cut": shown != start}


def _table(name: str, caption: str, table: Table, digits: int) -> Block:
    numeric, count = [is_numeric(column) for column in table.values()], row_count(table)
    most = _MOST_ROWS if count <= _MOST_ROWS else _FIRST_ROWS
    if name == "table" and "component" in table and not is_numeric(table["component"]):
        laws = table["component"].astype(str).tolist()  # of a mixture, with parameters in full
        table = Table({**table, "component": all_with_short_numbers(laws[:most]) + laws[most:]})
    is_sentence = caption.endswith(".")
    return {
        "kind": "table",
        "label": name.replace("_", " ") if is_sentence else caption,
        "caption": caption * is_sentence,
        "count": count,
        "is_folded": name in _MACHINERY or count > _MOST_OPEN_ROWS,
        "head": list(zip(table, numeric, strict=True)),
        "rows": [zip(row, numeric, strict=True) for row in readable(table, most, digits)],
    }
