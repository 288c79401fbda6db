"""Panel probabilities for a window of any size: the U-Net looks where the proposal network points."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, product

import numpy as np

from pscnn_ray.arrays import STRIDE, Array, Predict, mirror_pad, resize, to_probabilities
from pscnn_ray.mapping.cells import (
    Box,
    at_scale,
    boxes_around,
    cell_size,
    cells_with_any,
    frame_for,
    framed,
    widened,
)
from pscnn_ray.method.views import north_up_view, unview, view

# The proposal network sees imagery this much coarser than the U-Net.
PROPOSAL_SHRINK = 2
# What the U-Net sees around a proposal.
CONTEXT_CELLS = 2
# An array with a pixel over this probability, of 255, at a crop's rim may go on beyond it.
FOLLOW_ABOVE = 64
# Longer crops are cut, with some cells of context on each side of the cut.
CROP_CELLS, SEAM_CELLS = 40, 3
GPU_SIDES_CELLS = (8, 16, 32, CROP_CELLS + 2 * SEAM_CELLS)


@dataclass(frozen=True)
class Cascade:
    """Both networks give log odds: the U-Net for each pixel, and the proposal network for each cell."""

    unet: Predict
    proposal: Predict | None
    proposal_cut: float
    resolution_m: float
    few_shapes: bool = False
    """Crops take in more ground, up to a few fixed sizes, so that a GPU gets few, large batches."""

    def __call__(
        self, pixels: Array, skipped: Array, steps: Array, origin: tuple[int, int] = (0, 0)
    ) -> Array:
        """Probabilities as bytes, shaped (H, W), for uint8 `pixels` shaped (H, W, 3).

        No array is looked for in `skipped` pixels, but one that is found is followed into them.
        `steps` are the metres (east, north) of a pixel across and of one down. `origin` is the first
        pixel's row and column, counted from the point on the ground where the cells start.
        """
        if skipped.all():
            return np.zeros(skipped.shape, np.uint8)
        cell = cell_size(np.linalg.norm(steps, axis=1)[::-1], self.resolution_m)
        frame = frame_for(skipped.shape, origin, cell)
        pixels = framed(pixels, frame)
        searched = np.ones(np.floor_divide(pixels.shape[:2], cell), bool)
        if skipped.any():
            searched = cells_with_any(framed(skipped.view(np.uint8), frame) == 0, cell)

        # North is at the top, so that the order in which a file stores its pixels changes no answer.
        turn, transposed = north_up_view(steps)
        pixels, searched = view(pixels[None], turn)[0], view(searched[None], turn)[0]
        cell = (cell[1], cell[0]) if transposed else cell
        if self.proposal:
            coarse = at_scale(pixels, cell, STRIDE // PROPOSAL_SHRINK)
            searched = searched & (self.proposal(coarse[None])[0] > self.proposal_cut)
        probabilities = unview(self._follow(pixels, cell, searched)[None], turn)[0]
        above, below, left, right = frame
        return np.asarray(probabilities[above:-below, left:-right])

    def _follow(self, pixels: Array, cell: tuple[int, int], wanted: Array) -> Array:
        """Map a box around each group of cells. While an array reaches its rim, map a larger one.

        So every array is seen whole, with ground around it, and none ends where a crop does.
        """
        seen: dict[Box, Array] = {}
        crops: dict[Box, Array] = {}
        to_map = widened(wanted, CONTEXT_CELLS)
        for attempt in count():
            boxes, reached = boxes_around(to_map), np.zeros_like(to_map)
            new = [box for box in boxes if box not in seen]
            crops |= self._predict(
                pixels, cell, {crop for box in new for crop, _ in _crops(box)} - crops.keys()
            )
            for box in new:
                seen[box] = _assembled(box, crops, cell)
                reached[box.region()] |= _reached_rim(seen[box], box, wanted.shape, cell)
            if not reached.any():
                break
            # Further each time, so that a long array costs few attempts.
            to_map |= widened(reached, 2**attempt)
        probabilities = np.zeros(pixels.shape[:2], np.uint8)
        for box in boxes:
            own = probabilities[box.region(cell)]
            np.maximum(own, seen[box], out=own)
        return probabilities

    def _predict(self, pixels: Array, cell: tuple[int, int], crops: Iterable[Box]) -> dict[Box, Array]:
        """Each crop's probabilities, in the imagery's pixels. Crops of one shape share a batch."""
        by_shape = defaultdict(list)
        for crop in sorted(crops):
            shape = crop.shape
            if self.few_shapes:
                side = next(side for side in GPU_SIDES_CELLS if side >= max(shape))
                shape = side, side
            by_shape[shape].append(crop)
        answers = {}
        for (rows, columns), alike in by_shape.items():
            grounds = (
                pixels[Box(top, left, top + rows, left + columns).region(cell)]
                for top, left, *_ in alike
            )
            batch = [
                mirror_pad(at_scale(own, cell, STRIDE), rows * STRIDE, columns * STRIDE)
                for own in grounds
            ]
            for crop, answer in zip(alike, to_probabilities(self.unet(np.stack(batch))), strict=True):
                own = answer[: crop.shape[0] * STRIDE, : crop.shape[1] * STRIDE]
                answers[crop] = resize(own, crop.shape[0] * cell[0], crop.shape[1] * cell[1])
        return answers


def _crops(box: Box) -> Iterator[tuple[Box, Box]]:
    """What the U-Net sees of a box at a time, and which part of that is kept."""
    for rows, columns in product(_spans(box.top, box.bottom), _spans(box.left, box.right)):
        (top, bottom), (left, right) = rows, columns
        crop = Box(
            max(box.top, top - SEAM_CELLS),
            max(box.left, left - SEAM_CELLS),
            min(box.bottom, bottom + SEAM_CELLS),
            min(box.right, right + SEAM_CELLS),
        )
        yield crop, Box(top, left, bottom, right)


def _spans(start: int, stop: int) -> list[tuple[int, int]]:
    """Cuts stay where they are as a box grows, so its inner crops need not be mapped again."""
    if stop - start <= CROP_CELLS:
        return [(start, stop)]
    firsts = range(start - start % CROP_CELLS, stop, CROP_CELLS)
    return [(max(start, first), min(stop, first + CROP_CELLS)) for first in firsts]


def _assembled(box: Box, crops: dict[Box, Array], cell: tuple[int, int]) -> Array:
    probabilities = np.empty(np.multiply(box.shape, cell), np.uint8)
    for crop, kept in _crops(box):
        probabilities[kept.inside(box).region(cell)] = crops[crop][kept.inside(crop).region(cell)]
    return probabilities


def _reached_rim(
    probabilities: Array, box: Box, window: tuple[int, ...], cell: tuple[int, int]
) -> Array:
    """The box's cells that have panel within half a cell of a side beyond which the window goes on."""
    down, across = (max(1, size // 2) for size in cell)
    rim = probabilities > FOLLOW_ABOVE
    top, bottom = down * (box.top > 0), len(rim) - down * (box.bottom < window[0])
    left, right = across * (box.left > 0), rim.shape[1] - across * (box.right < window[1])
    rim[top:bottom, left:right] = False
    return cells_with_any(rim, cell)
