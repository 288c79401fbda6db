"""This file judges whether another year's picture shows the same array, whatever its light and shift."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array

# Both pictures have cells of this size.
CELL_M = 0.3
# An array may lie this far off even after the surveys are aligned, as roofs lean another way in each.
SHIFT_M = 2.4
# An array is compared with a rim of this width.
RIM_M = 1.2
# A contrast or a pattern that is weaker than this, of 255, tells nothing.
NOISE = 5.0


def likeness(own: Array, other: Array, outline: Array) -> float:
    """Return about 1 if `other` shows what `own` has in the outline, and about 0 if it shows none of it.

    That is the mean of two measures: how much of the array's contrast with its rim is there, and how
    alike the two patterns are. It is NaN where the pictures don't show enough to tell.

    Args:
        own: The picture with the array, as RGBA shaped (H, W, 4), in cells of `CELL_M`.
        other: The same ground in the other year.
        outline: The array's mask, shaped (H, W).
    """
    seen = (own[..., 3] > 0) & (other[..., 3] > 0)
    if not (outline & seen).any():
        return np.nan
    ours, theirs = (cv2.GaussianBlur(p[..., :3].astype(np.float32), (0, 0), 0.8) for p in (own, other))
    contrast_ratio = (ours[seen].std() + 1) / (theirs[seen].std() + 1)
    theirs = (theirs - theirs[seen].mean(0)) * contrast_ratio + ours[seen].mean(0)
    inside = outline & seen
    near = _widened(outline, RIM_M) & seen
    theirs = _aligned(ours, theirs, _widened(outline, 4 * RIM_M) & seen & ~outline)
    rim = near & ~inside
    if not rim.any():
        return np.nan
    contrast, other_contrast = (
        image[inside].mean(0) - np.median(image[rim], 0) for image in (ours, theirs)
    )
    kept = (contrast @ other_contrast + NOISE**2 / 2) / (contrast @ contrast + NOISE**2)
    one, another = (image[near] - image[near].mean(0) for image in (ours, theirs))
    alike = np.sum(one * another) / max(np.sum(one**2), np.sum(another**2), 1e-6)
    return float((np.clip(kept, 0, 1) + np.clip(alike, 0, 1)) / 2)


def shift_between(own: Array, other: Array) -> tuple[Array, float]:
    """Return the cells (across, down) by which `other` is shifted, and a certainty from 0 to 1."""
    one, another = (
        cv2.cvtColor(picture, cv2.COLOR_RGBA2GRAY).astype(np.float32) for picture in (own, other)
    )
    shift, response = cv2.phaseCorrelate(
        one, another, cv2.createHanningWindow(one.shape[::-1], cv2.CV_32F)
    )
    return np.array(shift), response


def _widened(mask: Array, metres: float) -> Array:
    side = 2 * round(metres / CELL_M) + 1
    return cv2.dilate(mask.view(np.uint8), np.ones((side, side), np.uint8)) > 0


def _aligned(ours: Array, theirs: Array, around: Array) -> Array:
    """Move `theirs` to fit the array's surroundings. Fitted to the array, any dark thing would pass."""
    most = round(SHIFT_M / CELL_M)
    padded = cv2.copyMakeBorder(theirs, *(most,) * 4, cv2.BORDER_REPLICATE)
    errors = cv2.matchTemplate(padded, ours, cv2.TM_SQDIFF, mask=around.astype(np.float32))
    distance = np.hypot(*np.mgrid[-most : most + 1, -most : most + 1]) / most
    row, column = np.unravel_index((errors * (1 + 0.2 * distance) + distance).argmin(), errors.shape)
    return np.asarray(padded[row : row + len(ours), column : column + ours.shape[1]])
