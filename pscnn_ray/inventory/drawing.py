"""A drawn outline becomes corrections, which also delete the outlines that it takes the place of."""

import uuid

import numpy as np
import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import DELETED, DRAWN, NO, YES, Correction
from pscnn_ray.inventory.outlines import (
    EARTH,
    correction_of,
    outlines_of,
    overlaps,
    polygons_of,
)
from pscnn_ray.inventory.rule import SAME_SHARE
from pscnn_ray.inventory.surveyed import Surveyed


def shape_of(polygon: shapely.Geometry) -> shapely.MultiPolygon:
    """Mend what a user gave as an outline, or refuse it."""
    if not isinstance(polygon, shapely.Geometry) or not np.isfinite(polygon.bounds).all():
        raise InputError(f"{str(polygon)[:40]}: is no outline (give a Shapely polygon)")
    shape = polygons_of(polygon)
    if shape.is_empty:
        raise InputError(f"{polygon.wkt[:40]}: has no area (give a Shapely polygon)")
    return shape


def drawing(
    inventory: Inventory, surveyed: Surveyed, shape: shapely.Geometry, world: str, replaced: str = ""
) -> list[Correction]:
    """Return a drawing's corrections, of which the drawn outline is the last.

    All have one new id, so that they are taken back together. `shape` is in the map's coordinates. An
    outline is replaced if it has the id `replaced`, or if the two share `SAME_SHARE` of the smaller. A
    neighbour that is only touched loses that ground alone.
    """
    about = inventory.about
    path = surveyed.source_under(shape, world) if np.isfinite(shape.bounds).all() else None
    if path is None:
        raise InputError(
            "the outline lies outside the ground that was mapped (give it in the coordinates of "
            "candidates.parquet)"
        )
    name, corrections = f"drawn-{uuid.uuid4().hex[:16]}", []
    drawn = outlines_of(about, {"id": [name], "source": [path]}, [shape])
    candidates, arrays = inventory.corrected
    # Candidates that are not kept are replaced too, or a lower cut would bring back their rims.
    for outlines in (candidates[~candidates["given"].isin([YES, NO])], arrays):
        pairs = overlaps(outlines, drawn)
        smaller = np.minimum(shapely.area(outlines.geometry.to_numpy()[pairs["one"]]), shape.area)
        is_replaced = (outlines["id"] == replaced).to_numpy(copy=True)
        is_replaced[pairs["one"][pairs["shared"] >= SAME_SHARE * smaller]] = True
        for row in outlines[is_replaced].itertuples():
            corrections.append(
                correction_of(about, name, DELETED, row.geometry, row.source, row.area_m2)
            )
    return [*corrections, correction_of(about, name, DRAWN, shape, path)]


def world_of(inventory: Inventory, source: str | None) -> str:
    """Return the world in which a drawing on this source lies. `None` will do if there is no doubt."""
    about = inventory.about
    if source is None and (about.crs or len(about.files) == 1):
        return EARTH if about.crs else about.sources[0].path
    if source not in about.by_path:
        raise InputError(
            f"{source or inventory.stored.out}: doesn't name one image of the map (give as `source` the "
            "one that the outline is on, as candidates.parquet has it)"
        )
    return source if source in about.unplaced else EARTH
