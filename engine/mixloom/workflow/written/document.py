"""YAML to plain data that remembers its lines. No tag is honoured, so a file cannot run code."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from mixloom.errors import MixloomError, WorkflowError, shorten
from mixloom.files.access import decode
from mixloom.files.texts import folder_of

MAX_BYTES = 5_000_000
MAX_DEPTH = 30
MAX_ALIASED = 200_000
"""Values that aliases may add to the file, all told."""


class PlacedError(WorkflowError):
    cause = ""
    """The message without its file and line, which an edit elsewhere in the file would move."""


class Source(NamedTuple):
    name: str
    lines: tuple[str, ...]
    used_at: "Place | None" = None
    """The step of another workflow that runs this file."""


class Place(NamedTuple):
    source: Source
    line: int
    """Counted from 1; 0 if the text came from elsewhere than a file."""

    def __hash__(self) -> int:
        return hash((self.source.name, self.line))

    def describe(self, cause: str) -> str:
        if not 0 < self.line <= len(self.source.lines):
            return f"{self.source.name}: {cause}{self._users}"
        excerpt = shorten(self.source.lines[self.line - 1].rstrip(), 100)
        return f"{self.source.name}:{self.line}: {cause}\n  {self.line} | {excerpt}{self._users}"

    @property
    def _users(self) -> str:
        if (user := self.source.used_at) is None:
            return ""
        return f"\n  used at {user.source.name}:{user.line}{user._users}"  # noqa: SLF001

    def error(self, cause: str) -> WorkflowError:
        error = PlacedError(self.describe(cause))
        error.cause = cause
        return error

    @contextmanager
    def blamed(self, subject: str = "") -> Iterator[None]:
        """Give this place to any error that has none yet."""
        try:
            yield
        except WorkflowError:
            raise
        except MixloomError as error:
            raise self.error(f"{subject}: {error}" if subject else str(error)) from error


class Held(NamedTuple):
    value: Any
    digest: str
    folder: Path | None = None
    """Where any paths in it start, as those in a table's cells."""


@dataclass(frozen=True, eq=False)
class Node:
    content: "str | list[Node] | dict[str, Node]"
    place: Place
    """For a value in a mapping, the place of its key."""
    quoted: bool = False
    size: int = 1
    depth: int = 0
    literal: bool = False
    """Whether it is text that is never read as an expression, such as a label from a table."""
    held: "Held | None" = None
    """Its value, if that was computed and has no spelling. `content` then only describes it."""
    seed_label: str | None = None
    """For a matrix's value: what stands for it in seeds, if that is not its label."""

    def mapping(self, what: str) -> "dict[str, Node]":
        if isinstance(self.content, dict):
            return self.content
        if self.is_null:
            return {}
        raise self.place.error(f"{what} must be a mapping of `name: value` lines.")

    def text(self, what: str) -> str:
        if not isinstance(self.content, str):
            raise self.place.error(f"{what} must be text.")
        return self.content

    @property
    def items(self) -> "list[Node]":
        """Where a list is expected, anything else is a list of one."""
        return self.content if isinstance(self.content, list) else [self]

    def with_each(self, change: "Callable[[Node], Node]") -> "Node":
        """A list or a mapping, with each of its values changed."""
        if isinstance(self.content, dict):
            return replace(self, content={key: change(x) for key, x in self.content.items()})
        return replace(self, content=list(map(change, self.items)))

    def as_text(self) -> "Node":
        return self if self.held else replace(self, quoted=True, literal=True)

    def scalars(self) -> "Iterator[Node]":
        if isinstance(content := self.content, str):
            yield self
        else:
            for item in content.values() if isinstance(content, dict) else content:
                yield from item.scalars()

    @property
    def folder(self) -> Path | None:
        """Where the paths in it start, if it was passed on from a file."""
        return self.held.folder if self.held else folder_of(self.content)

    @property
    def is_null(self) -> bool:
        return not self.quoted and self.content in ("", "~", "null", "Null", "NULL")


def read_document(path: Path) -> Node:
    return parse_document(text_of(read_bytes(path), path), str(path))


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise WorkflowError(f"{path}: cannot be read: {error.strerror}.") from error
    if len(data) > MAX_BYTES:
        raise WorkflowError(
            f"{path}: over {MAX_BYTES:,} bytes. Keep data in files, for read_table."
        )
    return data


def text_of(data: bytes, path: Path) -> str:
    try:
        return _as_typed(decode(data, str(path)))
    except MixloomError as error:
        raise WorkflowError(str(error)) from None


def _as_typed(text: str) -> str:
    """Undo what editors and word processors do to plain text. No line moves."""
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    text = re.sub(
        r"(?<=[\s\[(,=])[\u201c\u201e]([^\n\"]*?)[\u201c\u201d](?=\s*($|[\]),}#]))",
        r'"\1"',
        text,
        flags=re.M,
    )
    text = re.sub(
        r"(?<=[\s\[(,=])\u2018([^\n']*?)\u2019(?=\s*($|[\]),}#]))", r"'\1'", text, flags=re.M
    )
    # Among lines indented with spaces, a tab has no sure width, and stays an error.
    if not re.search(r"^ +[^\s#]", text, re.M):
        text = re.sub(r"^\t+", lambda tabs: "    " * len(tabs[0]), text, flags=re.M)
    return re.sub(
        r"(?<=\S) *\t[ \t]*", " ", "\n".join(line.rstrip(" \t") for line in text.split("\n"))
    )


