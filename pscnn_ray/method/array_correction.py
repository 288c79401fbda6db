"""Our label correction judges one array at a time, and holds the total area so that it can't drift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pscnn_ray.arrays import BACKGROUND, IGNORED, PANEL, Array, components, peak_by_array, resize
from pscnn_ray.config import CorrectionSettings
from pscnn_ray.method.correction import Decision
from pscnn_ray.method.losses import COLOUR_SIGMA

# Pixels between this share of the cut and the cut stay out of the loss.
RIM = 0.6
# Outlines are snapped on pixels of this size, among neighbours this many pixels away, this many times.
SNAP_PIXEL_M, SNAP_RADIUS, SNAP_STEPS = 0.3, 2, 10
# The cut that holds the labels' area is sought between these probabilities.
CUT_RANGE = (0.05, 0.95)


class Evidence(NamedTuple):
    """All that is known of one positive tile. Each image is shaped (H, W)."""

    # The network's newest prediction, from 0 to 1.
    probability: Array
    # What the patch classifier saw when the tile was mined, from 0 to 1. The U-Net has no say in it.
    support: Array
    # The label that mining gave the tile.
    initial: Array
    # Whether only the classifier, and not the user, says that the tile has panels.
    mined: bool = False


def snap_to_colours(probability: Array, tile: Array, resolution_m: float) -> Array:
    """Average probabilities among neighbours of like colour, so that outlines settle on edges.

    Args:
        probability: The prediction, shaped (H, W).
        tile: Its uint8 pixels, shaped (H, W, 3).
        resolution_m: The side of a pixel in metres.
    """
    height, width = (round(size * min(1, resolution_m / SNAP_PIXEL_M)) for size in probability.shape)
    colours = resize(tile, height, width).astype(np.float32).transpose(2, 0, 1)

    def neighbours(image: Array) -> Array:
        padded = np.pad(image, SNAP_RADIUS, "edge")
        return sliding_window_view(padded, (height, width)).reshape(-1, height, width)

    distance = sum((neighbours(band) - band) ** 2 for band in colours)
    weights = np.exp(-distance / (2 * COLOUR_SIGMA**2))
    weights /= weights.sum(0)
    snapped = resize(probability, height, width)
    for _ in range(SNAP_STEPS):
        snapped = (weights * neighbours(snapped)).sum(0)
    snapped = resize(snapped, *probability.shape)
    # A dark array on a dark roof has no edge to settle on, and would dissolve: it keeps its outline.
    count, numbered = components(probability > 0.5)
    before, after = (np.bincount(numbered[p > 0.5], minlength=count + 1) for p in (probability, snapped))
    return np.where((after < before / 2)[numbered], probability, snapped)


def judge_arrays(tile: Evidence, cut: float, rule: CorrectionSettings) -> tuple[Decision, Array]:
    """Accept the predicted arrays that have support, erase those with none, ignore those between."""
    count, numbered = components(tile.probability > cut)
    peaks = peak_by_array(tile.support, numbered, count)
    erase_below, accept_above = rule.support
    verdicts = np.select([peaks > accept_above, peaks > erase_below], [PANEL, IGNORED], BACKGROUND)
    if PANEL not in verdicts:
        # If the network has seen this label and still finds nothing, a mined tile is likely a mistake.
        if tile.mined:
            return Decision.WITHDRAW, np.where(tile.initial, IGNORED, BACKGROUND).astype(np.uint8)
        return Decision.RESTORE, tile.initial
    label = verdicts.astype(np.uint8)[numbered]
    missed = (tile.initial == PANEL) & (tile.support > accept_above)
    label[(numbered == 0) & ((tile.probability > RIM * cut) | missed)] = IGNORED
    return Decision.ACCEPT, label


def cut_that_holds(
    tiles: Sequence[Evidence], area: int, rule: CorrectionSettings, lowest: float = CUT_RANGE[0]
) -> float:
    """Find, by bisection, the cut at which the labels of these tiles add up to `area` pixels.

    Left alone, a network that learns from its own outlines widens or narrows them a little each round.
    """
    low, high = lowest, CUT_RANGE[1]
    for _ in range(9):
        cut = (low + high) / 2
        total = sum(np.count_nonzero(judge_arrays(tile, cut, rule)[1] == PANEL) for tile in tiles)
        low, high = (cut, high) if total > area else (low, cut)
    return (low + high) / 2
