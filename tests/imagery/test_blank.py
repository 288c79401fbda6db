from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.imagery import blank


@given(st.integers(0, 9999), st.sampled_from([0, 255]), st.sampled_from([0.2, 0.3, 0.6, 2.5]))
def test_the_quick_look_rules_out_no_blank_ground(seed, value, pixel_m):
    rng = np.random.default_rng(seed)
    pixels = rng.integers(60, 200, (*rng.integers(20, 400, 2), 3), np.uint8)
    top, left = rng.integers(-40, 150, 2).clip(0)
    height, width = round(blank.HOLE_M[value] / pixel_m) + rng.integers(-2, 3, 2)
    pixels[top : top + rng.choice([1, height, height]), left : left + width] = value
    with mock.patch.object(blank, "_may_be_blank", return_value=True):
        thorough = blank.blank_ground(pixels, pixel_m)
    np.testing.assert_array_equal(blank.blank_ground(pixels, pixel_m), thorough)
