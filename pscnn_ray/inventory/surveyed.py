"""The surveyed ground is what lies inside a map's boundary and has data, to the pixel."""

import zlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import rasterio.features
import shapely
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import area, region_in
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.store import tables
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of


def missing_in(packed: bytes, block: Window) -> Array:
    """Unpack a block's column `missing` into a mask (H, W) of the pixels that were not surveyed."""
    bits = np.frombuffer(zlib.decompress(packed), np.uint8)
    return np.unpackbits(bits, count=area(block)).reshape(block.height, block.width).view(bool)


class Spot(NamedTuple):
    """A surveyed position in one file."""

    source: Source
    pixel: shapely.Point
    # This is the number of the part that mapped it.
    part: int


class Surveyed:
    """The surveyed ground of one map."""

    def __init__(self, stored: Parts, about: About) -> None:
        self.about = about
        parts = [tables.load(path, ["source", "window", "missing"]) for path in stored.paths("blocks")]
        blocks = pa.concat_tables(parts)
        self.parts = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        self.missing = blocks["missing"]
        self.blocks_of = blocks.select(["source"]).to_pandas().groupby("source").indices
        self.windows = np.array(
            [window_of(block).flatten() for block in blocks.select(["window"]).to_pylist()]
        )

    def source_under(self, shape: shapely.Geometry, world: str) -> str | None:
        """Return the first file in which the shape's middle was surveyed, if any."""
        spot = self.spot_at(shape.point_on_surface(), world)
        return spot.source.path if spot else None

    def spot_at(self, point: shapely.Point, world: str) -> Spot | None:
        """Find a point of the map in the first file that surveyed it, if any."""
        about = self.about
        if world == EARTH:
            sources = about.mosaic.under(moved(point, about.crs, LON_LAT))
        else:
            sources = [about.by_path[world].source]
        for source in sources:
            pixel = source.grid.in_pixels(point, about.crs)
            column, row = np.floor(pixel.coords[0]).astype(int).tolist()
            for number in self._blocks_under(source.path, Window(column, row, 1, 1)):
                left, top, width, _ = self.windows[number].tolist()
                missing = self.missing[number].as_py()
                byte, bit = divmod((row - top) * width + column - left, 8)
                if not missing or not zlib.decompress(missing)[byte] & (128 >> bit):
                    return Spot(source, pixel, int(self.parts[number]))
        return None

    def part_of(self, path: str, window: Window) -> shapely.Geometry:
        """Outline what was surveyed of a window of a file, in its pixels."""
        seen = np.zeros((window.height, window.width), bool)
        for number in self._blocks_under(path, window):
            block, packed = Window(*self.windows[number].tolist()), self.missing[number].as_py()
            common = window.intersection(block)
            seen[region_in(common, window)] = (
                ~missing_in(packed, block)[region_in(common, block)] if packed else True
            )
        if seen.all() or not seen.any():
            return box_of(window)
        corner = Affine.translation(window.col_off, window.row_off)
        shapes = rasterio.features.shapes(seen.view(np.uint8), seen, transform=corner)
        return shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in shapes])

    def _blocks_under(self, path: str, window: Window) -> list[int]:
        blocks = self.blocks_of.get(path, np.zeros(0, int))
        starts, sizes = self.windows[blocks, :2], self.windows[blocks, 2:]
        start, size = np.reshape(window.flatten(), (2, 2))
        return list(blocks[((starts < start + size) & (start < starts + sizes)).all(1)].tolist())
