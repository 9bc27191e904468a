from typing import NamedTuple

import numpy as np

from mixloom.numerics.integrals.refinement import refined


class Panels(NamedTuple):
    curve: np.ndarray
    left: np.ndarray
    right: np.ndarray


def test_panels_are_halved_only_where_asked_and_still_tile_their_range():
    def too_coarse(panels):
        return (panels.left == 0) & (panels.right > 1 / 8) & (panels.curve == 1)

    panels = refined(Panels, too_coarse, np.arange(2), np.zeros(2), np.ones(2))
    assert sorted(zip(*panels, strict=True)) == [
        (0, 0, 1),
        (1, 0, 1 / 8),
        (1, 1 / 8, 1 / 4),
        (1, 1 / 4, 1 / 2),
        (1, 1 / 2, 1),
    ]
