"""The results folder. Only a file that Mixloom wrote, and nobody changed, is replaced or removed.

The lock file is the manifest. Until that is written, a journal lists each new file, so that those
of a run that was killed are still known to be ours.
"""

import itertools
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from mixloom.errors import StorageError
from mixloom.files.access import pieces_of, remove_leftovers, replacing
from mixloom.files.digests import digest_of_pieces, digest_or_none
from mixloom.workflow.results import seal
from mixloom.workflow.results.formats import Content

_JOURNAL = ".mixloom-journal"

Manifest = Mapping[str, str]
"""The digest of each file, by its name."""


class ResultsFolder:
    def __init__(
        self,
        path: Path,
        own: Iterable[tuple[str, str]],
        others: list[Manifest],
        inputs: Iterable[Path],
        doubt: str,
    ) -> None:
        """`others` are of workflows that share the folder. Their files are never removed.

        `doubt` says why the manifest may be incomplete, if it may.
        """
        self.path, self._doubt = path, doubt
        self._of_others = {name for each in others for name in each}
        self._inputs = {each.resolve() for each in inputs}
        self._own = {*own, *self._journal()}
        self._written: dict[str, set[str]] = {}
        for name, digest in self._own.union(*(each.items() for each in others)):
            if Path(name).name == name:
                self._written.setdefault(name, set()).add(digest)

    def holds(self, files: Manifest) -> bool:
        """Whether these are in place, with these digests."""
        return all(
            Path(name).name == name and _digest_at(self.path / name) == digest
            for name, digest in files.items()
        )

    def update(self, new: Mapping[str, Content], kept: Iterable[str]) -> dict[str, str]:
        """Write `new`, and remove the rest unless `kept`. Gives the digests of what was written.

        Nothing changes if any new file is refused.
        """
        remove_leftovers(self.path)
        wanted = {name: each for name, each in new.items() if self._must_write(name, each)}
        # First, since a new name may differ from an old one only in case.
        staying = {*new, *kept, *self._of_others}
        for name, digest in self._own:
            if name in staying or name not in self._written or not self._may_change(name):
                continue
            if (found := _digest_at(self.path / name)) == digest:
                (self.path / name).unlink()
            elif found is not None and found not in self._written[name]:
                self._set_aside(self.path / name)
        return {name: self._write(name, content) for name, content in wanted.items()}

    def close(self) -> None:
        """Once the lock file lists what was written."""
        (self.path / _JOURNAL).unlink(missing_ok=True)

    def _must_write(self, name: str, content: Content) -> bool:
        """A file with the very same content is adopted, unless it is an input or a link."""
        path = self.path / name
        if not (path.is_symlink() or path.exists()):
            return True
        if self._alias_of(name) in self._written and self._may_change(name):
            return True
        if (found := _digest_at(path)) == _digest_of(name, content()):
            if self._doubt and self._may_change(name):
                self._written[name] = {str(found)}
            return name in self._written and self._may_change(name)
        whose = "is an input" if self._is_input(name) else "was not written by Mixloom"
        if self._doubt and not self._is_input(name):
            whose += f", or is not known to be, since {self._doubt}"
        raise StorageError(
            f"{path} {whose}, and a result would overwrite it. Move it, rename the step, or "
            "choose another folder for the results. The steps that ran are cached."
        )

    def _alias_of(self, name: str) -> str:
        """The name in the manifest for the same file, on a system that ignores case."""
        alike = (each for each in self._written if each.casefold() == name.casefold())
        same = (
            each
            for each in alike
            if (self.path / each).exists() and (self.path / each).samefile(self.path / name)
        )
        return name if name in self._written else next(same, name)

    def _write(self, name: str, content: Content) -> str:
        path = self.path / name
        if path.exists() and _digest_at(path) not in self._written[self._alias_of(name)]:
            self._set_aside(path)
        with replacing(path, durable=False) as file:
            digest = _digest_of(name, _copied(content(), file))
            self._note(name, digest)
        return digest

    def _set_aside(self, path: Path) -> None:
        names = (f"{path.stem}.edited{count or ''}{path.suffix}" for count in itertools.count())
        aside = next(path.with_name(name) for name in names if not path.with_name(name).exists())
        path.rename(aside)
        warnings.warn(f"{path} had been edited, and is kept as {aside.name}.", stacklevel=1)

    def _may_change(self, name: str) -> bool:
        path = self.path / name
        return not (path.is_symlink() or path.is_dir() or self._is_input(name))

    def _is_input(self, name: str) -> bool:
        return (self.path / name).resolve() in self._inputs

    def _note(self, name: str, digest: str) -> None:
        with (self.path / _JOURNAL).open("a") as journal:
            journal.write(f"\n{json.dumps([name, digest])}")

    def _journal(self) -> list[tuple[str, str]]:
        entries = []
        with suppress(OSError):
            for line in (self.path / _JOURNAL).read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # the line on which a run was killed
                    name, digest = json.loads(line)
                    entries.append((str(name), str(digest)))
        return entries


def _digest_of(name: str, pieces: Iterable[bytes]) -> str:
    """As a manifest lists it."""
    if name == seal.NAME:
        return seal.digest_without_times(b"".join(pieces))
    return digest_of_pieces(pieces)


def _digest_at(path: Path) -> str | None:
    found = digest_or_none(path)
    return _digest_of(path.name, pieces_of(path)) if found and path.name == seal.NAME else found


def _copied(pieces: Iterable[bytes], file: BinaryIO) -> Iterator[bytes]:
    for piece in pieces:
        file.write(piece)
        yield piece
