import numpy as np
import pytest

from pscnn_ray.evaluation.scores import Tally, by_truth, paper_scores

WHOLE = [(slice(None), slice(None))]


def test_scores_by_hand():
    truth, mask = np.zeros((2, 10, 20), np.uint8)
    truth[0:2, 0:4] = truth[6:8, 0:2] = 1
    mask[0:2, 3:7] = mask[6:8, 10:13] = 1  # A quarter of the first true array, and a false one.
    scores = Tally.of(mask, mask * 255, truth, 100.0, WHOLE).scores()
    assert scores["whole_image"] == pytest.approx(
        {
            "iou": 2 / 24,
            "area_bias": 14 / 12 - 1,
            "array_precision": 0.5,
            "array_recall": 0.5,
            "array_f1": 0.5,
            "false_arrays_per_km2": 50,
            "true_arrays": 2,
            "ground_km2": 0.02,
        }
    )
    precision, recall = 2 / 14, 2 / 12
    assert scores["panel_tiles"]["f"] == pytest.approx(
        1.3 * precision * recall / (0.3 * precision + recall)
    )
    assert scores["panel_tiles"]["accuracy"] == pytest.approx(178 / 200)


def test_tile_scores_are_means_over_tiles_with_panels():
    truth, mask = np.zeros((2, 10, 30), np.uint8)
    truth[:, :9] = mask[:, :9] = truth[0, 10] = mask[5, 25] = 1
    tiles = [(slice(None), slice(left, left + 10)) for left in (0, 10, 20)]
    scores = Tally.of(mask, mask, truth, 1.0, tiles).scores()
    assert (scores["panel_tiles"]["tiles"], scores["panel_tiles"]["f"]) == (2, 0.5)
    assert scores["panel_tiles_pooled"]["recall"] == pytest.approx(90 / 91)


def test_auc_is_the_chance_that_a_panel_outranks_background():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=300)
    probabilities = rng.integers(20, size=300) + 5 * truth
    panel, background = probabilities[truth == 1][:, None], probabilities[truth == 0]
    expected = (panel > background).mean() + (panel == background).mean() / 2
    assert paper_scores(np.ones((2, 2)), by_truth(probabilities, truth, 256))[1] == pytest.approx(
        expected
    )


def test_no_data_counts_for_nothing():
    truth, mask = np.uint8([[1, 1, 255, 0]]), np.uint8([[1, 255, 1, 0]])
    whole = Tally.of(mask, mask, truth, 1e6, WHOLE).scores()["whole_image"]
    assert (whole["iou"], whole["ground_km2"]) == (1, 2)
