"""Blank ground is what a file fills with black or white, without saying that it is no data."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array, Region, arrays_in

# Blank pixels are within this of pure black or white.
TOLERANCE = 3
# JPEG takes a collar's rim this far from its colour, in a band of this many pixels.
RINGING, RINGING_PIXELS = 24, 3
# No shadow holds a square of pure black this large, and no roof one of pure white.
HOLE_M = {0: 25, 255: 50}
# A clean corner or strip is a collar if it has this much of the border.
CORNER_M = 15
# Any other shape needs a length in this range, by the window's size. An overexposed roof has less.
COLLAR_M = (50, 100)


def blank_ground(pixels: Array, pixel_m: float) -> Array:
    """Mark the collars and holes of pixels (H, W, 3), but not deep shadows or overexposed roofs."""
    blank = np.zeros(pixels.shape[:2], bool)
    for value, hole_m in HOLE_M.items():
        if not _may_be_blank(pixels, value, pixel_m):
            continue
        flat = _near(pixels, value, TOLERANCE)
        found = np.zeros_like(blank)
        for box, inside, _ in arrays_in(flat, 0.5):
            if max(inside.shape) >= min(CORNER_M / 2 / pixel_m, *flat.shape) and (
                _is_collar(box, inside, flat.shape, pixel_m)
                or _holds_square(inside, round(hole_m / pixel_m))
            ):
                found[box] |= inside
        if found.any() and (found > _near(pixels, value, 0)).any():  # Lossy, so its rim is not flat.
            rim = cv2.dilate(found.view(np.uint8), None, iterations=RINGING_PIXELS)  # type: ignore[call-overload]
            found = (rim & _near(pixels, value, RINGING)) > 0
        blank |= found
    return blank


def _may_be_blank(pixels: Array, value: int, pixel_m: float) -> bool:
    """Rule out most windows by a quick look at the border, and at a grid too fine for a hole."""
    sides = pixels[:1], pixels[-1:], pixels[:, :1], pixels[:, -1:]
    along_m = pixel_m * sum(np.count_nonzero(_near(side, value, TOLERANCE)) for side in sides)
    if along_m >= min(CORNER_M, min(pixels.shape[:2]) * pixel_m):
        return True
    hole = round(HOLE_M[value] / pixel_m)
    step = max(1, hole // 6)
    return _holds_square(_near(pixels[::step, ::step], value, TOLERANCE) > 0, hole // step - 1)


def _near(pixels: Array, value: int, tolerance: int) -> Array:
    return cv2.inRange(
        pixels, np.full(3, value - tolerance, float), np.full(3, value + tolerance, float)
    )


def _is_collar(box: Region, inside: Array, shape: tuple[int, ...], pixel_m: float) -> bool:
    """Say whether a patch runs far along the window's border, or cuts off a clean corner or strip."""
    (rows, columns), (height, width) = box, shape
    sides = inside[0], inside[-1], inside[:, 0], inside[:, -1]
    on_border = rows.start == 0, rows.stop == height, columns.start == 0, columns.stop == width
    along_m = pixel_m * sum(
        np.count_nonzero(side) for side, on in zip(sides, on_border, strict=True) if on
    )
    if along_m >= np.clip(0.9 * (height + width) * pixel_m, *COLLAR_M):
        return True
    if along_m < min(CORNER_M, min(shape) * pixel_m):
        return False
    hull = cv2.convexHull(cv2.findNonZero(inside.view(np.uint8)))
    return bool(np.count_nonzero(inside) >= 0.95 * cv2.contourArea(hull))


def _holds_square(inside: Array, side: int) -> bool:
    if min(inside.shape) < side:
        return False
    depth = cv2.distanceTransform(np.pad(inside, 1).view(np.uint8), cv2.DIST_C, 3)
    return bool(2 * depth.max() >= side)
