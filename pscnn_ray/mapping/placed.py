"""A map's inventory and the ground that it covers, in metres, for the commands that build on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pyarrow as pa
import shapely
from more_itertools import map_reduce

from pscnn_ray import files
from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.georeference import own_grid
from pscnn_ray.imagery.grid import LON_LAT, metric_crs, moved
from pscnn_ray.mapping.coverage import FOOTPRINT_CELLS, footprint, outline_of
from pscnn_ray.store import tables
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.versions import read_versioned

SEAM_M = 0.05


@dataclass(frozen=True)
class Inventory:
    stored: Parts
    summary: dict[str, Any]
    table: pa.Table

    @classmethod
    def read(cls, folder: str) -> Self:
        if not files.exists(f"{folder}/summary.json"):
            raise InputError(f"{folder}: its map is unfinished (run the same `pscnn map` again)")
        if not (summary := read_versioned(f"{folder}/summary.json"))["crs"]:
            raise InputError(
                f"{folder}: its imagery has no georeference to place anything by (map imagery that has)"
            )
        return cls(Parts(folder), summary, tables.load(f"{folder}/installations.parquet"))

    @property
    def crs(self) -> str:
        return str(self.summary["crs"])

    def column(self, name: str) -> Array:
        return np.asarray(self.table[name].to_numpy())

    @cached_property
    def about(self) -> About | None:
        return About.read(self.stored) if files.exists(self.stored.about) else None

    @cached_property
    def _footprints(self) -> Array:
        """In degrees."""
        if self.about and self.stored.paths("blocks"):
            sources = {source.path: source for source in self.about.sources if source.grid.crs}
            blocks = self.stored.read_all("blocks", "source", "window", "ground_m2", "footprint")
            return np.array(
                [
                    outline_of(b, sources[b["source"]].grid)
                    for b in blocks
                    if b["source"] in sources and b["ground_m2"]
                ],
                object,
            )
        return np.array(list(_footprints_of_masks(self.stored.out)), object)

    @cached_property
    def metric(self) -> str:
        """A coordinate system in which distances on this map are metres."""
        if not len(self._footprints):
            raise InputError(
                f"{self.stored.out}: covers no ground (check its imagery, and map it again)"
            )
        return metric_crs(*np.reshape(shapely.total_bounds(self._footprints), (2, 2)).mean(0))

    def shapes(self, crs: str) -> Array:
        return np.asarray(moved(shapely.from_wkb(self.table["geometry"]), self.crs, crs))

    def ground(self, crs: str) -> shapely.STRtree:
        """The blocks that were surveyed, a little widened, so that no seam runs between them."""
        return shapely.STRtree(
            shapely.buffer(moved(self._footprints, LON_LAT, crs), SEAM_M, join_style="mitre")
        )


def shares_covered(ground: shapely.STRtree, shapes: Array) -> Array:
    shares = np.zeros(len(shapes))
    for n, blocks in map_reduce(
        ground.query(shapes, "intersects").T.tolist(), itemgetter(0), itemgetter(1)
    ).items():
        covered = shapely.union_all(ground.geometries[blocks]).intersection(shapes[n])
        shares[n] = min(1, covered.area / shapes[n].area)
    return shares


def _footprints_of_masks(folder: str) -> Iterator[shapely.Geometry]:
    """For a map of format version 1, or one whose `parts` are gone."""
    for path in (path for path in files.walk(f"{folder}/masks") if path.endswith(".tif")):
        with opened(path) as dataset:
            if dataset.crs:
                grid = own_grid(dataset)
                shape = min(dataset.height, FOOTPRINT_CELLS), min(dataset.width, FOOTPRINT_CELLS)
                yield shapely.make_valid(
                    grid.place(footprint(dataset.read(1, out_shape=shape) == IGNORED, grid.window))
                )
