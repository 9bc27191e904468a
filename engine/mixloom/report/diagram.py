"""The graph of steps, laid out in rows by depth. The instances of a sweep share one box."""

from collections import Counter
from typing import NamedTuple

from mixloom.errors import shorten
from mixloom.workflow.spec.tasks import Task

# In pixels.
WIDTH = 150  # of a box
HEIGHT = 42
_GAP = 16  # between two boxes of a row

_PER_ROW = 6


class Box(NamedTuple):
    x: float
    y: float
    title: str
    use: str
    step: str


class Diagram(NamedTuple):
    width: float
    height: float
    boxes: list[Box]
    arrows: list[str]
    """SVG paths."""


def lay_out(tasks: dict[str, Task]) -> Diagram:
    counts = Counter(task.title for task in tasks.values())
    first: dict[str, Task] = {}
    needs: dict[str, set[str]] = {}
    depths: dict[str, int] = {}
    for task in tasks.values():
        first.setdefault(task.title, task)
        needs.setdefault(task.title, set()).update(tasks[name].title for name in task.upstream)
        depths[task.title] = 1 + max((depths[name] for name in needs[task.title]), default=-1)
    levels: dict[int, list[str]] = {}
    for title, depth in depths.items():
        levels.setdefault(depth, []).append(title)
    rows = [
        names[start : start + _PER_ROW]
        for _, names in sorted(levels.items())
        for start in range(0, len(names), _PER_ROW)
    ]
    width = max(map(len, rows)) * (WIDTH + _GAP)
    boxes = {}
    for row, names in enumerate(rows):
        for column, title in enumerate(names):
            task = first[title]
            x = width / 2 + (column - len(names) / 2) * (WIDTH + _GAP) + _GAP / 2
            use = task.step.name + f" \u00d7 {counts[title]}" * (counts[title] > 1)
            boxes[title] = Box(
                x, 2 + row * (HEIGHT + 40), shorten(title, 20), shorten(use, 24), title
            )
    arrows = [
        _arrow(boxes[other], box) for title, box in boxes.items() for other in sorted(needs[title])
    ]
    return Diagram(width, len(rows) * (HEIGHT + 40) - 36, list(boxes.values()), arrows)


def _arrow(source: Box, target: Box) -> str:
    start, end = source.x + WIDTH / 2, target.x + WIDTH / 2
    top, bottom = source.y + HEIGHT, target.y - 2
    return f"M{start} {top}C{start} {top + 25} {end} {bottom - 25} {end} {bottom}"
