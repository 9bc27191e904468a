import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mixloom.numerics.integrals.panels import integrate_panels


@given(st.floats(0.01, 0.99))
def test_a_kink_anywhere_is_within_the_stated_error(kink):
    one = np.zeros(1, int)
    value, _, error = integrate_panels(
        lambda _, x: -np.abs(x - kink),
        one,
        np.zeros(1),
        np.ones(1),
        row_of=one,
        log_floor=np.full(1, -np.inf),
        rtol=np.full(1, 1e-10),
    )
    miss = abs(np.exp(value[0]) - (2 - np.exp(-kink) - np.exp(kink - 1)))
    assert miss <= np.exp(error[0]) + 1e-15 < 5e-10
