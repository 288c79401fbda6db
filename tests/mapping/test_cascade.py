import cv2
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pscnn_ray.arrays import arrays_in, to_probabilities
from pscnn_ray.mapping.cascade import PROPOSAL_REACH_CELLS, Cascade
from pscnn_ray.mapping.cells import boxes_around, cheapest_boxes, clusters
from pscnn_ray.mapping.model import load_model, load_networks
from pscnn_ray.method.views import north_up_view, unview, view
from tests.support import painted, scene

STEPS = np.diag([0.3, -0.3])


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


@pytest.mark.parametrize("seed", range(3))
def test_the_proposal_network_sees_only_the_searched_grounds_surroundings_and_answers_the_same(seed):
    rng, seen, answers = np.random.default_rng(seed), [], []
    ready = load_networks(load_model(), "int8", False, 1).cascade
    pixels = rng.integers(256, size=(1024, 1024, 3), dtype=np.uint8)
    searched = np.zeros((64, 64), bool)
    searched[*rng.integers(64, size=(2, 8))] = True

    def proposal(tiles):
        seen.append(tiles[..., 0].size)
        answers.append(ready.proposal(tiles)[0])
        return answers[-1][None]

    Cascade(ready.unet, proposal, np.inf, 0.2)._proposed(pixels, (16, 16), searched)
    assert 0 < sum(seen) < 512**2 / 2
    whole = ready.proposal(cv2.resize(pixels, (512, 512), interpolation=cv2.INTER_AREA)[None])[0]
    for (box, own), answer in zip(clusters(searched, PROPOSAL_REACH_CELLS), answers, strict=True):
        np.testing.assert_allclose(answer[own], whole[box.region()][own], atol=1e-4)


def test_an_array_is_followed_into_skipped_pixels_but_none_is_looked_for_there():
    pixels, mask = scene(400, 400, [(20, 194, 8, 150), (380, 270, 6, 6)])
    skipped = np.zeros_like(mask)
    skipped[:, 200:] = True
    probabilities = Cascade(blueness, propose, 0, 0.15)(pixels, skipped, STEPS)
    np.testing.assert_array_equal(probabilities[:50] > 127, mask[:50])
    assert not probabilities[50:].any()


@given(st.integers(0, 999), st.booleans())
def test_one_proposed_cell_gives_the_whole_of_a_winding_array(seed, few_shapes):
    rng, mask = np.random.default_rng(seed), np.zeros((640, 640), np.uint8)
    path = rng.integers(0, 640, (5, 2))
    cv2.polylines(mask, [path], False, 1, thickness=7)
    cells = np.full((1, 82, 82), -9.0)
    cells[0, 1 + path[0, 1] // 8, 1 + path[0, 0] // 8] = 0.1
    cascade = Cascade(blueness, lambda _: cells, 0, 0.3 / 2, few_shapes)
    probabilities = cascade(painted(mask > 0), np.zeros(mask.shape, bool), STEPS)
    everywhere = Cascade(blueness, None, 0, 0.3 / 2)(
        painted(mask > 0), np.zeros(mask.shape, bool), STEPS
    )
    np.testing.assert_array_equal(probabilities > 127, everywhere > 127)


@pytest.mark.parametrize("seed", range(4))
def test_following_one_array_does_not_spread_through_a_dense_suburb(seed):
    corners = np.random.default_rng(seed).integers(1560, size=(500, 2))
    pixels, mask = scene(1600, 1600, np.c_[corners, np.tile([10, 14], (500, 1))])
    seen = []

    def counting(tiles):
        seen.append(tiles[..., 0].size / 4)
        return blueness(tiles)

    probabilities = Cascade(counting, propose, 0, 0.15)(pixels, np.zeros_like(mask), STEPS)
    np.testing.assert_array_equal(probabilities > 127, mask)
    assert sum(seen) < 0.7 * mask.size


def test_an_array_that_was_not_proposed_is_found_whole_or_not_at_all():
    proposed, beside, across_the_rim = (100, 100, 4, 4), (90, 90, 4, 4), (110, 90, 4, 200)
    pixels, _ = scene(400, 400, [proposed, beside, across_the_rim])
    cells = np.full((1, 52, 52), -9.0)
    cells[0, 13, 13] = 1
    probabilities = Cascade(blueness, lambda _: cells, 0, 0.15)(
        pixels, np.zeros((400, 400), bool), STEPS
    )
    np.testing.assert_array_equal(probabilities > 127, scene(400, 400, [proposed, beside])[1])


def test_a_doubtful_proposal_gets_a_glance_and_a_whole_look_only_if_that_finds_something():
    shapes, cells = [], np.full((1, 52, 52), -9.0)
    cells[0, 13, 13] = cells[0, 33, 33] = -1
    pixels, mask = scene(400, 400, [(98, 98, 4, 4)])
    cascade = Cascade(lambda t: shapes.append(t.shape[:3]) or blueness(t), lambda _: cells, -2, 0.15)
    np.testing.assert_array_equal(cascade(pixels, np.zeros_like(mask), STEPS) > 127, mask)
    assert shapes == [(2, 48, 48), (1, 80, 80)]


@given(st.integers(0, 9999), st.floats(0, 0.2), st.integers(1, 3))
def test_boxes_hold_every_cell_with_its_margin_and_cost_no_more_than_one_for_each_group(
    seed, share, margin
):
    cells = np.random.default_rng(seed).random((40, 50)) < share
    boxes = cheapest_boxes(cells, margin)
    own = [group.grown(margin, cells.shape) for group in boxes_around(cells)]
    for top, left, bottom, right in own:
        assert any(
            b.top <= top and b.left <= left and b.bottom >= bottom and b.right >= right for b in boxes
        )
    assert sum(box.area for box in boxes) <= sum(box.area for box in own)


@given(st.integers(0, 60), st.integers(0, 60), st.sampled_from([0.08, 0.2, 0.25, 0.3]))
def test_the_networks_see_a_place_alike_wherever_the_window_starts(top, left, pixel_m):
    def by_place_in_the_cell(tiles):
        return (
            blueness(tiles) / 9
            + np.arange(tiles.shape[2]) % 16 / 8
            + np.arange(tiles.shape[1])[:, None] % 16 / 8
        )

    (pixels, mask), steps = scene(400, 400, [(200, 210, 23, 41)]), np.diag([pixel_m, -pixel_m])
    cascade = Cascade(by_place_in_the_cell, propose, 0, 0.2)
    whole = cascade(pixels, np.zeros_like(mask), steps, (-7, 5))
    cut = cascade(pixels[top:, left:], np.zeros_like(mask[top:, left:]), steps, (top - 7, left + 5))
    assert (whole[mask] > 127).mean() > 0.9
    np.testing.assert_allclose(cut[mask[top:, left:]], whole[mask], atol=2)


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
