"""True panels for scoring, from masks or polygons. Training never imports this."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from pscnn_ray.arrays import BACKGROUND, IGNORED, PANEL, Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import Dataset, opened
from pscnn_ray.imagery.grid import IDENTITY, Grid, reproject, standard_crs
from pscnn_ray.imagery.paths import find_images, folded, is_image
from pscnn_ray.imagery.raster import palette
from pscnn_ray.imagery.source import MAX_UNSTREAMED_PIXELS, Source
from pscnn_ray.imagery.vectors import is_vector, read_features

MOSTLY = 0.85


@dataclass(frozen=True)
class Truth:
    """One image's truth: a mask's path, or polygons in the image's pixel positions."""

    source: Source
    mask: str | None = None
    polygons: tuple[shapely.Geometry, ...] = ()

    def read(self) -> Array:
        """0 background, 1 panel, 255 unknown."""
        shape = self.source.grid.height, self.source.grid.width
        if self.mask:
            return _read_mask(self.mask, self.source)[0]
        if not self.polygons:
            return np.zeros(shape, np.uint8)
        drawn: Array = rasterize(self.polygons, shape, dtype="uint8")
        return drawn


def match_truth(path: str, sources: Sequence[Source]) -> list[Truth]:
    for source in sources:
        if source.grid.width * source.grid.height > MAX_UNSTREAMED_PIXELS:
            raise InputError(
                f"{source.path}: is over the limit of {MAX_UNSTREAMED_PIXELS // 10**6} megapixels "
                "for scoring (cut it up: gdal_retile.py)"
            )
    if is_vector(path):
        return _polygons(path, sources)
    _require_sound(truths := _masks(path, sources))
    return truths


def _stem(path: str) -> str:
    return folded(os.path.splitext(os.path.basename(path))[0])


def _masks(path: str, sources: Sequence[Source]) -> list[Truth]:
    masks = [mask for mask in find_images([path]) if is_image(mask) or mask == path]
    if len(masks) == len(sources) == 1:
        return [Truth(sources[0], masks[0])]
    by_stem = defaultdict(list)
    for mask in masks:
        for stem in {_stem(mask), re.sub(r"[-_.](mask|label|truth|gt)$", "", _stem(mask))}:
            by_stem[stem].append(mask)

    truths = []
    for source in sources:
        matches = [mask for mask in by_stem[_stem(source.path)] if mask != source.path]
        # Among namesakes, the one whose folders are named most like the image's.
        folders = set(source.path.split("/")[:-1])
        likeness = [len(folders & set(mask.split("/")[:-1])) for mask in matches]
        if not matches or likeness.count(max(likeness)) > 1:
            problem = "several masks" if matches else "no mask"
            raise InputError(f"{source.path}: has {problem} of its name in {path} (give each image one)")
        truths.append(Truth(source, matches[likeness.index(max(likeness))]))
    return truths


def _read_mask(path: str, source: Source) -> tuple[Array, float | None, float | None]:
    """The truth, the value that stood for panels, and the one that stood for no data, if any did."""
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
    """One with no georeference is taken at its word."""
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
    """A palette's first entry, black, white and clear can each be meant. Panels are the rarer."""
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


def _require_sound(truths: Sequence[Truth]) -> None:
    """One mask may have no panels, or little else. What the values mean shows in all together."""
    pixels, panels = np.zeros(2, int), set()
    nodata: dict[float, str] = {}
    for truth in truths:
        assert truth.mask
        mask, panel, unknown = _read_mask(truth.mask, truth.source)
        pixels += np.count_nonzero(mask == BACKGROUND), np.count_nonzero(mask == PANEL)
        panels.add(panel)
        nodata |= {} if unknown is None or unknown in nodata else {unknown: truth.mask}
    for value, path in nodata.items():
        if value in panels or not pixels.all():
            raise InputError(
                f"{path}: its no-data value, {value:g}, may stand for panels or for the background "
                "(remove the tag: gdal_edit.py -unsetnodata)"
            )
    if pixels[PANEL] > MOSTLY * pixels.sum():
        raise InputError(
            f"{truths[0].mask}: the truth is {pixels[PANEL] / pixels.sum():.0%} panels, as if the "
            "background were white (use 0 for background)"
        )


def _polygons(path: str, sources: Sequence[Source]) -> list[Truth]:
    geometries, _, crs = read_features(path, "Polygon")
    polygons = geometries[~shapely.is_missing(geometries) & ~shapely.is_empty(geometries)]
    if (shapely.get_dimensions(polygons) != 2).any():
        raise InputError(f"{path}: holds points or lines (the truth is polygons, or masks)")
    tree = shapely.STRtree(polygons)
    truths = []
    for source in sources:
        grid = source.grid
        if grid.crs is None and len(sources) > 1:
            raise InputError(f"{source.path}: has no georeference to place {path} on (give masks)")
        if grid.crs and crs is None:
            raise InputError(f"{path}: has no coordinate system (export it with one)")
        near = polygons[tree.query(grid.footprint(crs=crs))]
        in_pixels = shapely.transform(near, partial(grid.to_pixels, crs=crs))
        truths.append(Truth(source, polygons=tuple(in_pixels)))
    if len(polygons) and not any(truth.polygons for truth in truths):
        raise InputError(f"{path}: no polygon lies on the images (check its coordinate system)")
    return truths
