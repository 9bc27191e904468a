import numpy as np
from scipy import stats

from mixloom.numerics.integrals.plane import normal_average


def test_a_jump_along_a_slanted_line():
    [logs], [error] = normal_average(lambda z: np.log(1.0 * (z @ [3, 4] > 5)))
    assert abs(logs - stats.norm.logsf(1)) <= error < 1e-9
