"""Labels from a teacher's probabilities, with and without a register's power."""

import numpy as np
import pytest
import torch

from pscnn_ray.arrays import BACKGROUND, IGNORED, PANEL
from pscnn_ray.method.losses import dice_loss
from pscnn_ray.method.power_hint import expected_pixels, label_by_area
from pscnn_ray.method.pseudo_labels import taught_label


def roof(*probabilities):
    """An array of 400 pixels for each."""
    image = np.zeros((128, 128), np.float32)
    for n, probability in enumerate(probabilities):
        image[10:30, 30 * n : 30 * n + 20] = probability
    return image


def verdicts(label, count):
    return label[20, 10 : 30 * count : 30].tolist()


@pytest.mark.parametrize(
    ("probabilities", "expected", "labels"),
    [
        ((0.95, 0.6), 400, [PANEL, BACKGROUND]),  # The system is accounted for.
        ((0.95, 0.6), 800, [PANEL, PANEL]),
        ((0.97, 0.8, 0.92), 400, [PANEL, IGNORED, PANEL]),  # A neighbour has panels too.
        ((0.95, 0.2), 800, [PANEL, PANEL]),  # A faint array makes up the registered power.
        ((0.95, 0.2), 400, [PANEL, BACKGROUND]),
        ((0.95, 0.06), 800, [PANEL, IGNORED]),
    ],
)
def test_the_registered_power_decides_doubtful_arrays(probabilities, expected, labels):
    label = label_by_area(roof(*probabilities), expected)
    assert verdicts(label, len(labels)) == labels
    assert not label[40:].any()


@pytest.mark.parametrize("probabilities", [(), (0.05, 0.05, 0.05, 0.05), (0.99,)])
def test_a_tile_that_shows_too_little_of_its_system_teaches_nothing(probabilities):
    assert (label_by_area(roof(*probabilities), 1500) == IGNORED).all()


@pytest.mark.parametrize("doubtful", [0.3, 0.8])
def test_what_a_teacher_doubts_does_not_make_up_the_power(doubtful):
    assert verdicts(label_by_area(roof(0.95, doubtful), 800, trusted=0.9), 2) == [PANEL, IGNORED]
    assert (label_by_area(roof(doubtful, doubtful), 800, trusted=0.9) == IGNORED).all()


def test_a_system_that_is_larger_than_its_tile_asks_for_no_more_than_a_roof():
    assert expected_pixels(8, 0.2) == pytest.approx(1000)
    assert expected_pixels(5000, 0.2) == expected_pixels(50, 0.2) < 96**2 / 2


def test_a_faint_array_is_a_label_only_where_the_user_saw_panels():
    assert verdicts(taught_label(roof(0.9, 0.7, 0.05), 0.8, False), 3) == [PANEL, IGNORED, BACKGROUND]
    assert verdicts(taught_label(roof(0.3, 0.01), 0.8, True), 2) == [PANEL, BACKGROUND]
    assert PANEL not in taught_label(roof(0.3), 0.8, False)
    assert PANEL not in taught_label(roof(0.05), 0.8, True)


def test_dice_is_least_for_the_label_and_ignores_what_is_unknown():
    labels = torch.zeros(2, 32, 32, dtype=torch.uint8)
    labels[0, :8], labels[0, 8:12] = PANEL, IGNORED
    right = torch.where(labels == PANEL, 12.0, -12.0)
    assert dice_loss(right, labels) < 1e-3
    assert dice_loss(torch.where(labels == IGNORED, 12, right), labels) < 1e-3
    assert dice_loss(right.flip(0), labels) > dice_loss(torch.full_like(right, -12), labels) > 1
