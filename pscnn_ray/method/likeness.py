"""This file judges whether another year's picture shows the same array, whatever its light and shift.

Panels change their brightness with the sun's angle, and may be darker than their roof in one year and
lighter in the next. So the first witness is the direction of edges, whichever side of them is dark.
"""

from typing import NamedTuple

import cv2
import numpy as np

from pscnn_ray.arrays import Array

# Both pictures have cells of this size.
CELL_M = 0.3
# An array may lie this far off even after the surveys are aligned, as roofs lean another way in each.
SHIFT_M = 2.4
# An array's own edges lie within the first distance of its outline. Its contrast is with a rim of the
# second width. The pictures are fitted on the third, or any straight edge nearby would pass for it.
EDGE_M, RIM_M, ROOF_M = 0.6, 1.2, 2.4
# A contrast that is weaker than this, of 255, tells nothing.
NOISE = 5.0
# The same holds for an edge whose slope, from cell to cell, is under this share of the picture's spread.
FAINT_SLOPE = 0.06
# No panel has this much more red than blue, of 255, while a tiled roof has.
TILE_RED = 15


class Likeness(NamedTuple):
    """How much of an array another picture shows. Each measure is about 1 for all, and 0 for none."""

    # This says how well the directions of the edges agree, along the array's outline and inside it.
    edges: float
    # This is how much of the array's contrast with its rim is there.
    contrast: float


def likeness(own: Array, other: Array, outline: Array) -> Likeness:
    """Compare an array with the same ground in another year. NaN means that too little of it shows.

    Args:
        own: The picture with the array, as RGBA shaped (H, W, 4), in cells of `CELL_M`.
        other: The same ground in the other year.
        outline: The array's mask, shaped (H, W).
    """
    seen = (own[..., 3] > 0) & (other[..., 3] > 0)
    inside, rim = outline & seen, _widened(outline, RIM_M) & ~outline & seen
    if not inside.any() or not rim.any():
        return Likeness(np.nan, np.nan)
    ours, theirs = (picture[..., :3].astype(np.float32) for picture in (own, other))
    spread = ours[seen].std() + 1
    theirs = (theirs - theirs[seen].mean(0)) * spread / (theirs[seen].std() + 1) + ours[seen].mean(0)
    our_edges, their_edges = (_directions(image / spread, seen) for image in (ours, theirs))
    shift = _best_shift(our_edges * _widened(outline, ROOF_M)[..., None], their_edges)
    theirs, their_edges = (np.roll(image, shift, (0, 1)) for image in (theirs, their_edges))

    one, another = (edges[_widened(outline, EDGE_M)] for edges in (our_edges, their_edges))
    agreement = np.sum(one * another) / np.sqrt(np.sum(one**2) * np.sum(another**2) + 1e-6)
    # An array that fills a roof has the edges that the bare roof had. Then the tiles' colour tells.
    our_red, their_red = (image[inside].mean(0) @ [1, 0, -1] for image in (ours, theirs))
    redder = max(their_red - max(our_red, 0), 0)
    agreement *= np.exp(-((redder / TILE_RED) ** 2))

    contrast, their_contrast = (
        image[inside].mean(0) - np.median(image[rim], 0) for image in (ours, theirs)
    )
    kept = (contrast @ their_contrast + NOISE**2 / 2) / (contrast @ contrast + NOISE**2)
    return Likeness(float(agreement), float(kept))


def shift_between(own: Array, other: Array) -> tuple[Array, float]:
    """Return the cells (across, down) by which `other` is shifted, and a certainty from 0 to 1."""
    one, another = (
        cv2.cvtColor(picture, cv2.COLOR_RGBA2GRAY).astype(np.float32) for picture in (own, other)
    )
    shift, response = cv2.phaseCorrelate(
        one, another, cv2.createHanningWindow(one.shape[::-1], cv2.CV_32F)
    )
    return np.array(shift), response


def _directions(image: Array, seen: Array) -> Array:
    """Return (cos 2θ, sin 2θ) of the edge at each cell, shaped (H, W, 2). Flat ground gives 0.

    Twice the angle is the same from dark to light as from light to dark.
    """
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8)
    across, down = cv2.Sobel(smooth, -1, 1, 0, scale=1 / 8), cv2.Sobel(smooth, -1, 0, 1, scale=1 / 8)
    strength = np.sum(across**2 + down**2, 2, keepdims=True) + FAINT_SLOPE**2
    directions = np.dstack([np.sum(across**2 - down**2, 2), np.sum(2 * across * down, 2)]) / strength
    directions[_widened(~seen, EDGE_M)] = 0  # Where the imagery ends is no edge on the ground.
    return np.asarray(directions, np.float32)


def _best_shift(ours: Array, theirs: Array) -> tuple[int, int]:
    """Return the rows and columns by which to move their edges, so that those fit ours best."""
    most = round(SHIFT_M / CELL_M)
    padded = np.pad(theirs, ((most, most), (most, most), (0, 0)))
    row, column = divmod(int(cv2.matchTemplate(padded, ours, cv2.TM_CCORR).argmax()), 2 * most + 1)
    return most - row, most - column


def _widened(mask: Array, metres: float) -> Array:
    side = 2 * round(metres / CELL_M) + 1
    return cv2.dilate(mask.view(np.uint8), np.ones((side, side), np.uint8)) > 0
