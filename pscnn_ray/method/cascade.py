"""Panel probabilities for a window of any size: screen all, map the candidates, review the doubtful."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np

from pscnn_ray.method.arrays import (
    STRIDE,
    Array,
    Predict,
    Region,
    mirror_pad,
    resize,
    round_up,
    to_levels,
)
from pscnn_ray.method.review import Review
from pscnn_ray.method.views import north_up_view, unview, view

SCREEN_SHRINK = 2
"""The screen sees imagery this much coarser. One of its cells is `STRIDE` of the mapper's pixels."""
MARGIN = 3 * STRIDE // 2
"""Context around a candidate. With less, the mapper's outlines get worse."""
CROP_CELLS = 40
SEAM_CELLS = 3
"""Context on each side of a cut that may pass through an array."""


@dataclass(frozen=True)
class Cascade:
    """Both networks give log odds."""

    mapper: Predict
    screen: Predict | None
    screen_cut: float
    resolution_m: float
    review: Review | None = None

    def __call__(self, pixels: Array, missing: Array, steps: Array) -> Array:
        """Probabilities as bytes. `steps` are the metres (east, north) of a pixel across and down."""
        # North up, so that the order in which a file stores its pixels doesn't change the answer.
        turn, transposed = north_up_view(steps)
        pixel_m = np.linalg.norm(steps, axis=1)[:: 1 if transposed else -1]
        pixels, missing = view(pixels[None], turn)[0], view(missing[None], turn)[0]
        coarse = np.maximum(1, np.round(pixel_m * missing.shape / self.resolution_m / SCREEN_SHRINK))
        height, width = (int(size) * SCREEN_SHRINK for size in coarse)

        levels = np.zeros((round_up(height), round_up(width)), np.uint8)
        wanted = self._candidates(pixels, missing, height, width)
        if wanted.any():
            self._map(resize(pixels, height, width), wanted, levels)
        levels = resize(levels[:height, :width], *missing.shape)
        if self.review:
            self.review(pixels, levels, pixel_m)
        return np.asarray(unview(levels[None], turn)[0])

    def _candidates(self, pixels: Array, missing: Array, height: int, width: int) -> Array:
        rows, columns = round_up(height) // STRIDE, round_up(width) // STRIDE
        wanted = np.ones((rows, columns), bool)
        if missing.any():
            has_data = resize((~missing).astype(np.float32), rows, columns) > 0
            wanted = cv2.dilate(has_data.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
        if self.screen and wanted.any():
            cell = STRIDE // SCREEN_SHRINK
            small = resize(pixels, height // SCREEN_SHRINK, width // SCREEN_SHRINK)
            logits = self.screen(mirror_pad(small, rows * cell, columns * cell)[None])[0]
            wanted &= logits > self.screen_cut
        return wanted

    def _map(self, pixels: Array, wanted: Array, levels: Array) -> None:
        by_shape = defaultdict(list)
        for seen, kept in _crops(wanted):
            by_shape[levels[seen].shape].append((seen, kept))
        for shape, crops in by_shape.items():
            tiles = np.stack([mirror_pad(pixels[seen], *shape) for seen, _ in crops])
            for (seen, kept), result in zip(crops, to_levels(self.mapper(tiles)), strict=True):
                np.maximum(levels[seen][kept], result[kept], out=levels[seen][kept])


def _crops(wanted: Array) -> Iterator[tuple[Region, Region]]:
    """For each crop, what the mapper sees, and which part of that is kept.

    Neighbours' crops overlap, which costs less than one box around them all.
    """
    _, _, boxes, _ = cv2.connectedComponentsWithStats(wanted.view(np.uint8), connectivity=8)
    bottom, right = (STRIDE * cells for cells in wanted.shape)
    for left, top, width, height, _ in (boxes[1:] * STRIDE).tolist():
        for (rows, kept_rows), (columns, kept_columns) in product(
            _spans(top, height, bottom), _spans(left, width, right)
        ):
            yield (rows, columns), (kept_rows, kept_columns)


def _spans(start: int, length: int, limit: int) -> Iterator[tuple[slice, slice]]:
    start, end = max(0, start - MARGIN), min(limit, start + length + MARGIN)
    # An edge of the window may have cut the margin to half a cell. The other side makes up for it.
    start = max(0, start - (end - start) % STRIDE)
    end, seam = start + round_up(end - start), SEAM_CELLS * STRIDE
    for first in range(start, end, CROP_CELLS * STRIDE):
        last = min(first + CROP_CELLS * STRIDE, end)
        low, high = max(start, first - seam), min(end, last + seam)
        yield slice(low, high), slice(first - low, last - low)
