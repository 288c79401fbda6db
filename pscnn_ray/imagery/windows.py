"""A raster is cut into rasterio's windows, which here are always of whole pixels."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from rasterio.windows import Window, subdivide

from pscnn_ray.arrays import Array, Region

# A sparse raster has pixels in these windows. `None` means everywhere.
Covered = Sequence[Window] | None


def area(window: Window) -> int:
    return int(window.width * window.height)


def corners_of(window: Window) -> Array:
    """Return the top left, top right, bottom left and bottom right (x, y), shaped (4, 2)."""
    left, top, width, height = window.flatten()
    return np.array([(x, y) for y in (top, top + height) for x in (left, left + width)], float)


def shifted(window: Window, columns: int, rows: int) -> Window:
    return Window(window.col_off + columns, window.row_off + rows, window.width, window.height)


def with_margin(window: Window, margin: int) -> Window:
    left, top, across, down = window.flatten()
    return Window(left - margin, top - margin, across + 2 * margin, down + 2 * margin)


def grown(window: Window, margin: int, width: int, height: int) -> Window:
    """Add a margin on each side, as far as a raster of that size allows."""
    return with_margin(window, margin).crop(height, width)


def region_in(window: Window, outer: Window) -> Region:
    """Return where a window lies in an array that holds `outer`."""
    top, left = window.row_off - outer.row_off, window.col_off - outer.col_off
    return slice(top, top + window.height), slice(left, left + window.width)


def partition(width: int, height: int, across: int, down: int, covered: Covered = None) -> list[Window]:
    """Return windows that hold every covered pixel once. Those at the far edges are smaller."""
    if covered is None:
        return list(subdivide(Window(0, 0, width, height), down, across))
    corners = {
        corner
        for (top, bottom), (left, right) in (window.crop(height, width).toranges() for window in covered)
        for corner in product(
            range(top - top % down, bottom, down), range(left - left % across, right, across)
        )
        if top < bottom and left < right
    }
    return [Window(column, row, across, down).crop(height, width) for row, column in sorted(corners)]


def filled(window: Window, across: int, down: int) -> Window:
    """Extend a window at a far edge backwards to the full size, if the raster has room."""
    (_, bottom), (_, right) = window.toranges()
    return Window(right - across, bottom - down, across, down).crop(bottom, right)


def centred(width: int, height: int, across: int, down: int) -> Iterator[Window]:
    """Yield as many whole windows as fit, with what is left over shared between opposite edges."""
    across, down = min(across, width), min(down, height)
    rows = range(height % down // 2, height - down + 1, down)
    for row, column in product(rows, range(width % across // 2, width - across + 1, across)):
        yield Window(column, row, across, down)


def covering(whole: Window, size: tuple[int, int]) -> list[Window]:
    """Return tiles along the edges, and then the centred ones that the paper's scores look at."""
    width, height = whole.width, whole.height
    every = (filled(window, *size) for window in partition(width, height, *size))
    edges = [
        w for w in every if not (0 < w.col_off < width - w.width and 0 < w.row_off < height - w.height)
    ]
    return [*edges, *centred(width, height, *size)]
