"""A register corrects labels too, as a system's power says how much of its tile is panel."""

import numpy as np

from pscnn_ray.arrays import BACKGROUND, IGNORED, PANEL, Array, components
from pscnn_ray.method.pseudo_labels import FAINT, SURE

# Registers show this power for a square metre of ground under modules: about 0.17 for old systems, and
# 0.22 for new ones.
KWP_PER_GROUND_M2 = 0.2
# A system that is larger than this reaches beyond its tile.
LARGEST_M2 = 150
# These are shares of the expected area: the least that makes a label, what the cut is lowered to reach,
# and what accounts for the whole system.
LEAST_SHARE, WANTED_SHARE, WHOLE_SHARE = 0.35, 0.75, 0.9
# Once the system is accounted for, a further array with a higher mean probability than the first of
# these is a neighbour's. One under the second is false.
NEIGHBOURS_ABOVE, FALSE_BELOW = 0.88, 0.7
# Under the mean of two networks, an array with this probability has the word of both.
TRUSTED_BY_TWO = 0.75
# Pixels between this share of the cut and the cut stay out of the loss.
DOUBT = 0.4


def expected_pixels(kwp: float, resolution_m: float) -> float:
    """Return how many pixels of a tile a system of this power should cover."""
    return min(kwp / KWP_PER_GROUND_M2, LARGEST_M2) / resolution_m**2


def label_by_area(probability: Array, expected: float, trusted: float | None = None) -> Array:
    """Make a tile's label from probabilities shaped (H, W) and the pixels that should be panel.

    The cut falls until the likeliest pixels make up most of that area. If even faint ones make up too
    little, the system is hidden or elsewhere, and the whole tile stays out of the loss.

    With a teacher's probabilities the cut stays at one half, and only arrays with a mean probability of
    `trusted` become panel. Where a system is hidden, a lower cut would make a shadow stand in for it.
    """
    wanted = min(WANTED_SHARE * expected / probability.size, 1)
    cut = float(np.clip(np.quantile(probability, 1 - wanted), SURE if trusted else FAINT, SURE))
    count, numbered = components(probability >= cut)
    areas = np.bincount(numbered.ravel(), minlength=count + 1)
    confidence = np.bincount(numbered.ravel(), probability.ravel(), count + 1) / areas.clip(1)
    verdicts, found = np.full(count + 1, BACKGROUND, np.uint8), 0
    for array in 1 + np.argsort(-confidence[1:]):
        is_needed = found < WHOLE_SHARE * expected
        if confidence[array] >= max(trusted or 0, 0 if is_needed else NEIGHBOURS_ABOVE):
            verdicts[array] = PANEL
            found += areas[array]
        elif is_needed or confidence[array] > FALSE_BELOW:
            verdicts[array] = IGNORED
    if found < LEAST_SHARE * expected:
        return np.full(probability.shape, IGNORED, np.uint8)
    label = verdicts[numbered]
    if found < WHOLE_SHARE * expected:
        label[(numbered == 0) & (probability > DOUBT * cut)] = IGNORED
    return label
