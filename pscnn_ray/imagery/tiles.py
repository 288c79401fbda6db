"""A tile is a window of a source, which the networks see at one size and resolution."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window, subdivide, union

from pscnn_ray import files
from pscnn_ray.arrays import Array, mirror_pad, resize
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.raster import read, read_window
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import Covered, filled, partition, region_in

# This is the side of the largest window that is read at once.
BLOCK = 2048


class Tile(NamedTuple):
    """A window of a source. A block, which is read at once and holds many tiles, is one too."""

    source: Source
    window: Window

    @classmethod
    def whole(cls, source: Source) -> "Tile":
        return cls(source, source.grid.window)

    @property
    def id(self) -> str:
        return hashlib.blake2b(
            f"{self.source.path}{[*self.window.flatten()]}".encode(), digest_size=8
        ).hexdigest()

    @property
    def side_m(self) -> float:
        across, down = self.source.pixel_m
        return float(max(self.window.width * across, self.window.height * down))


@dataclass(frozen=True)
class Tiling:
    """Tiles of `side` by `side` pixels, each of which is `resolution_m` metres wide."""

    resolution_m: float
    side: int

    def coarser(self, factor: int) -> "Tiling":
        """Return the tiling of the same ground in fewer pixels."""
        return Tiling(self.resolution_m * factor, self.side // factor)

    def size_in(self, source: Source) -> tuple[int, int]:
        """Return a tile's width and height in a source's own pixels."""
        across, down = (max(1, round(self.side * self.resolution_m / m)) for m in source.pixel_m)
        return across, down

    def blocks(self, source: Source, covered: Covered = None) -> Iterator[Tile]:
        """Yield windows of whole tiles, each small enough to read at once.

        A strip of up to half a tile at the far edges is left out: its tiles would mostly be repeats.
        """
        extent, block = [source.grid.width, source.grid.height], []
        for axis, size in enumerate(self.size_in(source)):
            if extent[axis] > size and 2 * (extent[axis] % size) <= size:
                extent[axis] -= extent[axis] % size
            block.append(size * max(1, min(BLOCK // size, 16)))
        for window in partition(extent[0], extent[1], block[0], block[1], covered):
            yield Tile(source, window)

    def count(self, block: Tile) -> int:
        """Count the tiles in a block."""
        across, down = self.size_in(block.source)
        return int(-(-block.window.width // across) * -(-block.window.height // down))

    def cut(self, block: Tile) -> tuple[list[Tile], list[Array]]:
        """Return a block's tiles and their pixels, without those that are mostly no-data."""
        source, (across, down) = block.source, self.size_in(block.source)
        windows = [filled(window, across, down) for window in subdivide(block.window, down, across)]
        outer = union(*windows)
        pixels, missing = read_window(source, outer)
        if missing.any():
            windows = [window for window in windows if missing[region_in(window, outer)].mean() < 0.5]
        tiles = [Tile(source, window) for window in windows]
        return tiles, [self.fit(pixels[region_in(window, outer)], source) for window in windows]

    def shape_of(self, pixels: Array, source: Source) -> tuple[int, int]:
        """Return the height and width that a source's pixels take up in a tile."""
        across, down = self.size_in(source)
        shares = pixels.shape[0] / down, pixels.shape[1] / across
        height, width = (min(self.side, max(1, round(share * self.side))) for share in shares)
        return height, width

    def fit(self, pixels: Array, source: Source) -> Array:
        """Resize a source's pixels (H, W, ...) to a tile, and mirror them to fill what is left."""
        return mirror_pad(resize(pixels, *self.shape_of(pixels, source)), self.side, self.side)

    def read(self, tiles: Sequence[Tile]) -> Array:
        """Return pixels shaped (N, side, side, 3). Each source is opened once."""
        batch = np.empty((len(tiles), self.side, self.side, 3), np.uint8)
        places: dict[Source, list[int]] = defaultdict(list)
        for n, tile in enumerate(tiles):
            places[tile.source].append(n)

        def fill(source: Source) -> None:
            with opened(source.path) as dataset:
                for n in places[source]:
                    batch[n] = self.fit(read(dataset, source, tiles[n].window)[0], source)

        if not all(files.is_local(source.path) for source in places):
            with ThreadPoolExecutor(16) as threads:  # Most of a remote read is waiting.
                list(threads.map(fill, places))
        else:
            for source in places:
                fill(source)
        return batch


def in_parts(blocks: Iterable[tuple[Tile, int]], budget: int) -> Iterator[list[Tile]]:
    """Group blocks, each with its cost, into units of work. The same blocks give the same parts."""
    part: list[Tile] = []
    spent = 0
    for block, cost in blocks:
        if part and spent + cost > budget:
            yield part
            part, spent = [], 0
        part.append(block)
        spent += cost
    if part:
        yield part
