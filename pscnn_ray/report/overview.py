"""The overview is one picture of all the imagery, made from the thumbnails that mapping kept."""

import math
from collections.abc import Iterator, Sequence

import cv2
import numpy as np
import shapely
from rasterio.windows import Window

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, degrees_a_metre
from pscnn_ray.imagery.mosaic import paste
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import corners_of
from pscnn_ray.mapping.pieces import touching
from pscnn_ray.store.about import About, MappedFile
from pscnn_ray.store.migrations.maps import thumbnails_not_stored
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of

MAX_SIDE = 2800
PAPER = 238
GUTTER = 1.04


class Overview:
    """Its layout. Files that lie near each other share a panel, north up, with its own scale."""

    def __init__(self, about: About) -> None:
        placed = [file for file in about.files if file.source.grid.crs]
        self.sources = {file.source.path: file.source for file in placed or about.files}
        groups = _neighbourhoods(placed) if placed else [[file] for file in about.files]
        panels = [_Panel(group) for group in groups]
        self.panels = len(panels)
        columns = min(len(panels), math.ceil(math.sqrt(1.6 * len(panels))))
        side = min(MAX_SIDE / columns / GUTTER, max(panel.native_side for panel in panels))
        cell = GUTTER * side * np.max([panel.extent / panel.extent.max() for panel in panels], axis=0)
        # For each file, these are the scale and the offset from its places to the picture's.
        self.placements: dict[str, tuple[Array, Array]] = {}
        for n, (panel, group) in enumerate(zip(panels, groups, strict=True)):
            scale = side / panel.extent.max()
            corner = cell * divmod(n, columns)[::-1] + (cell - scale * panel.extent) / 2
            placement = scale * panel.metres, corner - scale * panel.origin
            self.placements |= {file.source.path: placement for file in group}
        self.width, self.height = (
            np.ceil(cell * (columns, -(-len(panels) // columns))).astype(int).tolist()
        )

    def locate(self, source: Source, points: Array) -> Array:
        """Move points (N, 2) from a source's pixel positions to the overview's."""
        scale, offset = self.placements[source.path]
        return np.asarray(source.grid.to_crs(points, LON_LAT) * scale + offset)

    def picture(self, stored: Parts) -> Array:
        """Return the picture, shaped (height, width, 3)."""
        canvas = np.full((self.height, self.width, 4), PAPER, np.uint8)
        for source, window, pixels in self._thumbnails(stored):
            scale, offset = self.placements[source.path]
            corners = self.locate(source, corners_of(window))
            low, high = np.floor(corners.min(0)).astype(int).clip(0), np.ceil(corners.max(0)).astype(int)
            target = canvas[low[1] : high[1], low[0] : high[0]]
            if target.size:
                places = (corners_of(Window(*low, *target.shape[1::-1])) - offset) / scale
                paste(target, source.grid.to_pixels(places, LON_LAT), window, pixels)
        return np.ascontiguousarray(canvas[..., :3])

    def _thumbnails(self, stored: Parts) -> Iterator[tuple[Source, Window, Array]]:
        for block in stored.read_all("blocks", "source", "window", "thumbnail"):
            if source := self.sources.get(block["source"]):
                yield source, window_of(block), decoded(block["thumbnail"])
        for source, pixels in thumbnails_not_stored(stored, self.sources.values(), MAX_SIDE):
            yield source, source.grid.window, pixels


def decoded(jpeg: bytes) -> Array:
    """Decode a thumbnail into pixels shaped (H, W, 3)."""
    return np.asarray(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR_RGB))


class _Panel:
    def __init__(self, group: Sequence[MappedFile]) -> None:
        source = group[0].source
        corners = np.concatenate([f.source.grid.to_crs(corners_of(f.window), LON_LAT) for f in group])
        self.metres = (
            (1, -1) / degrees_a_metre(corners[0, 1]) if source.grid.crs else np.array(source.pixel_m)
        )
        self.origin, self.extent = (corners * self.metres).min(0), np.ptp(corners * self.metres, axis=0)
        self.native_side = self.extent.max() / min(min(file.source.pixel_m) for file in group)


def _neighbourhoods(placed: Sequence[MappedFile]) -> list[list[MappedFile]]:
    """Group files that are neighbours, as the gap between them is smaller than they are."""
    footprints = np.array([file.source.grid.footprint(file.window) for file in placed])
    widened = shapely.buffer(footprints, np.sqrt(shapely.area(footprints)) / 2, quad_segs=1)
    return [[placed[n] for n in group] for group in touching(widened, [0] * len(placed))]
