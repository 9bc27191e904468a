"""The one comparison of numbers in these tests."""

import pytest


def approx(expected, rel=None, abs=0.0, nan_ok=False):
    """Relative, to 1e-6 by default. Unlike pytest's, it has no absolute tolerance unless told."""
    if rel is None:
        rel = 0.0 if abs else 1e-6
    return pytest.approx(expected, rel=rel, abs=abs, nan_ok=nan_ok)  # noqa: TID251
