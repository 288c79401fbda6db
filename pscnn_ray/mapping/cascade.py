"""Panel probabilities for a window of any size: the U-Net looks where the proposal network points."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np

from pscnn_ray.arrays import STRIDE, Array, Predict, Region, resize, round_up, to_probabilities
from pscnn_ray.method.views import north_up, unview

PROPOSAL_SHRINK = 2
"""It sees imagery this much coarser. One of its cells is `STRIDE` of the U-Net's pixels."""
HALF_CELL = STRIDE // 2
MARGIN_HALF_CELLS = 4
"""Context around a candidate. With less, the U-Net's outlines get worse."""
SURE_LOG_ODDS = 3
"""Of weaker proposals, only the peaks are looked at."""
FOLLOWED_SHARE = 0.25
"""Of a cell, to be panel."""
CROP_CELLS = 40
GPU_SIDES = (128, 256, 512, 736)
SEAM_CELLS = 3
"""Context on each side of a cut that may pass through an array."""


@dataclass(frozen=True)
class Cascade:
    """Both networks give log odds."""

    unet: Predict
    proposal: Predict | None
    proposal_cut: float
    resolution_m: float
    few_shapes: bool = False
    """Crops take in more ground, up to one of `GPU_SIDES`, so that a GPU gets few, large batches."""

    def __call__(self, pixels: Array, skipped: Array, steps: Array) -> Array:
        """Probabilities as bytes. `steps` are the metres (east, north) of a pixel across and down.

        `skipped` pixels need no answer, but serve as context for the others.
        """
        turn, pixel_m, (pixels, skipped) = north_up(steps, pixels, skipped)
        # Rounded, or a projection's slight stretch would have every pixel resampled, and blurred.
        scale = np.round(pixel_m / self.resolution_m, 2)
        coarse = np.maximum(1, np.round(scale * skipped.shape / PROPOSAL_SHRINK))
        height, width = (int(size) * PROPOSAL_SHRINK for size in coarse)

        enlarged, wanted = _Enlarged(pixels, height, width), _cells_to_map(skipped, height, width)
        if self.proposal and wanted.any():
            small = resize(pixels, height // PROPOSAL_SHRINK, width // PROPOSAL_SHRINK)
            probabilities = self._map_flagged(enlarged, wanted, self.proposal(_framed(small)[None])[0])
        else:
            probabilities = self._map(enlarged, wanted)
        probabilities = resize(
            probabilities[STRIDE : STRIDE + height, STRIDE : STRIDE + width], *skipped.shape
        )
        return np.asarray(unview(probabilities[None], turn)[0])

    def _map_flagged(self, pixels: "_Enlarged", cells: Array, proposed: Array) -> Array:
        """Map the cells that are sure proposals, and the lesser peaks. Margins cover their slopes."""
        flagged = cells & (proposed > self.proposal_cut)
        sure = flagged & (proposed > SURE_LOG_ODDS)
        highest_near = cv2.dilate(np.where(flagged, proposed, -np.inf), np.ones((3, 3)))
        return self._follow(pixels, sure | (flagged & (proposed == highest_near)), flagged)

    def _follow(self, pixels: "_Enlarged", wanted: Array, flagged: Array) -> Array:
        """Map the wanted cells, and go on through flagged ones where an array reaches a crop's rim."""
        probabilities = self._map(pixels, wanted)
        while True:
            rim = flagged & (_widen(wanted, 1) == 0)
            rim[rim] = (_by_cell(probabilities)[rim] > 128).mean((1, 2)) > FOLLOWED_SHARE
            if not rim.any():
                return probabilities
            np.maximum(probabilities, self._map(pixels, rim), out=probabilities)
            wanted = wanted | rim

    def _map(self, pixels: "_Enlarged", wanted: Array) -> Array:
        probabilities = np.zeros(np.multiply(wanted.shape, STRIDE), np.uint8)
        by_shape = defaultdict(list)
        for seen, kept in _crops(wanted):
            shape = probabilities[seen].shape
            if self.few_shapes:
                shape = (next(side for side in GPU_SIDES if side >= max(shape)),) * 2
            by_shape[shape].append((seen, kept))
        for (height, width), crops in by_shape.items():
            corners = [(rows.start, columns.start) for (rows, columns), _ in crops]
            batch = np.stack([pixels[slice(y, y + height), slice(x, x + width)] for y, x in corners])
            for (seen, kept), result in zip(crops, to_probabilities(self.unet(batch)), strict=True):
                np.maximum(probabilities[seen][kept], result[kept], out=probabilities[seen][kept])
        return probabilities


def _by_cell(probabilities: Array) -> Array:
    """The same memory, shaped (rows of cells, columns of cells, STRIDE, STRIDE)."""
    return probabilities.reshape(len(probabilities) // STRIDE, STRIDE, -1, STRIDE).swapaxes(1, 2)


def _cells_to_map(skipped: Array, height: int, width: int) -> Array:
    """Of the framed window."""
    rows, columns = round_up(height) // STRIDE, round_up(width) // STRIDE
    cells = np.ones((rows, columns), bool)
    if skipped.any():
        cells = _widen(resize((~skipped).astype(np.float32), rows, columns) > 0, 1) > 0
    return np.pad(cells, 1, "edge")


def _framed(image: Array) -> Array:
    """Whole cells, and one more on each side, filled with the outermost pixels.

    The networks miss an array that the imagery's edge cuts to a sliver, unless it seems to go on.
    """
    cell = STRIDE // PROPOSAL_SHRINK
    below, right = (-size % cell + cell for size in image.shape[:2])
    return cv2.copyMakeBorder(image, cell, below, cell, right, cv2.BORDER_REPLICATE)


class _Enlarged:
    """The framed window at the U-Net's resolution. Only the crops that are asked for are made."""

    def __init__(self, pixels: Array, height: int, width: int) -> None:
        self.pixels = resize(pixels, min(height, pixels.shape[0]), min(width, pixels.shape[1]))
        self.step = self.pixels.shape[0] / height, self.pixels.shape[1] / width

    def __getitem__(self, region: Region) -> Array:
        (rows, columns), (down, across) = region, self.step
        top = (rows.start - STRIDE + 0.5) * down - 0.5
        left = (columns.start - STRIDE + 0.5) * across - 0.5
        return cv2.warpAffine(
            self.pixels,
            np.array([[across, 0, left], [0, down, top]]),
            (columns.stop - columns.start, rows.stop - rows.start),
            flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REPLICATE,
        )


def _widen(cells: Array, by: int) -> Array:
    return cv2.dilate(cells.astype(np.uint8), np.ones((2 * by + 1,) * 2, np.uint8))


def _crops(wanted: Array) -> Iterator[tuple[Region, Region]]:
    """For each crop, what the U-Net sees, and which part of that is kept.

    Neighbours share a box. Crops of their own are fewer pixels, but their edges make false arrays.
    """
    halves = _widen(wanted.repeat(2, 0).repeat(2, 1), MARGIN_HALF_CELLS)
    _, _, boxes, _ = cv2.connectedComponentsWithStats(halves, connectivity=4)
    for left, top, width, height, _ in (boxes[1:] * HALF_CELL).tolist():
        for (rows, kept_rows), (columns, kept_columns) in product(
            _spans(top, height), _spans(left, width)
        ):
            yield (rows, columns), (kept_rows, kept_columns)


def _spans(start: int, length: int) -> Iterator[tuple[slice, slice]]:
    # An edge of the window may have cut the margin to half a cell. The other side makes up for it.
    start = max(0, start - length % STRIDE)
    end, seam = start + round_up(length), SEAM_CELLS * STRIDE
    for first in range(start, end, CROP_CELLS * STRIDE):
        last = min(first + CROP_CELLS * STRIDE, end)
        low, high = max(start, first - seam), min(end, last + seam)
        yield slice(low, high), slice(first - low, last - low)
