"""These functions show a tile as another camera, another day and another file format would have."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array, resize

# Each change is made to this share of the tiles.
MATCHED_SHARE, BLURRED_SHARE, SHARPENED_SHARE, GRAINY_SHARE, JPEG_SHARE = 0.2, 0.15, 0.2, 0.15, 0.4
# A blur's standard deviation lies in this range.
BLUR_M = (0.08, 0.25)
# JPEG's quality lies in this range.
QUALITY = (50, 95)
# JPEG's blocks and its halved colour are as large as the pixels that it was given.
PIXEL_M = (0.15, 0.36)
HAZE_COLOUR = np.array([190, 200, 215])


def by_another_camera(tile: Array, other: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """Change a tile's colours and sharpness at random. Both tiles are uint8, shaped (H, W, 3).

    Some tiles take on the colours of `other`. Sets of imagery differ in colour, and a network would
    otherwise learn that the sets which happen to hold no panels never do.
    """
    if rng.random() < MATCHED_SHARE:
        tile = _in_colours_of(tile, other, rng.uniform(0.3, 0.8))
    return as_delivered(_in_other_light(tile, rng), resolution_m, rng)


def _in_colours_of(tile: Array, other: Array, strength: float) -> Array:
    """Move each band's mean and spread towards the other tile's."""
    (mean, spread), (other_mean, other_spread) = cv2.meanStdDev(tile), cv2.meanStdDev(other)
    gain = np.clip((other_spread + 1) / (spread + 1), 0.6, 1.5) ** strength
    offset = mean + strength * (other_mean - mean) - gain * mean
    return cv2.transform(tile, np.hstack([np.diagflat(gain), offset]))


def _in_other_light(tile: Array, rng: np.random.Generator) -> Array:
    """Vary saturation, gamma, exposure, white balance, haze and the level of black."""
    saturation = rng.uniform(0.55, 1.45)
    tile = cv2.transform(tile, saturation * np.eye(3) + (1 - saturation) / 3)
    gamma = np.exp(rng.normal(0, 0.2) + rng.normal(0, 0.04, 3))
    gain = np.exp(rng.normal(0, 0.13) + rng.normal(0, 0.035, 3))
    haze = rng.uniform(-0.1, 0.25) * rng.random()
    levels = 255 * gain * np.linspace(0, 1, 256)[:, None] ** gamma
    levels += haze * (HAZE_COLOUR - levels)
    return cv2.LUT(tile, levels.clip(0, 255).round().astype(np.uint8)[None])


def as_delivered(tile: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """Perhaps blur or sharpen a tile, add grain, and resample it and save it as JPEG."""
    if rng.random() < BLURRED_SHARE:
        tile = cv2.GaussianBlur(tile, (0, 0), rng.uniform(*BLUR_M) / resolution_m)
    elif rng.random() < SHARPENED_SHARE:
        amount = rng.uniform(0.4, 1.6)
        tile = cv2.addWeighted(tile, 1 + amount, cv2.GaussianBlur(tile, (0, 0), 1), -amount, 0)
    if rng.random() < GRAINY_SHARE:
        grain = rng.standard_normal((*tile.shape[:2], 1), np.float32) * rng.uniform(1, 6)
        tile = (tile + grain).clip(0, 255).astype(np.uint8)
    if rng.random() >= JPEG_SHARE:
        return tile
    shrink = min(1, resolution_m / rng.uniform(*PIXEL_M))
    stored = resize(tile, round(tile.shape[0] * shrink), round(tile.shape[1] * shrink))
    quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(*QUALITY))]
    _, jpeg = cv2.imencode(".jpg", cv2.cvtColor(stored, cv2.COLOR_RGB2BGR), quality)
    return resize(np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_COLOR_RGB)), *tile.shape[:2])
