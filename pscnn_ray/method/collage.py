"""These functions make new training examples from old ones, by turning, painting or moving them."""

from typing import NamedTuple

import cv2
import numpy as np

from pscnn_ray.arrays import BACKGROUND, PANEL, Array

# A turned crop is enlarged by a factor in this range.
ZOOM = (0.78, 1.35)
# This share of the crops turns by any angle. The others turn by quarters, as many roofs and most fields
# follow the pixel grid.
ANY_ANGLE_SHARE = 0.6
# A black module's brightness, of 255, lies in this range.
BLACK_LEVELS = (22, 70)
# An array that is moved takes this much of its roof along.
ROOF_AROUND_M = (0.6, 4.0)


class Example(NamedTuple):
    """A tile with its label."""

    # The pixels are uint8, shaped (H, W, 3).
    pixels: Array
    # The label is shaped (H, W).
    label: Array


def _point_to_show(label: Array, side: float, rng: np.random.Generator) -> Array:
    """Choose the (x, y) of a random crop's centre. The crop holds a panel, if the label has one."""
    size = np.array(label.shape[::-1])
    low = np.minimum(side, size) / 2
    high = size - low
    if len(panel := np.flatnonzero(label == PANEL)):
        inside = np.array(np.unravel_index(rng.choice(panel), label.shape)[::-1]) + 0.5
        low, high = np.clip(inside - 0.4 * side, low, high), np.clip(inside + 0.4 * side, low, high)
    return np.asarray(rng.uniform(low, high))


def plain_crop(example: Example, side: int, rng: np.random.Generator) -> Example:
    """Cut out a random square of `side` pixels, and change nothing in it."""
    left, top = np.round(_point_to_show(example.label, side, rng) - side / 2).astype(int)
    return Example(*(image[top : top + side, left : left + side] for image in example))


def turned_crop(example: Example, side: int, rng: np.random.Generator) -> Example:
    """Cut out a square at a random angle and zoom, perhaps mirrored.

    Beyond the tile lies its mirror image.
    """
    zoom = np.exp(rng.uniform(*np.log(ZOOM)))
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < ANY_ANGLE_SHARE else rng.integers(4) * np.pi / 2
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / zoom
    turn[:, 0] *= rng.choice([-1, 1])
    centre = _point_to_show(example.label, side / zoom, rng) - 0.5
    to_tile = np.column_stack([turn, centre - turn @ np.full(2, (side - 1) / 2)])

    def warped(image: Array, how: int) -> Array:
        flags = how | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(image, to_tile, (side, side), flags=flags, borderMode=cv2.BORDER_REFLECT)

    return Example(warped(example.pixels, cv2.INTER_CUBIC), warped(example.label, cv2.INTER_NEAREST))


def painted_black(example: Example, rng: np.random.Generator) -> Example:
    """Paint the panels plain black, as today's modules are. A trace of their grid stays."""
    panel = example.label == PANEL
    if not panel.any():
        return example
    grey = example.pixels.mean(2, np.float32, keepdims=True)
    colour = rng.uniform(*BLACK_LEVELS) + rng.uniform(0, 1) * np.array([-4, 0, 9])
    black = colour + rng.uniform(0.08, 0.4) * (grey - grey[panel].mean())
    # A roof that is darker than the paint would make the array a light patch, which no module is.
    return Example(_blended(example.pixels, np.minimum(black, grey + 8), panel, 0.6), example.label)


def pasted(roof: Example, ground: Example, resolution_m: float, rng: np.random.Generator) -> Example:
    """Lay the arrays of `roof`, with some of the roof around them, on ground that has none."""
    distance = cv2.distanceTransform((roof.label == BACKGROUND).view(np.uint8), cv2.DIST_C, 3)
    moved = distance <= rng.uniform(*ROOF_AROUND_M) / resolution_m
    return Example(
        _blended(ground.pixels, roof.pixels, moved, 1.0), np.where(moved, roof.label, ground.label)
    )


def _blended(below: Array, above: Array, where: Array, softness: float) -> Array:
    """Show `above` inside the mask `where`, with a rim that fades over `softness` pixels."""
    share = cv2.GaussianBlur(where.astype(np.float32), (0, 0), softness)[..., None]
    return np.asarray((below * (1 - share) + above * share).clip(0, 255).astype(np.uint8))
