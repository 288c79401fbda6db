import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.arrays import IGNORED, PANEL
from pscnn_ray.method.augmentation import augmented
from pscnn_ray.method.cameras import by_another_camera
from pscnn_ray.method.collage import Example, painted_black, pasted, plain_crop, turned_crop
from pscnn_ray.method.edges import cut_by_edge
from pscnn_ray.method.mosaics import cut_apart, joined_in_fours
from tests.support import GROUND, scene

SEEDS = st.integers(0, 9999)


def example(*boxes, side=96):
    pixels, mask = scene(side, side, boxes)
    return Example(pixels, mask.view(np.uint8))


def is_blue(pixels):
    return pixels[..., 2].astype(int) > pixels[..., 0].astype(int) + 60


@given(SEEDS, st.integers(0, 80), st.integers(0, 70), st.sampled_from([48, 96]))
def test_a_crop_moves_the_label_with_the_pixels(seed, top, left, side):
    whole, rng = example((top, left, 16, 26)), np.random.default_rng(seed)
    plain, turned = plain_crop(whole, side, rng), turned_crop(whole, side, rng)
    assert plain.label.shape == turned.label.shape == (side, side)
    assert PANEL in plain.label
    np.testing.assert_array_equal(is_blue(plain.pixels), plain.label)
    assert np.mean(is_blue(turned.pixels) == turned.label) > 0.985


@given(SEEDS)
def test_an_array_is_painted_dark_and_its_roof_is_not(seed):
    whole = example((30, 30, 20, 30))
    black = painted_black(whole, np.random.default_rng(seed))
    assert black.pixels[34:46, 34:56].max() < 85
    assert np.ptp(black.pixels[40, 40]) < 15
    assert np.abs(black.pixels[:26].astype(int) - GROUND).max() <= 1


@given(SEEDS)
def test_a_pasted_array_brings_its_label_and_some_roof_to_the_other_ground(seed):
    roof = example((40, 40, 16, 16))
    roof.label[40:42, 40:56] = IGNORED
    ground = Example(np.full_like(roof.pixels, 9), np.zeros_like(roof.label))
    moved = pasted(roof, ground, 0.2, np.random.default_rng(seed))
    np.testing.assert_array_equal(moved.label, roof.label)
    assert is_blue(moved.pixels)[42:54, 42:54].all()
    assert moved.pixels[38, 48, 0] > 100
    assert moved.pixels[:10].max() <= 9


def test_another_camera_changes_the_colours_and_moves_nothing():
    (pixels, mask), rng = example((30, 30, 20, 30)), np.random.default_rng(0)
    shown = [by_another_camera(pixels, pixels, 0.2, rng) for _ in range(100)]
    assert np.std([tile.mean() for tile in shown]) > 10
    assert all(np.mean((tile[..., 2] > tile[..., 0]) == mask) > 0.97 for tile in shown)


@given(SEEDS, st.sampled_from([32, 48, 96]), st.floats(0, 0.99), st.booleans())
def test_an_edge_repeats_one_row_and_the_label_follows(seed, side, place, has_panels):
    label = np.zeros((side, side), np.uint8)
    label[int(place * side) :][:7, 5:12] = has_panels
    rows, columns = np.indices(label.shape, np.uint8)
    cut = cut_by_edge(Example(np.dstack([rows, columns, label]), label), 12, np.random.default_rng(seed))
    np.testing.assert_array_equal(cut.label, cut.pixels[..., 2])
    turns = (np.rot90(cut.pixels, n) for n in range(4))
    (upright,) = [pixels for pixels in turns if np.array_equal(pixels[..., 1], columns)]
    assert (upright[:13] == upright[0]).all()
    assert (PANEL in upright[0, :, 2]) == has_panels


@given(SEEDS)
def test_a_negative_stays_a_negative_and_keeps_its_place_in_the_batch(seed):
    batch = [example((30, 30, 30, 30)), example()] * 4
    crops = augmented(batch, 64, 0.2, np.random.default_rng(seed))
    assert [bool(crop.label.any()) for crop in crops] == [True, False] * 4


def test_joined_crops_come_apart_in_their_order():
    crops = torch.rand(8, 3, 16, 16)
    assert joined_in_fours(crops).shape == (2, 3, 32, 32)
    assert cut_apart(joined_in_fours(crops)[:, 0]).equal(crops[:, 0])
