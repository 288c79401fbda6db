"""A raised array always comes with its shadow, so yes/no labels teach a network to map both."""

import cv2
import numpy as np

from pscnn_ray.arrays import Array, arrays_in, components
from pscnn_ray.config import MappingSettings

DEPTH_M = 1.2
"""How far inside an outline a shadow may reach."""
GRAIN_M = 0.3
"""Brightness is averaged over this, or in fine imagery the gaps between modules would be shadows."""


def trim_shadows(pixels: Array, probabilities: Array, rule: MappingSettings, pixel_m: Array) -> Array:
    """With each array's dark fringes under the threshold. `pixel_m` is (down, across)."""
    probabilities = probabilities.copy()
    grain = np.maximum(1, np.round(GRAIN_M / pixel_m)).astype(int)[::-1].tolist()
    reach = np.ones(2 * np.round(DEPTH_M / pixel_m).astype(int) + 1, np.uint8)
    for box, inside, confidence in arrays_in(probabilities, rule.threshold):
        # A faint array was not verified, and must not get in on the confidence that trimming adds.
        if not rule.keeps(np.count_nonzero(inside) * pixel_m.prod(), confidence):
            continue
        brightness = cv2.blur(cv2.cvtColor(pixels[box], cv2.COLOR_RGB2GRAY), grain)
        dark = inside & (brightness < rule.shadow_below * np.median(brightness[inside]))
        if dark.any():
            shadow = _fringe(dark, inside, reach)
            probabilities[box][shadow] = probabilities[box][shadow] * rule.threshold
    return probabilities


def _fringe(dark: Array, inside: Array, reach: Array) -> Array:
    """The dark pixels that are near the outside, and joined to it."""
    outside = np.pad(~inside, 1, constant_values=True)
    near = np.pad(dark, 1) & (cv2.dilate(outside.view(np.uint8), reach) > 0)
    count, numbered = components(near | outside)
    joined = np.bincount(numbered[outside], minlength=count + 1) > 0
    fringe: Array = (near & joined[numbered])[1:-1, 1:-1]
    return fringe
