import numpy as np
import pytest


@pytest.fixture(autouse=True, scope="module")
def quiet_floats():
    """These tools work with infinite logarithms, and their callers switch numpy's warnings off."""
    with np.errstate(all="ignore"):
        yield
