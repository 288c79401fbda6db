import cv2
import numpy as np
import pytest

from pscnn_ray import Config
from pscnn_ray.method.array_correction import Evidence, cut_that_holds, judge_arrays, snap_to_colours
from pscnn_ray.method.correction import Decision, decide, refine
from tests.support import scene

PAPER, OURS = Config.preset("paper").correction, Config().correction


@pytest.mark.parametrize(
    ("area", "initial", "previous", "expected"),
    [
        (500, 500, 500, "accept"),
        (100, 100, 100, "restore"),  # Exactly 1% of the tile: the intervals are open.
        (101, 101, 101, "accept"),
        (1000, 1000, 1000, "restore"),
        (999, 999, 999, "accept"),
        (300, 500, 300, "restore"),
        (301, 500, 301, "accept"),
        (700, 500, 700, "restore"),
        (699, 500, 699, "accept"),
        (400, 400, 500, "keep"),
        (401, 401, 500, "accept"),
        (600, 600, 500, "keep"),
        (599, 599, 500, "accept"),
        (900, 500, 100, "restore"),  # Agreement outranks stability.
        (500, 500, 0, "keep"),
        (500, 0, 500, "restore"),
    ],
)
def test_the_three_checks(area, initial, previous, expected):
    assert decide(area, initial, previous, 10_000, PAPER) == expected


def test_morphology_removes_what_is_under_5_pixels_and_widens_the_rest_by_1():
    mask, expected = np.zeros((2, 40, 40), np.uint8)
    mask[5:10, 5:12] = 1
    mask[7, 12:20] = 1
    mask[25:29, 10:30] = 1
    expected[4:11, 4:13] = 1
    np.testing.assert_array_equal(refine(mask, PAPER, 0.075), expected)


def test_the_kernels_are_sizes_on_the_ground():
    mask = np.zeros((20, 20), np.uint8)
    mask[2:5, 2:5] = mask[10:12, 10:18] = 1
    assert refine(mask, PAPER, 0.15).sum() == 9  # A 3×3 opening, and under a pixel of dilation.


def test_each_array_is_judged_by_its_own_support():
    probability, support = np.zeros((2, 4, 12), np.float32)
    probability[:2, [0, 1, 4, 5, 8, 9]] = 0.9
    support[0, 0], support[0, 4], support[0, 8] = 0.8, 0.3, 0.05
    decision, label = judge_arrays(
        Evidence(probability, support, np.zeros((4, 12), np.uint8)), 0.4, OURS
    )
    assert decision == Decision.ACCEPT
    assert label[1].tolist() == [1, 1, 0, 0, 255, 255, 0, 0, 0, 0, 0, 0]


def test_a_positive_left_empty_gets_its_first_label_back():
    initial = np.eye(4, dtype=np.uint8)
    decision, label = judge_arrays(Evidence(np.zeros((4, 4)), np.ones((4, 4)), initial), 0.4, OURS)
    assert decision == Decision.RESTORE
    np.testing.assert_array_equal(label, initial)


def test_a_mined_tile_left_empty_is_withdrawn():
    tile = Evidence(np.zeros((2, 2)), np.ones((2, 2)), np.eye(2, dtype=np.uint8), mined=True)
    decision, label = judge_arrays(tile, 0.4, OURS)
    assert (decision, label.tolist()) == (Decision.WITHDRAW, [[255, 0], [0, 255]])


def test_a_round_blob_snaps_to_the_square_under_it():
    tile, panel = scene(64, 64, [(24, 24, 16, 16)])
    blob = cv2.circle(np.zeros((64, 64), np.float32), (32, 32), 9, 1, -1)
    np.testing.assert_array_equal(snap_to_colours(blob, tile, 0.3) > 0.5, panel)
    np.testing.assert_array_equal(snap_to_colours(0.6 * blob, 0 * tile, 0.3) > 0.5, blob)


def test_area_holds_where_a_fixed_cut_lets_it_run_away():
    start = cv2.circle(np.zeros((128, 128), np.uint8), (64, 64), 20, 1, -1)

    def area_after_30_rounds(choose_cut):
        label = start
        for _ in range(30):
            blurred = cv2.GaussianBlur((label == 1).astype(np.float32), (0, 0), 2)
            tile = Evidence(blurred, np.ones_like(blurred), start)
            label = judge_arrays(tile, choose_cut(tile), OURS)[1]
        return (label == 1).sum() / start.sum()

    assert area_after_30_rounds(lambda tile: 0.3) > 2
    held = area_after_30_rounds(lambda tile: cut_that_holds([tile], start.sum(), OURS))
    assert held == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("blur", "grows"), [(0, 1), (8, 1.1)])
def test_the_first_round_keeps_its_cut_unless_the_labels_would_swell(blur, grows):
    start = cv2.circle(np.zeros((128, 128), np.uint8), (64, 64), 20, 1, -1)
    predicted = (1.8 * cv2.GaussianBlur(start.astype(np.float32), (0, 0), blur or 0.01)).clip(0, 1)
    tile = Evidence(predicted, np.ones_like(predicted), start)
    cut = cut_that_holds([tile], round(OURS.max_growth * start.sum()), OURS, lowest=OURS.cut)
    assert (cut == pytest.approx(OURS.cut, abs=0.01)) == (not blur)
    assert (judge_arrays(tile, cut, OURS)[1] == 1).sum() == pytest.approx(grows * start.sum(), rel=0.02)
