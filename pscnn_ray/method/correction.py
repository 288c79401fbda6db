"""The paper's label correction (section II-C) checks a prediction's area, and then tidies it."""

from enum import StrEnum

import cv2
import numpy as np

from pscnn_ray.arrays import Array
from pscnn_ray.config import CorrectionSettings
from pscnn_ray.method.pseudo_labels import otsu_cut


class Decision(StrEnum):
    """What one round of correction does with a tile's label."""

    # The refined prediction becomes the label.
    ACCEPT = "accept"
    # The current label stays.
    KEEP = "keep"
    # The initial label comes back.
    RESTORE = "restore"
    # The label's panels leave the loss. The paper's rule never does this.
    WITHDRAW = "withdraw"


def foreground(probability: Array) -> Array:
    """Return the mask of the pixels above Otsu's cut, as the paper binarises a prediction."""
    return probability > otsu_cut(probability)


def decide(area: int, initial: int, previous: int, tile: int, rule: CorrectionSettings) -> Decision:
    """Choose a tile's next label from the area of its newest prediction.

    These are the paper's three checks. If area / tile is outside `rule.size`, or area / initial outside
    `rule.agreement`, the initial label comes back. If area / previous is outside `rule.stability`, the
    label stays. Otherwise the prediction is accepted.

    Args:
        area: The panel pixels of the newest prediction.
        initial: Those of the initial label.
        previous: Those of the prediction of the round before.
        tile: All the pixels of the tile.
        rule: The bounds of the checks.
    """
    has_likely_size = _is_share_between(area, rule.size, tile)
    agrees_with_initial = _is_share_between(area, rule.agreement, initial)
    if not (has_likely_size and agrees_with_initial):
        return Decision.RESTORE
    if not _is_share_between(area, rule.stability, previous):
        return Decision.KEEP
    return Decision.ACCEPT


def _is_share_between(area: int, interval: tuple[float, float], whole: int) -> bool:
    # A quotient, so that an area exactly on a bound is outside it: 0.8 * 35 is not 28.0 in floats.
    return whole > 0 and interval[0] < area / whole < interval[1]


def refine(mask: Array, rule: CorrectionSettings, resolution_m: float) -> Array:
    """Remove a mask's specks by an opening, and restore its rim by a dilation."""
    opened = cv2.morphologyEx(
        mask.astype(np.uint8), cv2.MORPH_OPEN, _square(rule.opening_m / resolution_m)
    )
    return cv2.dilate(opened, _square(rule.dilation_m / resolution_m))


def _square(pixels: float) -> Array:
    """Return a kernel of the nearest odd side. An even one has no centre, and would shift the mask."""
    return np.ones((2 * int(pixels / 2 + 1e-9) + 1,) * 2, np.uint8)
