"""Where a step's seed comes from: its name, so that no order of writing or running matters."""

from typing import Any, NamedTuple

from mixloom.files.digests import digest_of

_RANGE = 2**32  # what every library's generator takes
_STRIDE = 0x9E3779B9  # odd, so that no two replicates give one step the same seed


class Seed(NamedTuple):
    base: int
    replicate: int = 0

    def under(self, *names: Any) -> "Seed":
        """That of one part of the run."""
        return Seed(int(digest_of([self.base, *names])[:8], 16), self.replicate)

    @property
    def number(self) -> int:
        return (self.base + self.replicate * _STRIDE) % _RANGE


class Seeds(NamedTuple):
    of_file: Seed
    replace_defaults: bool
    """Whether even a step with a default seed gets one. A file that is run by itself keeps it."""
