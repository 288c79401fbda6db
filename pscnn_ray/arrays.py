"""This file has the method's vocabulary: array types, label values and arrays of panels.

An `Array` is NumPy's. Anywhere else, an array is a set of solar panels that touch.
"""

from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Such a function turns uint8 tiles (N, H, W, 3) into a number for each tile, patch or pixel.
Predict = Callable[[Array], Array]
# A region is the rows and the columns of a rectangle in an image.
Region = tuple[slice, slice]

# A label's pixel has one of these values. An ignored one stays out of the loss and the scores.
BACKGROUND, PANEL, IGNORED = 0, 1, 255
# Every network takes sides that are a multiple of this.
STRIDE = 16


def components(mask: Array) -> tuple[int, Array]:
    """Number the 8-connected arrays of a mask (H, W) from 1. Return their count and that image."""
    count, numbered = cv2.connectedComponents(mask.astype(np.uint8), connectivity=8)
    return count - 1, numbered


def arrays_in(probabilities: Array, threshold: float) -> Iterator[tuple[Region, Array, float]]:
    """Yield each 8-connected array's box, its mask there, and its mean probability.

    `probabilities` are bytes, shaped (H, W). `threshold` and the mean run from 0 to 1.
    """
    mask = (probabilities > int(threshold * 255)).view(np.uint8)
    # Contours give the boxes, so that only those are numbered and not all the empty ground between.
    contours, family = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    shells = [contour for n, contour in enumerate(contours) if family[0, n, 3] < 0]  # Not the holes.
    for shell in sorted(shells, key=lambda shell: shell[0, 0, ::-1].tolist()):
        left, top, width, height = cv2.boundingRect(shell)
        box, (column, row) = (slice(top, top + height), slice(left, left + width)), shell[0, 0]
        _, numbered = components(mask[box])
        inside = numbered == numbered[row - top, column - left]
        yield box, inside, float(probabilities[box][inside].mean() / 255)


def peak_by_array(values: Array, numbered: Array, count: int) -> Array:
    """Return the highest value under each numbered array. Entry 0, the background's, is 0."""
    peaks = np.zeros(count + 1, np.float32)
    inside = numbered > 0
    np.maximum.at(peaks, numbered[inside], values[inside])
    return peaks


def resize(image: Array, height: int, width: int) -> Array:
    """Resize an image (H, W, ...), by averaging when it shrinks and interpolating when it grows."""
    if image.shape[:2] == (height, width):
        return image
    if (height - image.shape[0]) * (width - image.shape[1]) < 0:  # In one step, OpenCV would shift it.
        image = resize(image, image.shape[0], width)
    shrinking = height * width < image.shape[0] * image.shape[1]
    how = cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR
    return cv2.resize(image, (width, height), interpolation=how)


def mirror_pad(image: Array, height: int, width: int) -> Array:
    """Extend an image by its mirror image, which neither adds panels to a tile nor removes any."""
    below, right = height - image.shape[0], width - image.shape[1]
    if below == right == 0:
        return image
    return cv2.copyMakeBorder(image, 0, below, 0, right, cv2.BORDER_REFLECT)


def round_up(size: float, multiple: int = STRIDE) -> int:
    """Round a size up to a multiple, and to at least one."""
    return max(1, -(-round(size) // multiple)) * multiple


def sigmoid(logits: Array) -> Array:
    """Turn log odds x into probabilities 1 / (1 + exp(-x)), with no overflow."""
    probability: Array = (1 + np.tanh(logits / 2)) / 2
    return probability


def to_bytes(probability: Array) -> Array:
    """Turn probabilities into bytes from 0 to 255."""
    return np.asarray(probability * 255 + 0.5).astype(np.uint8)


def to_probabilities(logits: Array) -> Array:
    """Turn log odds into probabilities as bytes, several times as fast as `to_bytes` of `sigmoid`."""
    odds_against = cv2.exp(-logits.reshape(1, -1).astype(np.float32, copy=False))
    return cv2.convertScaleAbs(255 / (odds_against + 1)).reshape(logits.shape)
