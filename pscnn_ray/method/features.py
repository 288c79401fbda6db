"""A review or a verifier knows a candidate by the features of a crop around it, under its outline."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from pscnn_ray.arrays import Array, Predict, Region, mirror_pad, resize

# A crop shows this much ground on each side.
CROP_M = 14.4
# For DINOv2 it is resized to six patches of 14 pixels.
CROP_PIXELS = 84
# For the U-Net it is resized to this.
UNET_CROP_PIXELS = 64
# Features come in this many groups of one length, and each group counts alike.
GROUPS = 3


class Crop(NamedTuple):
    """The imagery around one candidate."""

    # The pixels are uint8, shaped (S, S, 3).
    pixels: Array
    # This is the share of each pixel that the candidate covers, shaped (S, S).
    outline: Array


# Such a function turns N crops into features shaped (N, F).
Describe = Callable[[Sequence[Crop]], Array]


def crop_around(
    pixels: Array, box: Region, inside: Array, pixel_m: Array, side: int = CROP_PIXELS
) -> Crop:
    """Cut out `CROP_M` of ground around a candidate.

    Args:
        pixels: The imagery, shaped (H, W, 3).
        box: The rows and columns that hold the candidate.
        inside: The candidate's mask in that box.
        pixel_m: A pixel's size in metres, down and across.
        side: The side of the crop in pixels.
    """
    size = np.maximum(1, np.round(CROP_M / pixel_m)).astype(int)
    points = np.argwhere(inside) + [side.start for side in box]
    middle = points[np.square(points - points.mean(0)).sum(1).argmin()]  # A ring's centre is outside it.
    corner = np.clip(middle - size // 2, 0, np.maximum(0, pixels.shape[:2] - size))
    (top, left), (bottom, right) = corner, corner + size
    points -= corner
    outline = np.zeros(size, np.float32)
    outline[tuple(points[((points >= 0) & (points < size)).all(1)].T)] = 1
    images = mirror_pad(pixels[top:bottom, left:right], *size), outline
    return Crop(*(resize(image, side, side) for image in images))


def by_dinov2(encoder: Predict) -> Describe:
    """Describe crops by two layers' patches under the outline, and the last layer's summary of all."""

    def describe(crops: Sequence[Crop]) -> Array:
        features = []
        for crop, tokens in zip(crops, encoder(np.stack([crop.pixels for crop in crops])), strict=True):
            summary, patches = tokens[0], tokens[1:]
            weights = resize(crop.outline, *(round(len(patches) ** 0.5),) * 2).ravel()
            features.append(np.r_[weights @ patches / weights.sum(), summary[len(summary) // 2 :]])
        return np.array(features, np.float16)

    return describe


def by_unet(encoder: Predict) -> Describe:
    """Describe crops by the U-Net's two deepest stages under the outline.

    `encoder` gives those stages shaped (N, F, h, w).
    """

    def describe(crops: Sequence[Crop]) -> Array:
        maps = encoder(np.stack([crop.pixels for crop in crops]))
        weights = np.stack([resize(crop.outline, *maps.shape[2:]) for crop in crops]) + 1e-6
        means = np.einsum("nfhw,nhw->nf", maps, weights) / weights.sum((1, 2))[:, None]
        return np.asarray(means[:, : means.shape[1] // GROUPS * GROUPS], np.float16)

    return describe


def by_colours(crops: Sequence[Crop]) -> Array:
    """Describe crops by colour and texture under the outline, around it, and in the whole crop.

    Presets that have no DINOv2 use this.
    """
    features = []
    for pixels, outline in crops:
        lab = cv2.cvtColor(pixels, cv2.COLOR_RGB2LAB).astype(np.float32)
        bands = np.dstack([lab, np.abs(cv2.Laplacian(lab[..., 0], -1))]).reshape(-1, 4) / 64
        around = cv2.dilate(outline, np.ones((13, 13))) - outline + 1e-6
        groups = []
        for weights in (outline.ravel(), around.ravel(), np.ones(outline.size)):
            mean = np.average(bands, 0, weights)
            groups += [mean, np.sqrt(np.average((bands - mean) ** 2, 0, weights))]
        features.append(np.concatenate(groups))
    return np.array(features, np.float16)
