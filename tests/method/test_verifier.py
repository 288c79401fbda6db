import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.arrays import arrays_in
from pscnn_ray.method.features import CROP_PIXELS, Crop, by_dinov2, by_unet, crop_around
from pscnn_ray.method.verifier import Examples, can_learn_from, fit
from tests.support import scene


def examples(seed, count=1200, apart=0.35):
    rng = np.random.default_rng(seed)
    real = np.arange(count) % 2 == 0
    features = (5 + rng.normal(size=(count, 60)) + apart * real[:, None]).astype(np.float16)
    return Examples(features, real, np.full(count, 0.8), real)


@pytest.mark.parametrize("recall", [0.8, 0.95])
def test_the_cut_keeps_the_asked_share_of_real_arrays_that_it_has_not_seen(recall):
    unseen = examples(1)
    kept = fit(examples(0), recall).score(unseen.features, unseen.confidence) >= 0.5
    assert kept[unseen.real].mean() == pytest.approx(recall, abs=0.04)
    assert kept[~unseen.real].mean() < 0.25


def test_where_the_kinds_lie_apart_no_real_array_is_given_up():
    unseen = examples(1, apart=2)
    kept = fit(examples(0, apart=2), 0.8).score(unseen.features, unseen.confidence) >= 0.5
    assert (kept == unseen.real).all()


def test_the_users_own_arrays_set_the_cut():
    own, mined = examples(0, 400, apart=0.2), examples(1, 4000, apart=1)
    joined = map(np.concatenate, zip(own, mined._replace(marked=mined.marked & False), strict=True))
    verifier = fit(Examples(*joined), 0.9)
    assert np.mean(verifier.score(own.features, own.confidence)[own.real] >= 0.5) > 0.85


def test_a_surer_unet_raises_the_score():
    known = examples(0)
    faint, sure = fit(known, 0.9).score(known.features[[0, 0]], np.array([0.4, 1]))
    assert faint < sure


def test_it_needs_examples_of_both_kinds():
    assert can_learn_from(examples(0, 16))
    assert not can_learn_from(examples(0, 14))
    assert not can_learn_from(examples(0, 0))


@given(
    st.integers(1, 150),
    st.integers(1, 150),
    st.integers(0, 99),
    st.sampled_from([(0.05, 0.05), (0.3, 0.1), (1.5, 1.5)]),
)
def test_a_crop_shows_an_array_of_any_shape_under_its_outline(height, width, seed, pixel_m):
    rng = np.random.default_rng(seed)
    pixels, mask = scene(
        height, width, np.c_[rng.integers(150, size=(4, 2)), rng.integers(1, 90, (4, 2))]
    )
    for box, inside, _ in arrays_in(mask * np.uint8(255), 0.5):
        crop = crop_around(pixels, box, inside, np.array(pixel_m))
        assert crop.pixels.shape == (CROP_PIXELS, CROP_PIXELS, 3)
        assert np.average(crop.pixels[..., 2], weights=crop.outline) > 120


def test_features_are_the_patches_under_the_outline_and_the_summary():
    tokens = np.arange(37)[None, :, None] + np.array([100, 200])
    outline = np.zeros((84, 84), np.float32)
    outline[14:28, 28:42] = 1  # The ninth patch.
    assert by_dinov2(lambda _: tokens)([Crop(outline, outline)]).tolist() == [[109, 209, 200]]


def test_the_unets_features_are_its_maps_under_the_outline():
    maps = np.arange(16.0).reshape(1, 1, 4, 4) + np.array([0, 100, 200])[:, None, None]
    outline = np.zeros((64, 64), np.float32)
    outline[16:32, 32:64] = 1  # The seventh cell and the eighth.
    assert by_unet(lambda _: maps)([Crop(outline, outline)]).tolist() == [[6.5, 106.5, 206.5]]
