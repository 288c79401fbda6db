"""`--within`: its boundary, and the imagery that services have inside it."""

import numpy as np
import shapely

from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.download import download
from pscnn_ray.imagery.grid import LON_LAT, metric_crs, moved
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.services import Service, quietly
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.lock import locked
from pscnn_ray.store.output import recorded

STRAIGHT_SHARE = 1e-3
"""Of the boundary's length. A longer edge would bend in another projection."""
# So many polygons, with a median area under this, are buildings and no districts.
FEWEST_BUILDINGS, BUILDING_M2 = 10, 1000
# A tall roof leans away from its footprint in a photograph, and footprints are surveyed apart from it.
OFF_BY_M = 4


def read_boundary(console: Console, path: str, *systems: str | None) -> shapely.Geometry:
    """All of a file's polygons as one, in degrees. Buildings are widened."""
    from pscnn_ray.imagery.vectors import read_polygons  # It loads a second GDAL.

    polygons, _, crs = read_polygons(path, *systems)
    in_degrees = moved(polygons, crs, LON_LAT)
    if (
        len(polygons) >= FEWEST_BUILDINGS
        and np.isfinite(bounds := shapely.total_bounds(in_degrees)).all()
    ):
        metric = metric_crs(*np.reshape(bounds, (2, 2)).mean(0))
        on_ground = moved(in_degrees, LON_LAT, metric)
        if np.nanmedian(shapely.area(on_ground)) < BUILDING_M2:
            console.say(f"Searching within {OFF_BY_M} m of {counted(len(polygons), 'building')}")
            roofs = shapely.disjoint_subset_union_all(shapely.buffer(on_ground, OFF_BY_M, quad_segs=1))
            return shapely.normalize(shapely.make_valid(moved(roofs, metric, LON_LAT)))
    whole = shapely.union_all(polygons)
    return shapely.normalize(
        shapely.make_valid(moved(whole.segmentize(STRAIGHT_SHARE * whole.length), crs, LON_LAT))
    )


def survey_within(console: Console, survey: Survey, path: str, crs: str | None) -> Survey:
    if unplaced := next((source for source in survey.sources if not source.grid.crs), None):
        raise InputError(
            f"{unplaced.path}: has no georeference, which --within needs (leave one of them out)"
        )
    inside = survey.within(read_boundary(console, path, crs, survey.sources[0].grid.crs))
    if not inside.readable:
        raise InputError(f"{path}: lies on none of the imagery (check its coordinate system)")
    return inside


def fetched(
    console: Console, address: str, within: str | None, reading: ImageOptions, out: str, again: bool
) -> str:
    """The path of a service's imagery, once it is in the map's folder."""
    if within is None:
        raise InputError("a WMS, WMTS or XYZ service needs a boundary (give --within, and --gsd)")
    if recorded(out)[0] == "train":
        raise InputError(f"{out}: holds a training run (choose another --out)")
    boundary = read_boundary(console, within, reading.crs, None)
    with quietly():
        service = Service.of(address, boundary, reading.gsd, reading.crs)
        with locked(out), console.bar(f"Reading {service.name}") as progress:
            path, failed = download(service, boundary, out, again, progress)
    if failed:
        console.warn(
            f"{service.name} failed to give {counted(failed, 'tile')}, whose ground is not covered "
            "(--overwrite asks for them again)"
        )
    return path
