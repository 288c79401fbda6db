"""The true panels for scoring come from masks or polygons. Training never imports this."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from rasterio.features import rasterize

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.paths import find_images, folded, is_image
from pscnn_ray.imagery.source import MAX_UNSTREAMED_PIXELS, Source
from pscnn_ray.labels.masks import read_mask, require_sound
from pscnn_ray.vectors.features import is_vector, read_features


@dataclass(frozen=True)
class Truth:
    """One image's truth: a mask's path, or polygons in the image's pixel positions."""

    source: Source
    mask: str | None = None
    polygons: tuple[shapely.Geometry, ...] = ()

    def read(self) -> Array:
        """Return labels shaped (H, W), in which 0 is background, 1 panel and 255 unknown."""
        shape = self.source.grid.height, self.source.grid.width
        if self.mask:
            return read_mask(self.mask, self.source)[0]
        if not self.polygons:
            return np.zeros(shape, np.uint8)
        drawn: Array = rasterize(self.polygons, shape, dtype="uint8")
        return drawn


def match_truth(path: str, sources: Sequence[Source]) -> list[Truth]:
    """Find each image's truth in a folder of masks or in a vector file."""
    for source in sources:
        if source.grid.width * source.grid.height > MAX_UNSTREAMED_PIXELS:
            raise InputError(
                f"{source.path}: is over the limit of {MAX_UNSTREAMED_PIXELS // 10**6} megapixels "
                "for scoring (cut it up: gdal_retile.py)"
            )
    if is_vector(path):
        return _polygons(path, sources)
    truths = _masks(path, sources)
    require_sound([(truth.mask, truth.source) for truth in truths if truth.mask])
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


def _polygons(path: str, sources: Sequence[Source]) -> list[Truth]:
    layer = read_features(path, "Polygon")
    geometries, crs = layer.geometries, layer.crs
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
