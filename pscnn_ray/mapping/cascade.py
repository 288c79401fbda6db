"""The cascade maps a window of any size. The U-Net runs only where the proposal network points."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np

from pscnn_ray.arrays import STRIDE, Array, Predict, components, mirror_pad, resize, to_probabilities
from pscnn_ray.mapping.cells import (
    Box,
    at_scale,
    boxes_around,
    cell_size,
    cells_with_any,
    cheapest_boxes,
    clusters,
    frame_for,
    framed,
    widened,
)
from pscnn_ray.method.views import north_up_view, unview, view

# The proposal network sees imagery this much coarser than the U-Net.
PROPOSAL_SHRINK = 2
# Its answer for a cell depends on this many cells to each side.
PROPOSAL_REACH_CELLS = 5
# The U-Net sees the first number of cells around a proposal. Most proposals with odds under one are
# false, so they first get a glance with the second number, which costs a third as much.
CONTEXT_CELLS, GLANCE_CELLS = 2, 1
# An array with a pixel over this probability, of 255, at a crop's rim may go on beyond it.
FOLLOW_ABOVE = 63
# Longer crops are cut, with some cells of context on each side of the cut.
CROP_CELLS, SEAM_CELLS = 40, 3
# On a GPU, each crop is a square with one of these sides.
GPU_SIDES_CELLS = (8, 16, 32, CROP_CELLS + 2 * SEAM_CELLS)


@dataclass(frozen=True)
class Cascade:
    """The two networks. Both give log odds: one for each pixel, the other for each cell."""

    unet: Predict
    proposal: Predict | None
    proposal_cut: float
    resolution_m: float
    # With this, crops grow to a few fixed sizes, so that a GPU gets few, large batches.
    few_shapes: bool = False

    def __call__(
        self, pixels: Array, skipped: Array, steps: Array, origin: tuple[int, int] = (0, 0)
    ) -> Array:
        """Return each pixel's probability of being panel, as bytes shaped (H, W).

        Args:
            pixels: The imagery, as uint8 shaped (H, W, 3).
            skipped: Where no array is looked for. One that is found is followed into these pixels.
            steps: The metres (east, north) of one pixel across and of one down, shaped (2, 2).
            origin: The first pixel's row and column, from the point where the cells start.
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
        proposed = self._proposed(pixels, cell, searched)
        probabilities = unview(self._follow(pixels, cell, proposed)[None], turn)[0]
        above, below, left, right = frame
        return np.asarray(probabilities[above:-below, left:-right])

    def _proposed(self, pixels: Array, cell: tuple[int, int], searched: Array) -> Array:
        """Mark the cells that the proposal network is sure of, and those that a glance confirms."""
        if not self.proposal:
            return searched
        logits = np.full(searched.shape, -np.inf, np.float32)
        # A CPU leaves out the ground far from what is searched. A GPU keeps to few shapes, so sees all.
        wanted = np.ones_like(searched) if self.few_shapes else searched
        for box, own in clusters(wanted, PROPOSAL_REACH_CELLS):
            answer = self.proposal(_for_proposals(pixels[box.region(cell)], cell)[None])[0]
            logits[box.region()][own] = answer[own]
        passed: Array = searched & (logits > self.proposal_cut)
        proposed: Array = passed & widened(passed & (logits > 0), 1)
        glances = cheapest_boxes(passed & ~proposed, GLANCE_CELLS)
        for box, seen in self._look_at(glances, pixels, cell, {}):
            if seen.max() > FOLLOW_ABOVE:
                proposed[box.region()] |= passed[box.region()] & cells_with_any(
                    seen > FOLLOW_ABOVE, cell
                )
        return proposed

    def _follow(self, pixels: Array, cell: tuple[int, int], proposed: Array) -> Array:
        """Map a box around each group of cells. While an array reaches its rim, map a larger one.

        So every array is seen whole, with ground around it, and none ends where a crop does. An array
        that another box holds whole is not followed. Otherwise, in a dense suburb, each larger box
        would cut the next neighbour, until one covered the window.
        """
        probabilities = np.zeros(pixels.shape[:2], np.uint8)
        crops: dict[Box, Array] = {}
        mapped: set[Box] = set()
        followed, finished = np.zeros_like(proposed), np.zeros_like(proposed)
        boxes, reach = cheapest_boxes(proposed, CONTEXT_CELLS), 1
        while boxes:
            cut = np.zeros_like(proposed)
            for box, seen in self._look_at(boxes, pixels, cell, crops):
                cut[box.region()] |= _erase_cut_arrays(seen, box, proposed, cell)
                finished[box.region()] |= cells_with_any(seen > FOLLOW_ABOVE, cell)
                own = probabilities[box.region(cell)]
                np.maximum(own, seen, out=own)
            mapped.update(boxes)
            reach *= 2  # Further each time, so that a long array costs few attempts.
            followed |= widened(cut & ~finished, reach)
            boxes = [box for box in boxes_around(followed) if box not in mapped]
        return probabilities

    def _look_at(
        self, boxes: Sequence[Box], pixels: Array, cell: tuple[int, int], crops: dict[Box, Array]
    ) -> Iterator[tuple[Box, Array]]:
        """Yield each box with its probabilities. `crops` remembers what the U-Net has seen."""
        wanted = {crop for box in boxes for crop, _ in _crops(box)}
        crops |= self._predict(pixels, cell, wanted - crops.keys())
        return ((box, _assembled(box, crops, cell)) for box in boxes)

    def _predict(self, pixels: Array, cell: tuple[int, int], crops: Iterable[Box]) -> dict[Box, Array]:
        """Return each crop's probabilities in the imagery's pixels. Like shapes share a batch."""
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


