"""The digest by which a lock file knows a report, which leaves out how long the steps took.

Two runs that differ only in their times so write the same lock file. To tell an edit even of a
time, the page ends in a seal, which is the digest of all that stands before it.
"""

import re

from mixloom.files.digests import digest

NAME = "report.html"
_TIME = re.compile(rb'<td class="took">[^<]*</td>')  # a user's text is escaped, so it is never one


def sealed(page: bytes) -> bytes:
    return page + f"\n<!-- {digest(page)} -->\n".encode()


def digest_without_times(file: bytes) -> str:
    """A page that was edited, or that is older than seals, has the digest of all its bytes."""
    page = file[: -len(sealed(b""))]
    return digest(_TIME.sub(b"", page) if sealed(page) == file else file)
