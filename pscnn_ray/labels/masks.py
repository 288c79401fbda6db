"""Masks of panels are read as image editors and GIS programs save them."""

from collections.abc import Sequence

import numpy as np
from rasterio.transform import Affine

from pscnn_ray.arrays import BACKGROUND, IGNORED, PANEL, Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import Dataset, opened
from pscnn_ray.imagery.grid import IDENTITY, Grid, reproject, standard_crs
from pscnn_ray.imagery.raster import palette
from pscnn_ray.imagery.source import MAX_UNSTREAMED_PIXELS, Source

MOSTLY = 0.85


def read_mask(path: str, source: Source) -> tuple[Array, float | None, float | None]:
    """Return a mask's labels (H, W), and the values that stood for panels and no data, if any."""
    if source.grid.width * source.grid.height > MAX_UNSTREAMED_PIXELS:
        raise InputError(
            f"{path}: is over the limit of {MAX_UNSTREAMED_PIXELS // 10**6} megapixels "
            "for a mask (cut it up with its image: gdal_retile.py)"
        )
    with opened(path) as dataset:
        if not _is_on_grid(dataset, source.grid):
            raise InputError(
                f"{path}: is not on the grid of {source.path} (give it the same size, place and "
                "coordinate system)"
            )
        values = dataset.read([1, 2, 3] if dataset.count >= 3 else [1]).max(0)
        unknown, nodata = np.isnan(values), None
        # A no-data of 0 only makes the background transparent.
        if dataset.nodata not in (None, 0, 1) and (values == dataset.nodata).any():
            unknown, nodata = unknown | (values == dataset.nodata), dataset.nodata
        if dataset.colorinterp[0].name == "palette":
            background = _background(path, palette(dataset), values[~unknown])
            values = np.where(values == background, 0, np.where(values, values, -1.0))
        if dataset.driver == "JPEG":
            values = values > 127
    levels = np.unique(values[~unknown & (values != 0)]).tolist()
    if len(levels) > 1:
        shown = ", ".join(map(str, levels[:4]))
        raise InputError(f"{path}: holds the values {shown} (use 0 for background and one for panels)")
    return np.where(unknown, IGNORED, values != 0).astype(np.uint8), next(iter(levels), None), nodata


def _is_on_grid(dataset: Dataset, grid: Grid) -> bool:
    """Say whether a mask lies on its image. One with no georeference is taken at its word."""
    own = Grid(
        dataset.width,
        dataset.height,
        dataset.crs and standard_crs(dataset.crs.to_wkt()),
        tuple(dataset.transform)[:6],
    )
    if own.window != grid.window or IDENTITY in (own.transform, grid.transform):
        return bool(own.window == grid.window)
    corners = np.array([(x, y) for x in (0, grid.width) for y in (0, grid.height)])
    placed = reproject(
        np.array([dataset.transform @ corner for corner in corners.tolist()]), own.crs or None, grid.crs
    )
    return bool(
        np.allclose([~Affine(*grid.transform) @ point for point in placed.tolist()], corners, 0, 0.5)
    )


def _background(path: str, colours: Array, values: Array) -> int:
    """Find a palette's background. The first entry, black, white and clear can each be meant."""
    counts = np.bincount(values, minlength=1)
    plain = [
        n
        for n in np.flatnonzero(counts).tolist()
        if n == 0 or not colours[n, 3] or set(colours[n, :3]) in ({0}, {255})
    ]
    if not plain or (counts[0] and not colours[0, :3].any()):
        return 0
    likeliest = max(plain, key=lambda n: counts[n])
    if len(plain) > 1 and counts[likeliest] < MOSTLY * len(values):
        raise InputError(f"{path}: doesn't show which colour is the background (make that 0 and black)")
    return int(likeliest)


def require_sound(masks: Sequence[tuple[str, Source]]) -> None:
    """Refuse masks whose values may mean something else, which shows only in all together."""
    pixels, panels = np.zeros(2, int), set()
    nodata: dict[float, str] = {}
    for path, source in masks:
        mask, panel, unknown = read_mask(path, source)
        pixels += np.count_nonzero(mask == BACKGROUND), np.count_nonzero(mask == PANEL)
        panels.add(panel)
        nodata |= {} if unknown is None or unknown in nodata else {unknown: path}
    for value, path in nodata.items():
        if value in panels or not pixels.all():
            raise InputError(
                f"{path}: its no-data value, {value:g}, may stand for panels or for the background "
                "(remove the tag: gdal_edit.py -unsetnodata)"
            )
    if pixels[PANEL] > MOSTLY * pixels.sum():
        raise InputError(
            f"{masks[0][0]}: the masks are {pixels[PANEL] / pixels.sum():.0%} panels, as if the "
            "background were white (use 0 for background)"
        )
