import cv2
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pscnn_ray.arrays import arrays_in, to_probabilities
from pscnn_ray.config import MappingSettings
from pscnn_ray.mapping.cascade import Cascade
from pscnn_ray.mapping.verification import Verification
from pscnn_ray.method.views import north_up_view, unview, view
from tests.support import scene

STEPS = np.diag([0.3, -0.3])
RULE = MappingSettings(threshold=0.5, min_confidence=0.85, review_below=0.97, min_support=0.5)


def blueness(tiles):
    return (tiles[..., 2].astype(np.float32) - tiles[..., 0] - 60) / 5


def propose(tiles):
    count, height, width, _ = tiles.shape
    return blueness(tiles).reshape(count, height // 8, 8, width // 8, 8).max((2, 4))


@given(st.integers(1, 700), st.integers(1, 700), st.integers(0, 99), st.booleans())
def test_cropping_loses_no_pixel(height, width, seed, proposed):
    rng = np.random.default_rng(seed)
    pixels, mask = scene(
        height, width, np.c_[rng.integers(700, size=(9, 2)), rng.integers(2, 400, (9, 2)) // [1, 9]]
    )

    def unet(tiles):
        assert tiles.shape[1] % 16 == tiles.shape[2] % 16 == 0
        return blueness(tiles)

    probabilities = Cascade(unet, propose if proposed else None, 0, 0.15)(
        pixels, np.zeros_like(mask), STEPS
    )
    np.testing.assert_array_equal(probabilities > 127, mask)


def test_the_unet_sees_only_candidates_and_never_no_data():
    seen = []

    def counting(tiles):
        seen.append(tiles[..., 0].size / 4)
        return blueness(tiles)

    pixels, mask = scene(1000, 1000)
    Cascade(counting, propose, 0, 0.15)(pixels, np.zeros_like(mask), STEPS)
    assert mask.sum() < sum(seen) < 0.02 * mask.size
    seen.clear()
    Cascade(counting, None, 0, 0.15)(pixels, np.ones_like(mask), STEPS)
    assert not seen


def test_skipped_pixels_are_context_for_an_array_that_crosses_into_them():
    pixels, mask = scene(200, 224, [(20, 194, 8, 14), (100, 217, 6, 6)])
    skipped = np.zeros_like(mask)
    skipped[:, 200:] = True
    probabilities = Cascade(blueness, propose, 0, 0.15)(pixels, skipped, STEPS)
    np.testing.assert_array_equal(probabilities[:50] > 127, mask[:50])
    assert not probabilities[50:].any()


def test_a_glance_dismisses_the_proposal_networks_false_alarms_and_keeps_its_faint_finds():
    pixels, mask = scene(400, 400, [(104, 104, 8, 8)])
    cells = np.full((1, 52, 52), -9.0)
    cells[0, 4:50:10, 4:50:10] = 1  # One of these 25 is the array.
    sides = []

    def unet(tiles):
        sides.extend([tiles.shape[1]] * len(tiles))
        return blueness(tiles)

    probabilities = Cascade(unet, lambda _: cells, 0, 0.15)(pixels, np.zeros_like(mask), STEPS)
    np.testing.assert_array_equal(probabilities > 127, mask)
    assert sides == [32] * 25 + [80]


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("peak", [2, 9])
def test_a_long_array_is_followed_from_the_proposal_networks_one_peak_to_its_far_end(peak, turns):
    pixels, mask = (np.rot90(image, turns) for image in scene(400, 400, [(102, 40, 9, 320)]))
    cells = np.full((52, 52), -9.0)
    cells[13:15, 6:46] = np.linspace(0.1, 1, 40)
    cells[13, 45] = peak
    cascade = Cascade(blueness, lambda _: np.rot90(cells, turns)[None], 0, 0.15)
    np.testing.assert_array_equal(cascade(pixels, np.zeros_like(mask), STEPS) > 127, mask)


@pytest.mark.parametrize(("proposed", "upper", "lower"), [(1, 127, 127), (9, 255, 0)])
def test_a_doubtful_cell_is_the_mean_of_two_looks_from_opposite_sides(proposed, upper, lower):
    def sees_only_a_crops_upper_half(tiles):
        logits = blueness(tiles) * 9
        logits[:, tiles.shape[1] // 2 :] = -99
        return logits

    pixels, mask = scene(400, 400, [(104, 104, 8, 8)])
    cells = np.full((1, 52, 52), -9.0)
    cells[0, 14, 14] = proposed
    cascade = Cascade(sees_only_a_crops_upper_half, lambda _: cells, 0, 0.15)
    probabilities = cascade(pixels, np.zeros_like(mask), STEPS)
    assert (probabilities[105:107, 105:111] == upper).all()
    assert (probabilities[109:111, 105:111] == lower).all()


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
    assert shapes == [(192 + 32, 256 + 32)]


@given(st.floats(0.04, 0.6), st.floats(0.04, 0.6))
@example(across=0.27, down=0.125)
def test_an_array_stays_in_its_place_at_any_resolution(across, down):
    pixels, mask = scene(300, 400, [(130, 210, 40, 60)])
    probabilities = Cascade(blueness, propose, 0, 0.15)(
        pixels, np.zeros_like(mask), np.diag([across, -down])
    )
    shift = np.argwhere(probabilities > 127).mean(0) - np.argwhere(mask).mean(0)
    assert (abs(shift) * (down, across) < 0.1).all()


def test_a_projections_stretch_does_not_blur_what_the_proposal_network_sees():
    pixels, seen = np.random.default_rng(0).integers(256, size=(16, 2000, 3), dtype=np.uint8), []
    cascade = Cascade(blueness, lambda tiles: seen.append(tiles[0]) or propose(tiles), 99, 0.15)
    cascade(pixels, np.zeros((16, 2000), bool), STEPS / 0.9996)
    np.testing.assert_array_equal(seen[0][8:-8, 8:-8], pixels)


@pytest.mark.parametrize("turns", range(4))
def test_a_sliver_at_the_edge_is_found_as_part_of_a_larger_array(turns):
    def blind_to_thin_arrays(tiles):
        square = np.ones((9, 9), np.uint8)
        return np.stack(
            [cv2.dilate(cv2.erode(t, square, borderValue=-9), square) for t in blueness(tiles)]
        )

    pixels, mask = (np.rot90(image, turns) for image in scene(96, 96, [(0, 20, 2, 30), (50, 20, 2, 30)]))
    probabilities = Cascade(blind_to_thin_arrays, propose, 0, 0.15)(pixels, np.zeros_like(mask), STEPS)
    np.testing.assert_array_equal(
        probabilities > 127, np.rot90(scene(96, 96, [(0, 20, 2, 30)])[1], turns)
    )


def redness_of_patches(crops):
    return crops[..., 0].reshape(len(crops), 8, 8, 8, 8).max((2, 4)) - 127.0


def verified(pixels, probabilities, pixel_m=(0.3, 0.3), verifier=redness_of_patches):
    probabilities = Verification(verifier, 9.6, RULE)(
        pixels, probabilities, np.zeros(probabilities.shape, bool), np.array(pixel_m)
    )
    return probabilities > 127


@pytest.mark.parametrize("pixel_m", [(0.3, 0.3), (0.05, 0.05), (0.3, 0.1), (0.6, 0.6)])
def test_a_doubtful_array_needs_support_under_itself(pixel_m):
    def box(top, left, side=3):
        return tuple(
            slice(round(a / m), round((a + side) / m)) for a, m in zip((top, left), pixel_m, strict=True)
        )

    probabilities = np.zeros([round(30 / m) for m in pixel_m], np.uint8)
    pixels = np.zeros((*probabilities.shape, 3), np.uint8)
    supported, in_the_corner, beside_support, sure = box(6, 6), box(27, 27), box(6, 12), box(18, 6)
    probabilities[supported] = probabilities[in_the_corner] = probabilities[beside_support] = 230
    probabilities[sure] = 254
    pixels[supported] = pixels[in_the_corner] = 255
    expected = probabilities > 0
    expected[beside_support] = False
    np.testing.assert_array_equal(verified(pixels, probabilities, pixel_m), expected)


@given(st.integers(1, 150), st.integers(1, 150), st.integers(0, 99), st.sampled_from([0.1, 0.3, 1.5]))
def test_an_array_of_any_shape_is_kept_by_full_support(height, width, seed, pixel_m):
    noise = cv2.blur(np.random.default_rng(seed).random((height, width)), (7, 7))
    probabilities = np.uint8(230) * (noise > 0.5)
    pixels = np.full((height, width, 3), 255, np.uint8)
    np.testing.assert_array_equal(verified(pixels, probabilities, (pixel_m, pixel_m)), probabilities > 0)


@pytest.mark.parametrize(("verifier", "kept"), [(-11, []), (-7, [242]), (0, [222, 242])])
def test_the_surer_the_unet_the_less_support_an_array_needs(verifier, kept):
    probabilities = np.zeros((60, 60), np.uint8)
    probabilities[:9, :9], probabilities[40:49, :9] = 222, 242
    mask = verified(
        np.zeros((60, 60, 3), np.uint8),
        probabilities,
        verifier=lambda crops: np.full((2, 8, 8), verifier),
    )
    assert np.unique(probabilities[mask]).tolist() == kept


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(
    ("near_m", "gap_m", "neighbour", "kept"),
    [(6, 5, 255, True), (6, 7, 255, False), (6, 1, 230, False), (0, 1, 255, False)],
)
def test_an_array_near_a_sure_one_needs_less_support(near_m, gap_m, neighbour, kept, turns):
    probabilities, pixel_m = np.zeros((200, 40), np.uint8), np.array([0.1, 0.3])
    probabilities[:30, :10], probabilities[30 + 10 * gap_m :][:30, :10] = 222, neighbour
    turned = np.rot90(probabilities, turns).copy()
    verify = Verification(lambda crops: np.full((len(crops), 8, 8), -7), 9.6, RULE, near_m)
    pixels = np.zeros((*turned.shape, 3), np.uint8)
    turned = verify(pixels, turned, np.zeros(turned.shape, bool), np.roll(pixel_m, turns))
    assert (222 in turned) == kept


def test_an_array_is_verified_unless_all_of_it_is_skipped():
    probabilities, skipped = np.zeros((60, 60), np.uint8), np.zeros((60, 60), bool)
    probabilities[:9, :9] = probabilities[40:49, 5:14] = 230
    skipped[:, :10] = True
    verify = Verification(redness_of_patches, 9.6, RULE)
    probabilities = verify(np.zeros((60, 60, 3), np.uint8), probabilities, skipped, np.array([0.3, 0.3]))
    assert probabilities[0, 0] == 230
    assert probabilities[40, 13] < 128


def test_arrays_that_are_sure_or_dropped_anyway_cost_no_verification():
    probabilities = np.zeros((60, 60), np.uint8)
    probabilities[:9, :9], probabilities[20:22, :2], probabilities[40:49, :9] = 255, 230, 130
    verified(
        np.zeros((60, 60, 3), np.uint8), probabilities, verifier=lambda _: pytest.fail("it was asked")
    )


@given(st.integers(0, 9999), st.floats(0, 1))
def test_each_pixel_over_the_threshold_is_in_one_array_even_inside_a_ring(seed, share):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, 30, 2)) < share
    found = list(arrays_in(mask * np.uint8(204), 0.5))
    seen = np.zeros(mask.shape, int)
    for box, inside, confidence in found:
        seen[box] += inside
        assert confidence == pytest.approx(0.8)
    assert (seen == mask).all()
    assert len(found) == cv2.connectedComponents(mask.view(np.uint8))[0] - 1


@pytest.mark.parametrize("count", [1, 4, 1001])
def test_levels_are_the_nearest_byte_to_the_probability(count):
    logits = np.append(np.linspace(-9.01, 9, count - 1), -1e4).astype(np.float32)
    for values in (logits, -logits):
        exact = 127.5 * (1 + np.tanh(values.astype(float) / 2))
        assert np.abs(to_probabilities(values.reshape(1, 1, -1))[0, 0] - exact).max() < 0.501
