"""Imagery as it is delivered: resampled, blurred, and saved as JPEG."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array, resize

JPEG_SHARE, BLURRED_SHARE = 0.5, 0.1
QUALITY = (55, 95)
PIXEL_M = (0.2, 0.34)
"""JPEG's blocks and its halved colour are as large as the pixels that it was given."""
BLUR_M = (0.1, 0.25)


def as_delivered(tile: Array, resolution_m: float, rng: np.random.Generator) -> Array:
    """Nearly half of the tiles come back as they are."""
    if rng.random() < BLURRED_SHARE:
        tile = cv2.GaussianBlur(tile, (0, 0), rng.uniform(*BLUR_M) / resolution_m)
    if rng.random() >= JPEG_SHARE:
        return tile
    height, width = np.round(
        np.multiply(tile.shape[:2], min(1, resolution_m / rng.uniform(*PIXEL_M)))
    ).astype(int)
    stored = cv2.cvtColor(resize(tile, height, width), cv2.COLOR_RGB2BGR)
    _, jpeg = cv2.imencode(".jpg", stored, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(*QUALITY))])
    return resize(np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_COLOR_RGB)), *tile.shape[:2])
