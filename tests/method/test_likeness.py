import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.analysis.changes import FAIR_AGREEMENT, LEAST_CONTRAST
from pscnn_ray.method.likeness import likeness

LAWN, GREY_ROOF, RED_ROOF, PANEL = (90, 120, 80), (130, 130, 128), (160, 100, 80), (40, 50, 75)
ROOF, ARRAY = np.s_[20:60, 15:65], np.s_[30:45, 28:52]


def house(seed, roof=GREY_ROOF, array=None, place=ARRAY):
    picture = np.full((80, 80, 3), LAWN, float)
    picture[ROOF] = roof
    if array:
        picture[place] = array
    picture += np.random.default_rng(seed).normal(0, 3, picture.shape)
    return cv2.cvtColor(picture.clip(0, 255).astype(np.uint8), cv2.COLOR_RGB2RGBA)


def outline(place=ARRAY):
    mask = np.zeros((80, 80), bool)
    mask[place] = True
    return mask


@given(st.integers(0, 99), st.integers(-8, 8), st.integers(-8, 8), st.floats(0.6, 1.3))
def test_no_lean_or_light_hides_an_array_or_makes_one(seed, down, across, gain):
    def compared_with(other):
        other[..., :3] = gain * other[..., :3]
        return likeness(house(100, array=PANEL), np.roll(other, (down, across), (0, 1)), outline())

    assert min(compared_with(house(seed, array=PANEL))) > 0.8
    bare = compared_with(house(seed))
    assert bare.edges < 0.6  # The roof's corner may pass for two sides of the array.
    assert bare.contrast < LEAST_CONTRAST


def test_an_array_in_glare_keeps_its_edges_but_not_its_contrast():
    alike = likeness(house(0, array=PANEL), house(1, array=(190, 195, 205)), outline())
    assert alike.edges > 0.8
    assert alike.contrast < LEAST_CONTRAST


def test_a_red_roof_is_not_the_array_that_fills_it_in_another_year():
    alike = likeness(house(0, array=PANEL, place=ROOF), house(1, RED_ROOF), outline(ROOF))
    assert alike.edges < FAIR_AGREEMENT


def test_the_end_of_the_imagery_is_not_the_edge_of_an_array():
    own, other = house(0, array=PANEL), house(1)
    other[:30] = other[45:] = 0
    assert likeness(own, other, outline()).edges < FAIR_AGREEMENT
    other[:] = 0
    assert likeness(own, other, outline()) == pytest.approx((np.nan, np.nan), nan_ok=True)
