import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.arrays import IGNORED, PANEL
from pscnn_ray.method.rare_arrays import ROW_M, camouflage, glare, make_rarer, trim

ROOF, BLUE = (170, 150, 130), (20, 30, 90)
seeds, resolutions = st.integers(0, 999), st.sampled_from([0.05, 0.15, 0.3])


def roof_with_an_array(resolution_m):
    """An array of 9 by 9 m on a roof of 15 by 15."""
    label = np.pad(np.ones((round(9 / resolution_m),) * 2, np.uint8), round(3 / resolution_m))
    return np.where(label[..., None], BLUE, ROOF).astype(np.uint8), label


@given(seeds, resolutions)
def test_a_trimmed_array_is_small_and_its_label_follows_the_picture(seed, resolution_m):
    tile, label = roof_with_an_array(resolution_m)
    trimmed, left = trim(tile, label, resolution_m, np.random.default_rng(seed))
    assert 0 < left.sum() * resolution_m**2 <= np.prod(np.add(ROW_M[1], 2 * resolution_m))
    assert (left <= label).all()
    blue = trimmed[..., 0] < (ROOF[0] + BLUE[0]) / 2
    assert (blue & (left == PANEL)).sum() > 0.7 * (blue | (left == PANEL)).sum()


def test_some_trimmed_arrays_are_single_rows_in_either_direction():
    tile, label = roof_with_an_array(0.15)
    pieces = [trim(tile, label, 0.15, np.random.default_rng(seed))[1] for seed in range(100)]
    ratios = [piece.any(0).sum() / piece.any(1).sum() for piece in pieces]
    assert min(ratios) < 1 / 5
    assert max(ratios) > 5
    assert sum(1 / 2 < ratio < 2 for ratio in ratios) > 40


@given(seeds, resolutions)
def test_camouflage_lessens_the_contrast_with_the_roof_but_keeps_the_modules(seed, resolution_m):
    tile, label = roof_with_an_array(resolution_m)
    tile[:, ::2][label[:, ::2] == PANEL] += 20
    faint = camouflage(tile, label, resolution_m, np.random.default_rng(seed))
    before, after = (t[label == 0].mean(0) - t[label == PANEL].mean(0) for t in (tile, faint))
    assert (after > 0).all()
    assert (after < before + 0.5).all()
    middle = len(tile) // 2
    assert (np.ptp(faint[middle, middle : middle + 2], axis=0) >= 7).all()


def test_camouflage_changes_now_the_roof_and_now_the_array():
    tile, label = roof_with_an_array(0.15)
    made = [camouflage(tile, label, 0.15, np.random.default_rng(seed)) for seed in range(20)]
    changed = {((t[0, 0] != ROOF).any(), (t[50, 50] != BLUE).any()) for t in made}
    assert {(True, False), (False, True)} <= changed
    assert (True, True) not in changed


@given(seeds, resolutions)
def test_glare_brightens_the_array_alone(seed, resolution_m):
    tile, label = roof_with_an_array(resolution_m)
    glaring, same = glare(tile, label, resolution_m, np.random.default_rng(seed))
    np.testing.assert_array_equal(same, label)
    assert (glaring[label == PANEL] > tile[label == PANEL]).all()
    np.testing.assert_array_equal(glaring[: round(2 / resolution_m)], tile[: round(2 / resolution_m)])


@given(seeds, st.sampled_from([0, PANEL, IGNORED]))
def test_a_tile_of_one_kind_keeps_its_label_and_no_input_is_changed(seed, kind):
    tile, label = np.full((32, 32, 3), 90, np.uint8), np.full((32, 32), kind, np.uint8)
    tile.flags.writeable = label.flags.writeable = False
    made, its_label = make_rarer(tile, label, 0.15, np.random.default_rng(seed))
    np.testing.assert_array_equal(its_label, label)
    assert made.dtype == its_label.dtype == np.uint8
    assert kind == PANEL or (made == tile).all()


@pytest.mark.parametrize(("often", "changed"), [(1, 0.54), (0.4, 0.24), (0, 0)])
def test_rare_arrays_are_made_as_often_as_asked(often, changed):
    (tile, label), rng = roof_with_an_array(0.3), np.random.default_rng(0)
    made = [make_rarer(tile, label, 0.3, rng, often)[0] is not tile for _ in range(600)]
    assert np.mean(made) == pytest.approx(changed, abs=0.05)
