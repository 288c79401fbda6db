"""A map's outlines are a GeoDataFrame.

Each row has an `id`, the `source` that holds it, its `area_m2` and its `geometry`, which is in the map's
coordinate system. An image with no georeference is a `world` of its own, whose outlines are in its
pixels. All others share the world `EARTH`.
"""

from collections.abc import Sequence
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from geopandas import GeoDataFrame

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.source import Source
from pscnn_ray.inventory.log import Correction
from pscnn_ray.store import tables
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts

EARTH = ""


def outlines_of(
    about: About, columns: dict[str, Any] | pd.DataFrame, shapes: Sequence[Any] | Array
) -> GeoDataFrame:
    """Make a table of outlines from columns, which include `id` and `source`, and shapes."""
    frame = pd.DataFrame(columns).reset_index(drop=True).astype({"id": str, "source": str})
    frame["world"] = frame["source"].where(frame["source"].isin(about.unplaced.keys()), EARTH)
    return GeoDataFrame(frame, geometry=geopandas.array.from_shapely(shapes), crs=about.crs)


def read_candidates(stored: Parts, about: About) -> GeoDataFrame:
    """Read the candidates, with their `confidence`, `score`, and the `part` with their features."""
    columns = ["id", "source", "area_m2", "confidence", "score", "geometry"]
    parts = [tables.load(path, columns) for path in stored.paths("candidates")]
    numbers = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    table = pa.concat_tables(parts).combine_chunks().append_column("part", pa.array(numbers))
    shapes = shapely.from_wkb(table["geometry"])
    return outlines_of(about, table.drop_columns("geometry").to_pandas(), shapes)


def reprojected(outlines: GeoDataFrame, source: str | None, target: str | None) -> Array:
    """Return the outlines' shapes, with those on Earth moved to another coordinate system."""
    shapes, on_earth = outlines.geometry.to_numpy().copy(), (outlines["world"] == EARTH).to_numpy()
    shapes[on_earth] = moved(shapes[on_earth], source, target)
    return np.asarray(shapes)


def overlaps(one: GeoDataFrame, other: GeoDataFrame) -> pd.DataFrame:
    """Return the pairs that share ground: their positions `one` and `other`, and the area `shared`.

    The spatial index is that of `other`, which keeps it, so that should be the larger.
    """
    first, second = other.sindex.query(one.geometry.to_numpy(), predicate="intersects")
    alike = one["world"].iloc[first].to_numpy() == other["world"].iloc[second].to_numpy()
    first, second = first[alike], second[alike]
    shared = shapely.intersection(one.geometry.to_numpy()[first], other.geometry.to_numpy()[second])
    pairs = pd.DataFrame({"one": first, "other": second, "shared": shapely.area(shared)})
    return pairs[pairs["shared"] > 0]


def polygons_of(shape: shapely.Geometry | None) -> shapely.MultiPolygon:
    """Return the areas in any geometry, mended if their edges cross."""
    mended = shapely.force_2d(shape)
    if not shapely.is_valid(mended):
        mended = shapely.make_valid(mended, method="structure", keep_collapsed=False)
    parts = shapely.get_parts(shapely.get_parts(mended))
    return shapely.orient_polygons(shapely.MultiPolygon(parts[shapely.area(parts) > 0].tolist()))


def area_m2_of(about: About, shape: shapely.Geometry, source: Source) -> float:
    """Measure a shape on the ellipsoid, as a candidate is measured."""
    in_pixels = source.grid.in_pixels(shape, about.crs)
    return float(in_pixels.area * source.grid.pixel_area_m2(in_pixels.centroid.coords[0]))


def correction_of(
    about: About,
    name: str,
    answer: str,
    shape: shapely.Geometry,
    path: str,
    area_m2: float | None = None,
) -> Correction:
    """Make a correction from a shape in the map's coordinates, which is measured if need be."""
    file = about.by_path[path]
    if area_m2 is None:
        area_m2 = area_m2_of(about, shape, file.source)
    is_placed = bool(file.source.grid.crs)
    place = moved(shape, about.crs, LON_LAT) if is_placed else shape
    units = "degrees" if is_placed else "pixels"
    return Correction(name, answer, path, file.identity, "", units, float(area_m2), place)
