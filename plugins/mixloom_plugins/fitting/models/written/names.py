"""The names of a fit's parameters, such as `s` and `a[2]`, and how a user refers to them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mixloom.kit import LimitError, ModelError, suggest
from mixloom_plugins.fitting.models.written.columns import matching_label

_MOST_NAMES = 100  # their curvature takes the square of this in evaluations


class Slot(NamedTuple):
    """An argument of a model that takes an estimate: `name`, `name[column]` or `name[label]`."""

    name: str
    column: str | None = None
    label: str | None = None

    @property
    def is_plain(self) -> bool:
        return self.column is None and self.label is None


def stem_of(name: str) -> str:
    return name.partition("[")[0]


def stems_of(names: Any) -> list[str]:
    return list(dict.fromkeys(map(stem_of, names)))


def with_labels(slots: list[Slot], levels: Mapping[str, list[str]]) -> list[str]:
    """The parameters behind these slots: one for each label in a name's column, by `levels`.

    A name with several columns, as in `a[home] - a[away]`, has the labels of them all.
    """
    names: dict[str, None] = {}
    for name, column, label in slots:
        if column is not None:
            names |= dict.fromkeys(f"{name}[{each}]" for each in levels[column])
        elif label is None:
            names[name] = None
    if len(names) > _MOST_NAMES:
        raise LimitError(
            f"a model may have {_MOST_NAMES} parameters, not {len(names)}. For many labels, give "
            "them a law: write a compound, with `groups`."
        )
    return list(names)


def place_of(slot: Slot, names: list[str]) -> int:
    """The position among `names` of a plain name, or of one with a label."""
    labels = [each[len(slot.name) + 1 : -1] for each in names if each.startswith(f"{slot.name}[")]
    if slot.is_plain:
        if labels:
            raise ModelError(f"{slot.name} has a number for each label, so it needs an index.")
        return names.index(slot.name)
    if not labels:
        raise ModelError(f"{slot.name} has no labels: no given column is its index.")
    if (label := matching_label(slot.label, labels)) is None:
        hint = suggest(str(slot.label), labels)
        raise ModelError(f"{slot.name} has no label {slot.label!r}.{hint}")
    return names.index(f"{slot.name}[{label}]")


def by_place(given: Mapping[str, Any], names: list[str], what: str) -> dict[int, Any]:
    """The user's values for some parameters, keyed by their positions. `what` is for messages.

    `a` stands for all its labels, unless `a[2]` says otherwise, or it maps labels to values.
    """
    found = {}
    for key, value in sorted(given.items(), key=lambda item: "[" in item[0]):
        stem, _, label = key.partition("[")
        if stem not in stems_of(names):
            raise ModelError(f"{what}: {stem!r} is not in start.{suggest(stem, stems_of(names))}")
        if label:
            found[place_of(Slot(stem, label=label[:-1].strip("\"'")), names)] = value
        elif isinstance(value, Mapping):
            found |= {place_of(Slot(stem, label=k), names): x for k, x in value.items()}
        else:
            found |= {k: value for k, name in enumerate(names) if stem_of(name) == stem}
    return found
