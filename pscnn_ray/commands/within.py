"""`--within` gives a boundary, inside which files are mapped and services are read."""

import numpy as np
import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.boundary import Boundary
from pscnn_ray.imagery.grid import LON_LAT, metric_crs, moved
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.runtime.console import Console
from pscnn_ray.services.address import Address
from pscnn_ray.store.lock import locked
from pscnn_ray.store.output import recorded
from pscnn_ray.vectors.layer import Features

# An edge that is longer than this share of the boundary would bend in another projection.
STRAIGHT_SHARE = 1e-3
# So many polygons, with a median area under this, are buildings and no districts.
FEWEST_BUILDINGS, BUILDING_M2 = 10, 1000
# A tall roof leans away from its footprint in a photograph, and footprints are surveyed apart from it.
OFF_BY_M = 4


def boundary_of(console: Console, layer: Features) -> shapely.Geometry:
    """Return all of a layer's polygons as one geometry, in degrees. Buildings are widened."""
    polygons, crs = layer.geometries, layer.crs
    in_degrees = moved(polygons, crs, LON_LAT)
    bounds = shapely.total_bounds(in_degrees)
    if len(polygons) >= FEWEST_BUILDINGS and np.isfinite(bounds).all():
        metric = metric_crs(*np.reshape(bounds, (2, 2)).mean(0))
        on_ground = moved(in_degrees, LON_LAT, metric)
        if np.nanmedian(shapely.area(on_ground)) < BUILDING_M2:
            console.say(f"Searching within {OFF_BY_M} m of {counted(len(polygons), 'building')}")
            roofs = moved(shapely.buffer(on_ground, OFF_BY_M, quad_segs=1), metric, LON_LAT)
            # They may overlap. Uniting them would take longer than the search saves.
            return shapely.normalize(shapely.geometrycollections(roofs[~shapely.is_empty(roofs)]))
    whole = shapely.union_all(polygons)
    return shapely.normalize(
        shapely.make_valid(moved(whole.segmentize(STRAIGHT_SHARE * whole.length), crs, LON_LAT))
    )


def survey_within(console: Console, survey: Survey, path: str, crs: str | None) -> Survey:
    """Cut a survey down to the polygons of a vector file."""
    if unplaced := next((source for source in survey.sources if not source.grid.crs), None):
        raise InputError(
            f"{unplaced.path}: has no georeference, which --within needs (leave one of them out)"
        )
    from pscnn_ray.vectors.features import off_the_imagery, read_polygons  # It loads a second GDAL.

    layer = read_polygons(path, crs, survey.sources[0].grid.crs)
    inside = survey.within(Boundary(boundary_of(console, layer)))
    if not inside.readable:
        raise off_the_imagery(path, layer)
    return inside


def fetched(
    console: Console, address: Address, within: str | None, reading: ImageOptions, out: str, again: bool
) -> str | None:
    """Copy a service's imagery into the map's folder, and return its path. A file gives `None`."""
    # Mapping files needs none of these, and they take a while to load.
    from pscnn_ray.services.client import Client
    from pscnn_ray.services.download import download, finished_copy
    from pscnn_ray.services.service import service_at
    from pscnn_ray.vectors.features import read_polygons

    if within is None or reading.gsd is None:
        if address.kind is None and service_at(address) is None:
            return None
        raise InputError(
            f"{address.name}: needs a boundary and a resolution (give --within, and --gsd 0.2)"
        )
    if recorded(out)[0] == "train":
        raise InputError(f"{out}: holds a training run (choose another --out)")
    boundary = boundary_of(console, read_polygons(within, reading.crs, None))
    digest = files.digest([*address.identity, reading.gsd, reading.crs, boundary.wkb])
    folder = f"{out}/downloads/{digest[:12]}"
    copy = None if again else finished_copy(folder)
    if copy is None:
        service = service_at(address)
        if service is None:
            return None
        client = Client(service.address.name)
        tiling = service.tiling(client, boundary, reading.gsd, reading.crs)
        with locked(out), console.bar(f"Reading {client.name}") as progress:
            copy = download(client, tiling, boundary, folder, progress)
    path, failed = copy
    if failed:
        console.warn(
            f"{address.name} failed to give {counted(failed, 'tile')}, whose ground is not covered "
            "(--overwrite asks for them again)"
        )
    return path
