"""The networks work in cells, into which a window of imagery is cut.

A cell is a whole number of the imagery's pixels, and becomes `STRIDE` of the U-Net's. Cells are counted
from a fixed point on the ground, so a place looks the same to the networks in any window or file.
"""

from collections import defaultdict
from typing import NamedTuple

import cv2
import numpy as np

from pscnn_ray.arrays import STRIDE, Array, Region, resize


class Box(NamedTuple):
    """A rectangle of cells. `bottom` and `right` lie just outside it."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        return (self.bottom - self.top) * (self.right - self.left)

    def grown(self, by: int, window: tuple[int, ...]) -> "Box":
        """Return the box with a margin, as far as a window of that shape goes."""
        bottom, right = min(window[0], self.bottom + by), min(window[1], self.right + by)
        return Box(max(0, self.top - by), max(0, self.left - by), bottom, right)

    def inside(self, outer: "Box") -> "Box":
        """Return the box as counted from the corner of one that holds it."""
        top, left = outer.top, outer.left
        return Box(self.top - top, self.left - left, self.bottom - top, self.right - left)

    def region(self, cell: tuple[int, int] = (1, 1)) -> Region:
        """Return its place in an array that has `cell` rows and columns for each cell."""
        down, across = cell
        return slice(self.top * down, self.bottom * down), slice(self.left * across, self.right * across)


def cell_size(pixel_m: Array, resolution_m: float) -> tuple[int, int]:
    """Return a cell's size in the imagery's pixels, along the two axes of `pixel_m`."""
    first, second = (max(1, round(STRIDE * resolution_m / float(metres))) for metres in pixel_m)
    return first, second


def frame_for(shape: tuple[int, ...], origin: tuple[int, int], cell: tuple[int, int]) -> list[int]:
    """Count the pixels to add above, below, left and right: up to whole cells, and one cell more.

    The networks miss an array that the imagery's edge cuts to a sliver, unless it seems to go on.
    """
    frame = []
    for size, start, step in zip(shape, origin, cell, strict=False):
        frame += [start % step + step, -(start + size) % step + step]
    return frame


def framed(image: Array, frame: list[int]) -> Array:
    """Repeat an image's outermost pixels to fill the frame."""
    above, below, left, right = frame
    return cv2.copyMakeBorder(image, above, below, left, right, cv2.BORDER_REPLICATE)


def cells_with_any(mask: Array, cell: tuple[int, int]) -> Array:
    """Say for each cell of a mask, which is made of whole cells, whether any pixel is set."""
    down, across = cell
    by_row: Array = np.asarray(mask.reshape(len(mask) // down, down, -1).any(1))
    return np.asarray(by_row.reshape(len(by_row), -1, across).any(2))


def at_scale(image: Array, cell: tuple[int, int], pixels_a_cell: int) -> Array:
    """Resize an image of whole cells so that each has `pixels_a_cell` on a side."""
    rows, columns = image.shape[0] // cell[0], image.shape[1] // cell[1]
    return resize(image, rows * pixels_a_cell, columns * pixels_a_cell)


def widened(cells: Array, by: int) -> Array:
    """Also set the cells that lie up to `by` cells from a set one."""
    return cv2.dilate(cells.view(np.uint8), np.ones((2 * by + 1,) * 2, np.uint8)) > 0


def boxes_around(cells: Array) -> list[Box]:
    """Return a box for each group of cells that touch."""
    return _groups(cells)[1]


def clusters(cells: Array, margin: int) -> list[tuple[Box, Array]]:
    """Group the cells whose margins touch. Return a box for each group, with its own cells in that."""
    cluster_of, boxes = _groups(widened(cells, margin))
    return [(box, cells[box.region()] & (cluster_of[box.region()] == n)) for n, box in enumerate(boxes)]


def cheapest_boxes(cells: Array, margin: int) -> list[Box]:
    """Return boxes that each hold whole groups of cells, with a margin around them.

    Groups whose margins touch share a box, unless that is larger than their own boxes together.
    """
    group_of, groups = _groups(cells)
    cluster_of, shared_boxes = _groups(widened(cells, margin))
    pairs = zip(group_of[cells].tolist(), cluster_of[cells].tolist(), strict=True)
    members = defaultdict(list)
    for group, cluster in sorted(set(pairs)):
        members[cluster].append(groups[group].grown(margin, cells.shape))
    boxes = []
    for cluster, own in members.items():
        shared = shared_boxes[cluster]
        boxes += [shared] if shared.area <= sum(box.area for box in own) else own
    return boxes


def _groups(cells: Array) -> tuple[Array, list[Box]]:
    """Return the number of each set cell's group, and each group's box."""
    _, numbered, groups, _ = cv2.connectedComponentsWithStats(cells.view(np.uint8))
    boxes = [
        Box(top, left, top + rows, left + columns) for left, top, columns, rows, _ in groups[1:].tolist()
    ]
    return numbered - 1, boxes
