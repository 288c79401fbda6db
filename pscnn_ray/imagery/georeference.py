"""Where a raster lies follows from the file, and from the user's flags."""

import os
from functools import lru_cache

import numpy as np
import pyproj

from pscnn_ray import files, web
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import Dataset
from pscnn_ray.imagery.grid import IDENTITY, LON_LAT, Grid, metres_between, standard_crs
from pscnn_ray.imagery.options import ImageOptions

PLAUSIBLE_PIXEL_M = (0.002, 5.0)
# A system is used beyond its area by up to that area's size, within this range. Norway is mapped in one
# UTM zone.
STRAY_M = (200e3, 1000e3)


def grid_of(path: str, dataset: Dataset, options: ImageOptions, assumed_gsd: float | None) -> Grid:
    """Return a raster's grid. With no georeference and no `--gsd`, it has the `assumed_gsd`."""
    size, transform = (dataset.width, dataset.height), tuple(dataset.transform)[:6]
    if transform != IDENTITY:
        if dataset.transform.is_degenerate:
            raise InputError(f"{path}: its pixels have no size (correct its georeference)")
        # The file's own system first. The user's replaces it only where it can't be right.
        if systems := [crs for crs in (_own_crs(path, dataset), options.crs) if crs]:
            for grid in (Grid(*size, crs, transform) for crs in systems):
                if in_area_of_use(grid):
                    return grid
            raise InputError(
                f"{path}: its position lies far outside the area of {_name(systems[-1])}, as when "
                "feet are tagged as metres (name the right coordinate system: --crs EPSG:N)"
            )
        if options.gsd is None:
            raise InputError(
                f"{path}: has a position but no coordinate system (name it: --crs EPSG:25832; "
                "or give --gsd for pixel coordinates)"
            )
    elif (dataset.gcps[0] or dataset.rpcs) and options.gsd is None:
        raise InputError(f"{path}: is placed by control points or RPCs only (rectify it with gdalwarp)")
    if (gsd := options.gsd or assumed_gsd) is None:
        raise InputError(f"{path}: has no georeference (give metres a pixel, such as --gsd 0.3)")
    return Grid(*size, None, transform, gsd)


def own_grid(dataset: Dataset) -> Grid:
    """Return the grid of a raster whose georeference is beyond doubt."""
    return Grid(
        dataset.width, dataset.height, standard_crs(dataset.crs.to_wkt()), tuple(dataset.transform)[:6]
    )


def pixel_size(path: str, grid: Grid) -> tuple[float, float]:
    """Return a pixel's metres across and down, or refuse a size that can't be right."""
    across, down = np.linalg.norm(grid.steps(), axis=1).round(6).tolist()
    if not all(PLAUSIBLE_PIXEL_M[0] <= size <= PLAUSIBLE_PIXEL_M[1] for size in (across, down)):
        raise InputError(
            f"{path}: a pixel would be {across:.3g} m by {down:.3g} m, which can't show panels "
            "(check its coordinate system, or --gsd, which is in metres)"
        )
    return across, down


def notes_on_flags(path: str, dataset: Dataset, grid: Grid, options: ImageOptions) -> list[str]:
    """Say what a user who gave `--crs` or `--gsd` would not expect."""
    notes = []
    if options.crs and grid.crs is None:
        notes.append("has no position, so --crs is not used")
    elif options.crs and grid.crs and grid.crs != options.crs:
        notes.append(f"names its own system, {_name(grid.crs)}, so --crs is not used")
    elif options.crs and (own := _own_crs(path, dataset)) and own != options.crs:
        notes.append(
            f"lies far outside the area of its own system, {_name(own)}, so --crs replaces that"
        )
    if options.gsd and grid.crs and not np.allclose(pixel_size(path, grid), options.gsd, rtol=0.01):
        notes.append(
            f"is georeferenced at {max(pixel_size(path, grid)):.2g} m a pixel, so --gsd is not used"
        )
    return notes


def _own_crs(path: str, dataset: Dataset) -> str | None:
    if own := dataset.crs and standard_crs(dataset.crs.to_wkt()):
        return str(own)
    for side_file in (os.path.splitext(path)[0] + suffix for suffix in (".prj", ".PRJ")):
        if web.is_web(path):
            side_file = web.name_of(web.beside(path, side_file))
        if files.exists(side_file) and (named := standard_crs(files.read_text(side_file))):
            return named
    return None


def _name(crs: str) -> str:
    return crs if crs.startswith("EPSG:") else pyproj.CRS(crs).name


@lru_cache(maxsize=64)
def _area_of_use(crs: str) -> tuple[float, float, float, float] | None:
    system = pyproj.CRS(crs)
    area = (system.sub_crs_list or [system])[0].area_of_use  # A height system may come with it.
    return area.bounds if area else None


def in_area_of_use(grid: Grid) -> bool:
    """Say whether a grid's middle lies in or near the area that its system is made for."""
    ((lon, lat),) = grid.to_crs(np.array([[grid.width, grid.height]]) / 2, LON_LAT)
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        return False
    if not (bounds := grid.crs and _area_of_use(grid.crs)):
        return True
    west, south, east, north = bounds
    east += 360 * (east < west)
    lon += 360 * round(((west + east) / 2 - lon) / 360)
    nearest = np.clip((lon, lat), (west, south), (east, north))
    allowed = np.clip(metres_between((west, south), (east, north)), *STRAY_M)
    return bool(metres_between((lon, lat), nearest) <= allowed)