def _for_proposals(pixels: Array, cell: tuple[int, int]) -> Array:
    """Resize for the proposal network. Under a factor of two, quick interpolation will do."""
    side = STRIDE // PROPOSAL_SHRINK
    if max(cell) >= 2 * side:
        return at_scale(pixels, cell, side)
    return cv2.resize(pixels, None, fx=side / cell[1], fy=side / cell[0], interpolation=cv2.INTER_LINEAR)


def _crops(box: Box) -> Iterator[tuple[Box, Box]]:
    """Yield what the U-Net sees of a box at a time, and which part of that is kept."""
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
    """Cut a long side into spans. The cuts stay put as a box grows, so no crop is mapped twice."""
    if stop - start <= CROP_CELLS:
        return [(start, stop)]
    firsts = range(start - start % CROP_CELLS, stop, CROP_CELLS)
    return [(max(start, first), min(stop, first + CROP_CELLS)) for first in firsts]


def _assembled(box: Box, crops: dict[Box, Array], cell: tuple[int, int]) -> Array:
    """Put a box's probabilities together from its crops'."""
    probabilities = np.empty(np.multiply(box.shape, cell), np.uint8)
    for crop, kept in _crops(box):
        probabilities[kept.inside(box).region(cell)] = crops[crop][kept.inside(crop).region(cell)]
    return probabilities


def _erase_cut_arrays(seen: Array, box: Box, proposed: Array, cell: tuple[int, int]) -> Array:
    """Erase the arrays on a box's rim, and return the cells of those that are worth following.

    The rim is half a cell along each side beyond which the window goes on. An array there that touches
    no proposed cell is nearly always a shadow or a pool, of which the U-Net saw too little.
    """
    down, across = (max(1, size // 2) for size in cell)
    top, bottom = down * (box.top > 0), len(seen) - down * (box.bottom < proposed.shape[0])
    left, right = across * (box.left > 0), seen.shape[1] - across * (box.right < proposed.shape[1])
    on_rim = seen > FOLLOW_ABOVE
    on_rim[top:bottom, left:right] = False
    if not on_rim.any():
        return np.zeros(box.shape, bool)
    count, numbered = components(seen > FOLLOW_ABOVE)
    is_cut, is_proposed = np.zeros((2, count + 1), bool)
    is_cut[numbered[on_rim]] = True
    is_proposed[numbered[proposed[box.region()].repeat(cell[0], 0).repeat(cell[1], 1)]] = True
    seen[is_cut[numbered]] = 0
    return cells_with_any((is_cut & is_proposed)[numbered], cell)
