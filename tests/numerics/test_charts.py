import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from tests.comparing import approx

from mixloom.numerics.charts import Chart


@given(st.floats(-15, 15), st.sampled_from([(0, 1), (2, np.inf), (-np.inf, 3), (-np.inf, np.inf)]))
def test_every_coordinate_is_a_point_inside_and_maps_back(u, ends):
    value = Chart(*ends, 5.0, 2.0).from_line(np.array(u))
    assert ends[0] < value < ends[1]
    assert Chart(*ends, 5.0, 2.0).to_line(value) == approx(u, abs=1e-8)
