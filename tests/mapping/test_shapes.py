import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize
from shapely import affinity

from pscnn_ray.mapping.pieces import find_arrays
from pscnn_ray.mapping.shapes import tidied


def traced(shape, side=200):
    (found,) = find_arrays(rasterize([(shape, 255)], (side, side), dtype="uint8"), 0.5)
    return found.outline


@given(st.floats(0, 180), st.integers(16, 60), st.integers(16, 40), st.sampled_from([1, 0.6]))
def test_a_rectangle_at_any_angle_gets_four_right_angles_and_keeps_its_area(angle, long, wide, stretch):
    on_ground = affinity.rotate(shapely.box(50, 70, 50 + long, 70 + wide), angle)
    true = affinity.scale(on_ground, 1 / stretch, 1, origin=(0, 0))
    (tidy,) = tidied(np.array([outline := traced(true)]), (0.2 * stretch, 0.2))
    sides = np.diff(shapely.get_coordinates(tidy) * (stretch, 1), axis=0)
    assert len(sides) == 4
    assert sides[0] @ sides[1] == pytest.approx(0, abs=1e-6)
    assert tidy.area == pytest.approx(outline.area)
    assert tidy.intersection(true).area > 0.92 * tidy.union(true).area


@pytest.mark.parametrize("gap", [(120, 120, 180, 180), (20, 20, 60, 40), (38, 38, 43, 43)])
def test_another_shape_keeps_its_gap(gap):
    true = shapely.box(20, 20, 180, 180) - shapely.box(*gap)
    assert tidied(np.array([traced(true)]), (0.2, 0.2))[0].equals(true)
