"""The screen: a network about a hundred times cheaper than the mapper, which tells it where to look."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, max_pool2d

from pscnn_ray.method.arrays import (
    BACKGROUND,
    PANEL,
    STRIDE,
    Array,
    components,
    peak_by_array,
    resize,
    sigmoid,
)
from pscnn_ray.method.backbones import Normalise, convolution
from pscnn_ray.method.cascade import SCREEN_SHRINK


class Screen(nn.Module):
    """Imagery at half the model's resolution, to the log odds of panels in each cell."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            Normalise(),
            # Patches that don't overlap: a 3×3 on three channels is all overhead in int8.
            nn.Conv2d(3, 32, 4, 4, bias=False),
            nn.BatchNorm2d(32),
            nn.ReLU(inplace=True),
            convolution(32, 32),
            convolution(32, 64, stride=2),
            convolution(64, 64),
            nn.Conv2d(64, 1, 1),
        )

    def forward(self, pixels: Tensor) -> Tensor:
        logits: Tensor = self.layers(pixels)
        return logits[:, 0]


def shrink(tiles: Array) -> Array:
    return np.stack(
        [resize(tile, *(size // SCREEN_SHRINK for size in tile.shape[:2])) for tile in tiles]
    )


def screen_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """A cell is positive if it is a tenth panel, negative if it is clear, and otherwise ignored."""
    positive = avg_pool2d((labels == PANEL).float(), STRIDE) > 0.1
    touched = max_pool2d((labels != BACKGROUND).float(), STRIDE) > 0
    return binary_cross_entropy_with_logits(logits, positive.float(), 2.0 * positive + ~touched)


def calibrate(tiles: Iterable[tuple[Array, Array]], recall: float, min_pixels: float) -> float:
    """The highest cut that lets this share of arrays through, from each tile's log odds and label."""
    peaks: list[float] = []
    for cells, label in tiles:
        count, numbered = components(label == PANEL)
        spread = np.kron(sigmoid(cells), np.ones((STRIDE, STRIDE)))
        large = np.bincount(numbered.ravel())[1:] >= min_pixels
        peaks += peak_by_array(spread, numbered, count)[1:][large].tolist()
    cut = float(np.clip(np.quantile(peaks, 1 - recall) if peaks else 0, 1e-4, 0.5))
    return float(np.log(cut / (1 - cut)))
