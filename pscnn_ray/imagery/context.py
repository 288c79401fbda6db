"""A block is read with the ground around it, also where that lies in another file of the survey."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from rasterio.windows import Window, intersect, union

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.grid import Grid
from pscnn_ray.imagery.raster import read_as_shown, read_window
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import region_in, shifted, with_margin


class InContext(NamedTuple):
    """Pixels shaped (H, W, 3), with a mask of those that have no data."""

    # The window is in the block's own file, beyond whose edges it may reach.
    window: Window
    pixels: Array
    missing: Array


def origin_of(grid: Grid) -> tuple[int, int]:
    """Return a file's first column and row, in its own pixels from its coordinate system's origin."""
    matrix = np.reshape(grid.transform, (2, 3))
    # Surveys start on whole or half pixels, so the rounding turns at neither.
    column, row = np.floor(np.linalg.solve(matrix[:, :2], matrix[:, 2]) + 0.3).astype(int).tolist()
    return column, row


def _extent(source: Source, seen_from: Source) -> Window:
    """Return one file's place in the pixels of another that has the same steps."""
    corner = source.grid.to_crs(np.zeros((1, 2)), source.grid.crs)
    ((column, row),) = np.round(seen_from.grid.to_pixels(corner, source.grid.crs)).astype(int).tolist()
    return shifted(source.grid.window, column, row)


class Surroundings:
    """An index of the files that continue each other: in one system, with pixels of one size."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.alike = defaultdict(list)
        for source in sources:
            if source.grid.crs:
                self.alike[_kind(source.grid)].append(source)
        self.trees = {
            kind: shapely.STRtree([box_of(_extent(source, files[0])) for source in files])
            for kind, files in self.alike.items()
        }

    def of(self, block: Tile, margin: int) -> list[Source]:
        """Return the other files that lie within `margin` pixels of a block."""
        source, window = block
        if len(files := self.alike.get(_kind(source.grid), [])) < 2:
            return []
        own = _extent(source, files[0])
        around = shifted(with_margin(window, margin), own.col_off, own.row_off)
        if box_of(own).contains(box_of(around)):
            return []
        near = sorted(self.trees[_kind(source.grid)].query(box_of(around)))
        return [files[n] for n in near if files[n] != source]


def _kind(grid: Grid) -> tuple[str | None, ...]:
    a, b, _, d, e, _ = grid.transform
    return grid.crs, *(f"{step + 0.0:.6g}" for step in (a, b, d, e))


def read_in_context(block: Tile, margin: int, neighbours: Sequence[Source] = ()) -> InContext:
    """Read a block with `margin` pixels around it, as far as its file and the `neighbours` go."""
    source, wanted = block.source, with_margin(block.window, margin)
    own = wanted.intersection(source.grid.window)
    pixels, missing = read_window(source, own)
    extents = {other: _extent(other, source) for other in neighbours}
    shared = {other: wanted.intersection(e) for other, e in extents.items() if intersect(wanted, e)}
    outer = union(own, *shared.values())
    if outer == own:
        return InContext(own, pixels, missing)

    rows, columns = region_in(own, outer)
    frame = rows.start, outer.height - rows.stop, columns.start, outer.width - columns.stop
    pixels = cv2.copyMakeBorder(pixels, *frame, cv2.BORDER_REPLICATE)
    missing = np.pad(missing, (frame[:2], frame[2:]), constant_values=True)
    beyond = np.ones_like(missing)
    beyond[rows, columns] = False
    for other, window in shared.items():
        # A broken neighbour is reported when its own turn comes.
        with suppress(InputError), opened(other.path) as dataset:
            in_its_file = shifted(window, -extents[other].col_off, -extents[other].row_off)
            theirs, absent = read_as_shown(dataset, other, in_its_file)
            place = region_in(window, outer)
            fills = beyond[place] & ~absent
            np.copyto(pixels[place], theirs, where=fills[..., None])
            missing[place] &= ~fills
    return InContext(outer, pixels, missing)
