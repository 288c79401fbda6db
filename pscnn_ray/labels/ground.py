"""Tiles are compared by the ground under them, whichever file shows it."""

from collections.abc import Iterable

import shapely

from pscnn_ray.imagery.tiles import Tile

# Tiles that only abut have this share in common after reprojection.
SLIVER = 1e-6


class Ground:
    """The ground under some tiles. Those with no georeference lie nowhere."""

    def __init__(self, tiles: Iterable[Tile]) -> None:
        self.tree = shapely.STRtree(
            [source.grid.footprint(window) for source, window in tiles if source.grid.crs]
        )

    def overlaps(self, tile: Tile) -> bool:
        if tile.source.grid.crs is None or not len(self.tree):
            return False
        own = tile.source.grid.footprint(tile.window)
        near = self.tree.geometries[self.tree.query(own)]
        return bool((shapely.area(shapely.intersection(own, near)) > SLIVER * own.area).any())
