"""The verifier looks at each array that the U-Net is not sure of."""

from dataclasses import dataclass

import numpy as np

from pscnn_ray.arrays import Array, Predict, Region, arrays_in, mirror_pad, resize, sigmoid
from pscnn_ray.config import MappingSettings

CROP_PATCHES = 8
"""The side of the crop that it sees, in the patches that it was trained on."""
VERIFIER_PATCHES = 6
"""It cuts that crop into fewer, larger patches, which judge as well at little over half the cost."""
CROP_PIXELS = 64
UNET_WEIGHT = 3
"""The U-Net's log odds count this many times, as a mean over an array lies nearer to even odds."""
NEAR_M, NEAR_LOG_ODDS = 6.0, 3
"""Arrays share roofs, so one this near to a sure one has this much in its favour."""


@dataclass(frozen=True)
class Verification:
    verifier: Predict
    """Crops to the log odds of each patch."""
    crop_m: float
    rule: MappingSettings
    near_m: float = 0

    def __call__(self, pixels: Array, probabilities: Array, skipped: Array, pixel_m: Array) -> Array:
        """With the arrays that it rejects under the threshold. `pixel_m` is (down, across)."""
        rule, probabilities = self.rule, probabilities.copy()
        size = np.maximum(1, np.round(self.crop_m / pixel_m)).astype(int)
        reach = np.round(self.near_m / pixel_m).astype(int)
        doubtful, sure = [], np.zeros(probabilities.shape, bool)
        for box, inside, confidence in arrays_in(probabilities, rule.threshold):
            if confidence >= rule.review_below:
                sure[box] |= inside
            elif not skipped[box].all() and rule.keeps(inside.sum() * pixel_m.prod(), confidence):
                doubtful.append((box, inside, confidence, *_crop(pixels, box, inside, size)))
        if not doubtful:
            return probabilities
        answers = self.verifier(np.stack([crop for *_, crop, _ in doubtful]))
        for (box, inside, confidence, _, place), patches in zip(doubtful, answers, strict=True):
            prior = UNET_WEIGHT * np.log(confidence / (1 - confidence))
            if self.near_m and sure[_grown(box, reach)].any():
                prior += NEAR_LOG_ODDS
            if sigmoid(prior + patches[resize(place, *patches.shape) > 0].max()) < rule.min_support:
                probabilities[box][inside] = probabilities[box][inside] * rule.threshold
        return probabilities


def _grown(box: Region, by: Array) -> Region:
    rows, columns = (slice(max(0, s.start - n), s.stop + n) for s, n in zip(box, by, strict=True))
    return rows, columns


def _crop(pixels: Array, box: Region, inside: Array, size: Array) -> tuple[Array, Array]:
    """The imagery around an array, and where in it the array lies."""
    points = np.argwhere(inside) + [side.start for side in box]
    middle = points[np.square(points - points.mean(0)).sum(1).argmin()]  # A ring's centre is outside it.
    corner = np.clip(middle - size // 2, 0, np.maximum(0, pixels.shape[:2] - size))
    (top, left), (bottom, right) = corner, corner + size
    crop = mirror_pad(pixels[top:bottom, left:right], *size)
    points -= corner
    points = points[((points >= 0) & (points < size)).all(1)]
    place = np.zeros((CROP_PIXELS, CROP_PIXELS), np.float32)
    place[tuple(((points + 0.5) * CROP_PIXELS / size).astype(int).T)] = 1
    return resize(crop, CROP_PIXELS, CROP_PIXELS), place
