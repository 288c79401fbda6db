import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray import Config, load_model
from pscnn_ray.mapping.shadows import DEPTH_M, trim_shadows
from tests.support import colour_model

RULE, GROUND, PANEL, DARK = Config().mapping, 180, 100, 40


def ground_with(*patches, pixel_m=(0.3, 0.3)):
    """Light ground of 24 by 24 m, with (top, left, height, width, grey) patches in metres."""
    grey = np.full(np.round(24 / np.array(pixel_m)).astype(int), GROUND, np.uint8)
    for *box, value in patches:
        top, left, height, width = np.round(np.divide(box, [*pixel_m, *pixel_m])).astype(int)
        grey[top : top + height, left : left + width] = value
    return grey


def left_of(grey, pixel_m=(0.3, 0.3), level=255):
    """What stays mapped, when the network takes all but the ground for panel."""
    probabilities = np.where(grey == GROUND, 0, level).astype(np.uint8)
    probabilities = trim_shadows(np.dstack([grey] * 3), probabilities, RULE, np.array(pixel_m))
    return probabilities > int(RULE.threshold * 255)


@pytest.mark.parametrize("pixel_m", [(0.05, 0.05), (0.15, 0.15), (0.3, 0.3), (0.3, 0.1)])
def test_a_shadow_is_cut_off_at_any_resolution(pixel_m):
    grey = ground_with((6, 6, 6, 9, PANEL), (12, 6, 0.9, 9, DARK), pixel_m=pixel_m)
    left = left_of(grey, pixel_m)
    assert left[grey == PANEL].mean() > 0.98
    assert left[grey == DARK].mean() < 0.2


@pytest.mark.parametrize(
    ("patches", "pixel_m"),
    [
        pytest.param(
            [(3, 3, 9, 9, PANEL), (3, 12.6, 9, 6, DARK)], 0.3, id="a dark array by a light one"
        ),
        pytest.param([(3, 3, 9, 9, PANEL), (3.6, 6, 1.8, 1.8, DARK)], 0.3, id="a dark module inside"),
        pytest.param([(3, 3, 9, 9, PANEL), (3, 6, 9, 0.05, DARK)], 0.05, id="a gap between modules"),
    ],
)
def test_what_is_dark_but_no_shadow_stays(patches, pixel_m):
    grey = ground_with(*patches, pixel_m=(pixel_m,) * 2)
    np.testing.assert_array_equal(left_of(grey, (pixel_m,) * 2), grey != GROUND)


def test_an_array_that_partly_glares_loses_only_a_fringe():
    grey = ground_with((3, 3, 9, 18, 240), (12, 3, 6, 18, PANEL))
    core = ground_with((12, 3 + DEPTH_M, 6 - DEPTH_M, 18 - 2 * DEPTH_M, PANEL)) == PANEL
    assert left_of(grey)[core | (grey == 240)].all()


def test_a_faint_array_is_left_to_be_dropped():
    grey = ground_with((6, 6, 6, 9, PANEL), (12, 6, 0.9, 9, DARK))
    np.testing.assert_array_equal(left_of(grey, level=100), grey != GROUND)


@given(st.integers(0, 999))
def test_an_array_never_grows_nor_loses_half(seed):
    rng = np.random.default_rng(seed)
    grey = ground_with((*rng.uniform(0, 20, 2), *rng.uniform(0.6, 9, 2), PANEL))
    mapped = grey != GROUND
    grey[mapped] = rng.integers(0, GROUND, mapped.sum())
    left = left_of(grey)
    assert (left <= mapped).all()
    assert 2 * left.sum() >= mapped.sum()


@pytest.mark.parametrize(("preset", "shadow_stays"), [("default", False), ("paper", True)])
def test_a_model_trims_shadows_unless_it_follows_the_paper(preset, shadow_stays, tmp_path):
    grey = ground_with((6, 6, 6, 9, PANEL), (12, 6, 0.9, 9, DARK))
    pixels = np.dstack([grey, grey, np.where(grey == GROUND, grey, grey + 120)])
    colour_model(tmp_path, resolution_m=0.3, shadow_below=Config.preset(preset).mapping.shadow_below)
    mapped = load_model(tmp_path).predict(pixels) > 0.5
    np.testing.assert_array_equal(mapped, grey != GROUND if shadow_stays else grey == PANEL)
