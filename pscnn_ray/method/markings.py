"""Road markings are painted on tiles with no panels, as those hold too few crossings to learn from."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array

# A crossing is white or yellow.
PAINTS = ((235, 235, 230), (228, 214, 130))
# These are the ranges of its stripes' period, its width and its length.
PERIOD_M, WIDTH_M, LENGTH_M = (0.9, 1.8), (2.5, 5), (5, 20)


def with_crossing(tile: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """Draw a road through the middle of a uint8 tile shaped (H, W, 3), and a zebra crossing over it."""
    angle = rng.uniform(0, np.pi)
    down, across = (np.indices(tile.shape[:2]) - len(tile) / 2) * resolution_m
    over = np.cos(angle) * across + np.sin(angle) * down
    along = np.cos(angle) * down - np.sin(angle) * across
    period, width, length = (rng.uniform(*metres) for metres in (PERIOD_M, WIDTH_M, LENGTH_M))
    road = np.abs(over) < length / 2
    stripes = road & (np.abs(along) < width / 2) & (over % period < period / 2)
    asphalt = rng.uniform(70, 175) + rng.uniform(-5, 5, 3) + rng.normal(0, 5, (*road.shape, 1))
    paint = asphalt + rng.uniform(0.4, 1) * (PAINTS[rng.integers(len(PAINTS))] - asphalt)
    drawn = cv2.GaussianBlur(
        np.where(stripes[..., None], paint, asphalt), (0, 0), rng.uniform(0.1, 0.2) / resolution_m
    )
    return np.where(road[..., None], drawn.clip(0, 255), tile).astype(np.uint8)
