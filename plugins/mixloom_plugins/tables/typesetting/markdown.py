"""Tables in the Markdown of GitHub, Pandoc and Quarto."""

import re

from mixloom_plugins.tables.typesetting.sheet import Column, Words, lined_up, on_one_line

_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;"}  # not every reader honours \<
_SPECIAL = re.compile(r"[\\`*_{}\[\]#|~$^@!<>&]")


def table(columns: list[Column], caption: Words | None = None, label: str | None = None) -> str:
    """A caption is written as Pandoc reads it, and a label as Quarto does."""
    head = [column.heading.written(escaped, _formula) for column in columns]
    cells = [x.cells if x.is_numeric else list(map(escaped, x.cells)) for x in columns]
    rules = ["--:" if column.is_numeric else ":--" for column in columns]
    rows = lined_up([head, rules, *map(list, zip(*cells, strict=True))], columns)
    rows[1] = [cell.replace(" ", "-") for cell in rows[1]]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    if caption or label:
        anchor = f" {{#{re.sub(r'[^A-Za-z0-9:._-]', '-', label)}}}" if label else ""
        lines += ["", f": {caption.written(escaped, _formula) if caption else ''}{anchor}"]
    return "\n".join(lines) + "\n"


def values(named: list[Column], prefix: str) -> str:
    """Markdown has no macros, so they make a table."""
    names = [prefix + each.heading.text for each in named]
    shown = [", ".join(each.cells) for each in named]
    return table([Column(Words("name"), names, False), Column(Words("value"), shown, False)])


def escaped(text: str) -> str:
    return _SPECIAL.sub(lambda x: _ENTITIES.get(x[0]) or f"\\{x[0]}", on_one_line(text))


def _formula(text: str) -> str:
    """A bar would end the cell."""
    return text.replace(r"\|", r"\Vert ").replace("|", r"\vert ")
