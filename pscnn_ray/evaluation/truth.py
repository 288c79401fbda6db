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

from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.grid import IDENTITY
from pscnn_ray.imagery.paths import find_images, folded
from pscnn_ray.imagery.raster import palette
from pscnn_ray.imagery.source import MAX_UNSTREAMED_PIXELS, Source
from pscnn_ray.imagery.vectors import VECTOR_SUFFIXES, read_features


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
            return _read_mask(self.mask, self.source)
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
    return _polygons(path, sources) if path.lower().endswith(VECTOR_SUFFIXES) else _masks(path, sources)


def _stem(path: str) -> str:
    return folded(os.path.splitext(os.path.basename(path))[0])


def _masks(path: str, sources: Sequence[Source]) -> list[Truth]:
    masks = list(find_images([path]))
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


def _read_mask(path: str, source: Source) -> Array:
    grid = source.grid
    with opened(path) as dataset:
        transform = tuple(dataset.transform)[:6]
        if (dataset.width, dataset.height) != (grid.width, grid.height) or (
            IDENTITY not in (transform, grid.transform)
            and not np.allclose(transform, grid.transform, 0, np.abs(grid.transform[:2]).max() / 2)
        ):
            raise InputError(
                f"{path}: is not on the grid of {source.path} (give it the same size and place)"
            )
        values = dataset.read([1, 2, 3] if dataset.count >= 3 else [1]).max(0)
        unknown = np.isnan(values)
        if dataset.nodata not in (None, 0, 1):  # A no-data of 0 only makes the background transparent.
            unknown |= values == dataset.nodata
        if dataset.colorinterp[0].name == "palette":
            colours = palette(dataset)[:, :3].max(1)
            used = np.unique(values[~unknown])
            # Black is background, wherever the palette has it. Failing that, the first entry is.
            background = used[colours[used] == 0] if (colours[used] == 0).any() else [0]
            values = np.where(np.isin(values, background), 0, values.astype(int) + 1)
        if dataset.driver == "JPEG":
            values = values > 127
    levels = np.unique(values[~unknown & (values != 0)])
    if len(levels) > 1:
        shown = ", ".join(map(str, levels[:4]))
        raise InputError(f"{path}: holds the values {shown} (use 0 for background and one for panels)")
    return np.where(unknown, IGNORED, values != 0).astype(np.uint8)


def _polygons(path: str, sources: Sequence[Source]) -> list[Truth]:
    geometries, _, crs = read_features(path)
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
        outline = shapely.box(0, 0, grid.width, grid.height)
        near = polygons[tree.query(grid.place(outline.segmentize(outline.length / 64), crs))]
        in_pixels = shapely.transform(near, partial(grid.to_pixels, crs=crs))
        truths.append(Truth(source, polygons=tuple(in_pixels)))
    if len(polygons) and not any(truth.polygons for truth in truths):
        raise InputError(f"{path}: no polygon lies on the images (check its coordinate system)")
    return truths