@lru_cache(maxsize=64)  # a sweep reads one file again and again
def parse_document(text: str, name: str, used_at: Place | None = None) -> Node:
    lines = tuple(re.split(r"\r\n|\r|\n", text))
    source = Source(name, lines, used_at)
    parser = YAML(typ="safe", pure=True)
    try:
        return _Composer(source, parser.parse("\n".join(lines))).document()
    except (AssertionError, ValueError, OverflowError) as error:  # the parser's unguarded checks
        is_version = isinstance(error, AssertionError)
        pattern = "^%YAML" if is_version else r"\\U"
        line = next((k + 1 for k, each in enumerate(lines) if re.search(pattern, each)), 0)
        cause = "the version must be 1.1 or 1.2" if is_version else "this escape is no character"
        raise Place(source, line).error(f"not valid YAML: {cause}.") from None
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        place = Place(source, min(mark.line + 1, len(lines)) if mark else 0)
        cause = " ".join(filter(None, [error.context, error.problem]))
        if "\\t" in cause:
            cause = "indent with spaces or with tabs, not with both"
        raise place.error(f"not valid YAML: {cause}.") from None
    except YAMLError as error:
        line = text[: getattr(error, "position", 0)].count("\n") + 1
        raise Place(source, line).error(f"not valid YAML: {str(error).splitlines()[0]}.") from None


class _Composer:
    def __init__(self, source: Source, stream: Iterator[Any]) -> None:
        self._source, self._stream = source, stream
        self._anchors: dict[str, Node] = {}
        self._aliased = 0

    def document(self) -> Node:
        next(self._stream)
        if isinstance(next(self._stream), events.StreamEndEvent):
            raise Place(self._source, 0).error("the file is empty.")
        root = self._node(next(self._stream), 0)
        next(self._stream)
        if not isinstance(event := next(self._stream), events.StreamEndEvent):
            raise self._place(event).error("a workflow file holds one document; remove this ---.")
        return root

    def _place(self, event: Any) -> Place:
        return Place(self._source, event.start_mark.line + 1)

    def _node(self, event: Any, depth: int) -> Node:
        place = self._place(event)
        if isinstance(event, events.AliasEvent):
            return self._alias(event.anchor, place, depth)
        if depth > MAX_DEPTH:
            raise place.error(f"nested more than {MAX_DEPTH} deep.")
        if event.tag is not None:
            raise place.error(f"YAML tags such as {event.tag} are not allowed: a workflow is data.")
        if isinstance(event, events.ScalarEvent):
            node = Node(_whole_characters(event.value, place), place, quoted=bool(event.style))
        else:
            items = []
            while not isinstance(inner := next(self._stream), events.CollectionEndEvent):
                items.append(self._node(inner, depth + 1))
            if event.flow_style:
                _check_commas(items)
            content = items if isinstance(event, events.SequenceStartEvent) else _paired(items)
            size, deepest = sum(i.size for i in items), max((i.depth for i in items), default=0)
            node = Node(content, place, size=size + 1, depth=deepest + 1)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _alias(self, anchor: str, place: Place, depth: int) -> Node:
        if anchor not in self._anchors:
            raise place.error(f"the alias *{anchor} has no finished anchor &{anchor} before it.")
        node = self._anchors[anchor]
        self._aliased += node.size + (
            len(node.content) // 10 if isinstance(node.content, str) else 0
        )
        if self._aliased > MAX_ALIASED or depth + node.depth > MAX_DEPTH:
            raise place.error(
                f"aliases expand too far: past {MAX_ALIASED:,} values or {MAX_DEPTH} levels."
            )
        return node


def _whole_characters(text: str, place: Place) -> str:
    """JSON writes a rare character as a pair of escapes. Half of a pair is no character."""
    try:
        return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16")
    except UnicodeError:
        raise place.error("not valid YAML: this escape is no character.") from None


def _paired(items: list[Node]) -> dict[str, Node]:
    pairs: dict[str, Node] = {}
    inherited: dict[str, Node] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        name = key.text("a key")
        if name == "<<":
            for parent in value.items:
                inherited = parent.mapping("what << merges") | inherited
        elif name in pairs:
            raise key.place.error(
                f"duplicate key {name!r}; it is on line {pairs[name].place.line} too."
            )
        else:
            pairs[name] = Node(value.content, key.place, value.quoted, value.size, value.depth)
    return inherited | pairs


def _check_commas(items: list[Node]) -> None:
    for item in items:
        text = item.content
        if isinstance(text, str) and not item.quoted and text.count("(") > text.count(")"):
            raise item.place.error(
                f"YAML split this at its commas, leaving {text!r}. Put the expression in quotes, "
                "or write each item on a line of its own."
            )
