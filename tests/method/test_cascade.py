import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.method.cascade import Cascade
from pscnn_ray.method.views import north_up_view, unview, view
from tests.support import scene

STEPS = np.diag([0.3, -0.3])


def blueness(tiles):
    return (tiles[..., 2].astype(np.float32) - tiles[..., 0] - 60) / 5


def screen(tiles):
    count, height, width, _ = tiles.shape
    return blueness(tiles).reshape(count, height // 8, 8, width // 8, 8).max((2, 4))


@given(st.integers(1, 700), st.integers(1, 700), st.integers(0, 99), st.booleans())
def test_cropping_loses_no_pixel(height, width, seed, screened):
    rng = np.random.default_rng(seed)
    pixels, mask = scene(
        height, width, np.c_[rng.integers(700, size=(9, 2)), rng.integers(2, 400, (9, 2)) // [1, 9]]
    )
    levels = Cascade(blueness, screen if screened else None, 0, 0.15)(pixels, np.zeros_like(mask), STEPS)
    np.testing.assert_array_equal(levels > 127, mask)


def test_the_mapper_sees_only_candidates_and_never_no_data():
    seen = []

    def counting(tiles):
        seen.append(tiles[..., 0].size / 4)
        return blueness(tiles)

    pixels, mask = scene(1000, 1000)
    Cascade(counting, screen, 0, 0.15)(pixels, np.zeros_like(mask), STEPS)
    assert mask.sum() < sum(seen) < 0.02 * mask.size
    seen.clear()
    Cascade(counting, None, 0, 0.15)(pixels, np.ones_like(mask), STEPS)
    assert not seen


@pytest.mark.parametrize("index", range(8))
def test_any_order_of_pixels_is_turned_north_up(index):
    east, north = np.meshgrid(np.arange(5.0), -np.arange(3.0))
    upright = np.dstack([east, north])[None]
    stored = unview(upright, index)
    steps = np.array([stored[0, 0, 1] - stored[0, 0, 0], stored[0, 1, 0] - stored[0, 0, 0]])
    turn, transposed = north_up_view(steps)
    np.testing.assert_array_equal(view(stored, turn), upright)
    assert transposed == (stored.shape != upright.shape)


def test_oblong_pixels_reach_the_network_square():
    shapes = []
    pixels = cv2.resize(scene()[0], (64, 96))
    cascade = Cascade(lambda tiles: shapes.append(tiles.shape[1:3]) or blueness(tiles), None, 0, 0.15)
    cascade(pixels, np.zeros((96, 64), bool), np.diag([0.6, -0.3]))
    assert shapes == [(192, 256)]
