"""A map's installations and its ground are placed in a coordinate system of metres."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import geopandas
import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray import files
from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.georeference import own_grid
from pscnn_ray.imagery.grid import LON_LAT, metric_crs
from pscnn_ray.mapping.coverage import FOOTPRINT_CELLS, footprint, outline_of
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.vectors.features import off_the_imagery
from pscnn_ray.vectors.layer import Features

# Blocks are widened by this much, so that no seam runs between them.
SEAM_M = 0.05


class PlacedLayer(NamedTuple):
    """A user's layer, laid on a map."""

    path: str
    features: Features
    # These are its geometries in the map's metres. Those too far off to have any are missing.
    shapes: GeoSeries


@dataclass(frozen=True)
class PlacedMap:
    """A finished map, as `pscnn totals` reads it."""

    folder: str
    summary: dict[str, Any]
    # They are as they were written, in the map's own coordinate system.
    installations: GeoDataFrame
    # These blocks were surveyed. Their coordinate system is the one of metres.
    ground: GeoSeries

    @classmethod
    def read(cls, folder: str, summary: dict[str, Any]) -> Self:
        require_georeference(folder, summary["crs"])
        installations = geopandas.read_parquet(io.BytesIO(files.read(f"{folder}/installations.parquet")))
        return cls(folder, summary, installations, surveyed_ground(Parts(folder)))

    def place(self, path: str, layer: Features) -> PlacedLayer:
        return laid_on(self.ground, path, layer)


def laid_on(ground: GeoSeries, path: str, layer: Features) -> PlacedLayer:
    """Move a layer to the ground's metres. It is an error if none of it lies there."""
    shapes = GeoSeries(layer.geometries, crs=layer.crs).to_crs(ground.crs)
    shapes[np.isinf(shapes.bounds).any(axis="columns")] = None
    broken = ~shapes.is_valid & ~shapes.isna()
    shapes[broken] = shapes[broken].make_valid()
    if not ground.sindex.query(shapes, predicate="intersects").size:
        raise off_the_imagery(path, layer)
    return PlacedLayer(path, layer, shapes)


def require_georeference(folder: str, crs: str | None) -> None:
    """Refuse a map that has no coordinate system."""
    if not crs:
        raise InputError(
            f"{folder}: its imagery has no georeference to place anything by (map imagery that has)"
        )


def surveyed_ground(stored: Parts, metric: str | None = None) -> GeoSeries:
    """Return the surveyed blocks in `metric`, or else in a system of metres made for this map."""
    has_parts = files.exists(stored.about) and stored.paths("blocks")
    in_degrees = GeoSeries(list(_of_blocks(stored) if has_parts else _of_masks(stored.out)), crs=LON_LAT)
    if in_degrees.empty:
        raise InputError(f"{stored.out}: covers no ground (check its imagery, and map it again)")
    metric = metric or metric_crs(*in_degrees.total_bounds.reshape(2, 2).mean(0))
    return in_degrees.to_crs(metric).buffer(SEAM_M, join_style="mitre")


def shares_covered(ground: GeoSeries, shapes: Array) -> Array:
    """Return how much of each shape was surveyed, from 0 to 1."""
    own, blocks = ground.sindex.query(shapes, predicate="intersects")
    surveyed = GeoDataFrame({"shape": own}, geometry=ground.to_numpy()[blocks]).dissolve("shape")
    shares, met = np.zeros(len(shapes)), shapes[surveyed.index]
    covered = shapely.intersection(surveyed.geometry.to_numpy(), met)
    shares[surveyed.index] = shapely.area(covered) / shapely.area(met)
    return shares.clip(0, 1)


def _of_blocks(stored: Parts) -> Iterator[shapely.Geometry]:
    grids = {source.path: source.grid for source in About.read(stored).sources if source.grid.crs}
    for block in stored.read_all("blocks", "source", "window", "ground_m2", "footprint"):
        if block["source"] in grids and block["ground_m2"]:
            yield outline_of(block, grids[block["source"]])


def _of_masks(folder: str) -> Iterator[shapely.Geometry]:
    """Find the ground from the masks, for a map that was handed on without its `parts`."""
    for path in (path for path in files.walk(f"{folder}/masks") if path.endswith(".tif")):
        with opened(path) as dataset:
            if dataset.crs:
                grid = own_grid(dataset)
                shape = min(dataset.height, FOOTPRINT_CELLS), min(dataset.width, FOOTPRINT_CELLS)
                missing = dataset.read(1, out_shape=shape) == IGNORED
                yield shapely.make_valid(grid.place(footprint(missing, grid.window)))
