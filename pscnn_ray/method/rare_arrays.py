"""Small arrays and glaring ones, made from ordinary ones. Mining finds too few to learn from."""

import cv2
import numpy as np

from pscnn_ray.method.arrays import BACKGROUND, PANEL, Array

TRIMMED_SHARE, GLARING_SHARE = 0.25, 0.09
PIECE_M = (1.8, 4.5)
"""The sides of what is left of a trimmed array."""
RIM_M = 0.3


def make_rarer(
    tile: Array, label: Array, resolution_m: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Most tiles come back as they are."""
    draw = rng.random()
    if draw >= TRIMMED_SHARE + GLARING_SHARE or PANEL not in label:
        return tile, label
    return (trim if draw < TRIMMED_SHARE else glare)(tile, label, resolution_m, rng)


def trim(
    tile: Array, label: Array, resolution_m: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Paint the roof's colour over all but a small piece of the arrays."""
    rim = np.ones((2 * max(1, round(RIM_M / resolution_m)) + 1,) * 2, np.uint8)
    arrays = cv2.dilate((label != BACKGROUND).view(np.uint8), rim)
    roof = cv2.dilate(arrays, rim) > arrays
    if not roof.any():
        return tile, label
    covered = arrays > _piece(label == PANEL, resolution_m, rng)
    grain = cv2.GaussianBlur(8 * rng.standard_normal(label.shape, np.float32), (0, 0), 1.5)
    colour = np.median(tile[roof], axis=0) + grain[..., None]
    return _painted(tile, covered, colour, resolution_m), np.where(covered, BACKGROUND, label)


def glare(
    tile: Array, label: Array, resolution_m: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Wash the arrays out, as when they mirror the sun."""
    opacity = rng.uniform(0.3, 0.95) * (label == PANEL)
    return _painted(tile, opacity, rng.uniform(235, 255, 3), resolution_m), label


def _piece(panel: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """A rectangle around some panel pixel, in line with the longest outline."""
    outlines, _ = cv2.findContours(panel.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    _, _, angle = cv2.minAreaRect(max(outlines, key=len))
    centre = rng.choice(np.argwhere(panel))[::-1].tolist()
    sides = (rng.uniform(*PIECE_M, 2) / resolution_m).tolist()
    corners = cv2.boxPoints((centre, sides, angle)).round().astype(np.int32)
    return cv2.fillConvexPoly(np.zeros(panel.shape, np.uint8), corners, 1)


def _painted(tile: Array, opacity: Array, colour: Array, resolution_m: float) -> Array:
    """With a soft edge, as a hard one would give the paint away."""
    soft = cv2.GaussianBlur(opacity.astype(np.float32), (0, 0), RIM_M / 2 / resolution_m)[..., None]
    painted: Array = (tile + soft * (colour - tile)).round().clip(0, 255).astype(np.uint8)
    return painted
