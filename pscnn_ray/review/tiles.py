"""The page's map gets its imagery as Web Mercator tiles."""

from functools import cached_property

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import HALF_THE_WORLD, LON_LAT, MERCATOR, degrees_a_metre, reproject
from pscnn_ray.imagery.mosaic import Frame, paste
from pscnn_ray.report.overview import decoded
from pscnn_ray.review.worlds import World
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.rows import BlockRow
from pscnn_ray.store.tables import window_of

SIDE = 256
# A tile is read from the imagery if its side spans at most this many pixels. Further out, the thumbnails
# that mapping kept are shown.
MOST_READ = 4096
MOST_FILES = 64


class Tiles:
    """The tiles of one map."""

    def __init__(self, stored: Parts, about: About) -> None:
        self.stored, self.about, self.mosaic = stored, about, about.mosaic

    def tile(self, world: World, zoom: int, column: int, row: int) -> Array:
        """Return one tile as RGBA, shaped (`SIDE`, `SIDE`, 4)."""
        edges = (np.array([[column, row], [column + 1, row + 1]]) / 2 ** (zoom - 1) - 1) * (1, -1)
        corner, opposite = reproject(edges * HALF_THE_WORLD, MERCATOR, LON_LAT)
        if world.image:
            corner, opposite = corner / world.degrees_a_pixel, opposite / world.degrees_a_pixel
            return self.mosaic.picture(Frame(corner, (opposite - corner) / SIDE, SIDE, world.image))
        frame = Frame(corner, (opposite - corner) / SIDE, SIDE)
        side_m = SIDE * frame.step[0] / degrees_a_metre(corner[1])[0]
        sources = self.mosaic.under(frame.box)
        if len(sources) <= MOST_FILES and all(side_m / min(s.pixel_m) <= MOST_READ for s in sources):
            return self.mosaic.picture(frame)
        canvas, (blocks, tree) = np.zeros((SIDE, SIDE, 4), np.uint8), self._blocks
        for block in (blocks[n] for n in sorted(tree.query(frame.box))):
            corners = self.about.by_path[block["source"]].source.grid.to_pixels(frame.corners, LON_LAT)
            pixels = decoded(block["thumbnail"])
            paste(canvas, corners, window_of(block), pixels, pixels.max(2) < 4)
        return canvas

    @cached_property
    def _blocks(self) -> tuple[list[BlockRow], shapely.STRtree]:
        grids = {source.path: source.grid for source in self.mosaic.placed}
        rows = self.stored.read_all("blocks", "source", "window", "thumbnail")
        blocks = [block for block in rows if block["source"] in grids]
        return blocks, shapely.STRtree([grids[b["source"]].footprint(window_of(b)) for b in blocks])
