import numpy as np
import pytest

from pscnn_ray.arrays import IGNORED, PANEL
from pscnn_ray.training.verify import judged


def verdicts(*arrays):
    """Each array is its probability as a byte, and the label under it."""
    probabilities, label = np.zeros((2, 128, 128), np.uint8)
    for n, (probability, value) in enumerate(arrays):
        probabilities[10:30, 30 * n : 30 * n + 20], label[10:30, 30 * n : 30 * n + 20] = (
            probability,
            value,
        )
    found = judged(np.zeros((128, 128, 3), np.uint8), label, probabilities, 0.15)
    return [(real, round(confidence * 255)) for _, real, confidence in found]


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ([(250, PANEL), (200, 0), (220, IGNORED), (20, 0)], [(True, 250), (False, 200)]),
        ([(250, PANEL), (20, 0)], [(True, 250), (False, 20)]),
        ([(20, PANEL), (2, 0)], []),
    ],
)
def test_examples_come_from_the_labels_and_near_misses_stand_in_for_mistakes(arrays, expected):
    assert verdicts(*arrays) == expected
