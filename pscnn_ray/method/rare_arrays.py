"""Small, glaring and faint arrays, made from ordinary ones. Mining finds too few to learn from."""

import cv2
import numpy as np

from pscnn_ray.arrays import BACKGROUND, PANEL, Array

TRIMMED_SHARE, GLARING_SHARE, FAINT_SHARE = 0.25, 0.09, 0.3
PIECE_M = (1.8, 4.5)
"""The sides of what is left of a trimmed array."""
ROW_SHARE, ROW_M = 0.4, ((1.0, 3.0), (1.8, 12.0))
"""So many are one row of modules instead: its least width and length, then its greatest."""
RIM_M = 0.3
ROOF_SIGMA = 40.0
"""How far the colours of one roof spread."""


def make_rarer(
    tile: Array, label: Array, resolution_m: float, rng: np.random.Generator, often: float = 1
) -> tuple[Array, Array]:
    """About half of the tiles with panels come back as they are. `often` scales each change's share."""
    if not often or PANEL not in label:
        return tile, label
    if rng.random() < often * FAINT_SHARE:
        tile = camouflage(tile, label, resolution_m, rng)
    if (draw := rng.random() / often) >= TRIMMED_SHARE + GLARING_SHARE:
        return tile, label
    return (trim if draw < TRIMMED_SHARE else glare)(tile, label, resolution_m, rng)


def trim(
    tile: Array, label: Array, resolution_m: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Paint the roof's colour over all but a small piece of the arrays."""
    arrays, roof = _arrays_and_roof(label, resolution_m)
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


def camouflage(tile: Array, label: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """Bring the colours of the arrays and their roof closer, as of black panels on dark shingles."""
    _, roof = _arrays_and_roof(label, resolution_m)
    if not roof.any():
        return tile
    panel = label == PANEL
    of_panel, of_roof = tile[panel].mean(0), np.median(tile[roof], axis=0)
    if rng.random() < 0.5:
        alike = np.exp(-np.square(tile - of_roof).sum(2) / (2 * ROOF_SIGMA**2))
        opacity = rng.uniform(0.5, 0.95) * alike * ~panel
        return _painted(tile, opacity, tile + of_panel - of_roof, resolution_m)
    colour = of_panel + rng.uniform(0, 0.6) * (of_roof - of_panel)
    return _painted(tile, panel, colour + rng.uniform(0.4, 1) * (tile - of_panel), resolution_m)


def _arrays_and_roof(label: Array, resolution_m: float) -> tuple[Array, Array]:
    """All that may be panel, with a rim, and the ring around that."""
    rim = np.ones((2 * max(1, round(RIM_M / resolution_m)) + 1,) * 2, np.uint8)
    arrays = cv2.dilate((label != BACKGROUND).view(np.uint8), rim)
    return arrays, cv2.dilate(arrays, rim) > arrays


def _piece(panel: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """A rectangle around some panel pixel, in line with the longest outline."""
    outlines, _ = cv2.findContours(panel.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    _, _, angle = cv2.minAreaRect(max(outlines, key=len))
    centre = rng.choice(np.argwhere(panel))[::-1].tolist()
    least, greatest = ROW_M if rng.random() < ROW_SHARE else PIECE_M
    sides = rng.permutation(rng.uniform(least, greatest, 2) / resolution_m).tolist()
    corners = cv2.boxPoints((centre, sides, angle)).round().astype(np.int32)
    return cv2.fillConvexPoly(np.zeros(panel.shape, np.uint8), corners, 1)


def _painted(tile: Array, opacity: Array, colour: Array, resolution_m: float) -> Array:
    """With a soft edge, as a hard one would give the paint away."""
    soft = cv2.GaussianBlur(opacity.astype(np.float32), (0, 0), RIM_M / 2 / resolution_m)[..., None]
    painted: Array = (tile + soft * (colour - tile)).round().clip(0, 255).astype(np.uint8)
    return painted
