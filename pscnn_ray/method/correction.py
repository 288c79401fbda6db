"""The paper's label correction (section II-C): three checks on a tile's area, then morphology."""

from enum import StrEnum

import cv2
import numpy as np

from pscnn_ray.arrays import Array
from pscnn_ray.config import CorrectionSettings
from pscnn_ray.method.pseudo_labels import otsu_cut


class Decision(StrEnum):
    ACCEPT = "accept"
    """The refined prediction becomes the label."""
    KEEP = "keep"
    """The current label stays."""
    RESTORE = "restore"
    """The initial label comes back."""
    WITHDRAW = "withdraw"
    """The label's panels leave the loss. The paper's rule never does this."""


def foreground(probability: Array) -> Array:
    return probability > otsu_cut(probability)


def decide(area: int, initial: int, previous: int, tile: int, rule: CorrectionSettings) -> Decision:
    """Choose a tile's next label from the area of its newest prediction."""
    if not _is_share_between(area, rule.size, tile) or not _is_share_between(
        area, rule.agreement, initial
    ):
        return Decision.RESTORE
    if not _is_share_between(area, rule.stability, previous):
        return Decision.KEEP
    return Decision.ACCEPT


def _is_share_between(area: int, interval: tuple[float, float], whole: int) -> bool:
    # A quotient, so that an area exactly on a bound is outside it: 0.8 * 35 is not 28.0 in floats.
    return whole > 0 and interval[0] < area / whole < interval[1]


def refine(mask: Array, rule: CorrectionSettings, resolution_m: float) -> Array:
    """An opening removes specks, and a dilation restores the rim."""
    opened = cv2.morphologyEx(
        mask.astype(np.uint8), cv2.MORPH_OPEN, _square(rule.opening_m / resolution_m)
    )
    return cv2.dilate(opened, _square(rule.dilation_m / resolution_m))


def _square(pixels: float) -> Array:
    """The nearest odd side, as an even one has no centre and would shift the mask."""
    return np.ones((2 * int(pixels / 2 + 1e-9) + 1,) * 2, np.uint8)
