"""What a raster file's numbers mean. This is settled once a file, so all its windows read alike."""

import json
import os
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pyproj
from rasterio.enums import MaskFlags

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import Dataset, opened
from pscnn_ray.imagery.grid import IDENTITY, Grid
from pscnn_ray.imagery.options import ImageOptions

MAX_UNSTREAMED_PIXELS = 400_000_000
"""PNG and JPEG decode from the top for every window, and an image is scored whole."""
PLAUSIBLE_PIXEL_M = (0.002, 5.0)
SYNTHETIC_TAG = "PSCNN_SYNTHETIC"
_COLOURS = ("red", "green", "blue")


@dataclass(frozen=True)
class Source:
    path: str
    grid: Grid
    pixel_m: tuple[float, float]
    """The ground that a pixel covers, across and down."""
    bands: tuple[int, ...]
    """Red, green and blue, or the one band of a palette."""
    white: float
    """The value that becomes 255."""
    alpha: int | None
    """The band that is true transparency."""
    synthetic: bool = False
    """Drawn by the demo, so its scores say nothing about real imagery."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    @lru_cache(maxsize=1024)
    def from_json(cls, text: str) -> Self:
        fields = json.loads(
            text, object_hook=lambda o: {k: tuple(v) if type(v) is list else v for k, v in o.items()}
        )
        return cls(**fields | {"grid": Grid(**fields["grid"])})


def inspect(path: str, options: ImageOptions, assumed_gsd: float | None = None) -> Source:
    with opened(path) as dataset:
        if dataset.driver in ("PNG", "JPEG") and dataset.width * dataset.height > MAX_UNSTREAMED_PIXELS:
            raise InputError(
                f"{path}: is over the limit of {MAX_UNSTREAMED_PIXELS // 10**6} megapixels for "
                "PNG and JPEG (convert it: gdal_translate -of COG)"
            )
        grid = _grid(path, dataset, options, assumed_gsd)
        across, down = np.linalg.norm(grid.steps(), axis=1).round(6).tolist()
        if not all(PLAUSIBLE_PIXEL_M[0] <= size <= PLAUSIBLE_PIXEL_M[1] for size in (across, down)):
            raise InputError(
                f"{path}: a pixel would be {across:.3g} m by {down:.3g} m, which can't show panels "
                "(check its coordinate system, or --gsd, which is in metres)"
            )
        bands = _bands(path, dataset, options)
        white = options.white or _white(path, dataset, bands)
        synthetic = SYNTHETIC_TAG in dataset.tags()
        return Source(path, grid, (across, down), bands, white, _alpha(dataset, bands), synthetic)


def _grid(path: str, dataset: Dataset, options: ImageOptions, assumed_gsd: float | None) -> Grid:
    transform = tuple(dataset.transform)[:6]
    if transform != IDENTITY:
        if dataset.transform.is_degenerate:
            raise InputError(f"{path}: its pixels have no size (correct its georeference)")
        if crs := _crs(path, dataset, options):
            return Grid(dataset.width, dataset.height, crs, transform)
        if options.gsd is None:
            raise InputError(
                f"{path}: has a position but no coordinate system (name it: --crs EPSG:25832; "
                "or give --gsd for pixel coordinates)"
            )
    elif dataset.gcps[0] and options.gsd is None:
        raise InputError(f"{path}: is placed by control points only (rectify it with gdalwarp)")
    if (gsd := options.gsd or assumed_gsd) is None:
        raise InputError(f"{path}: has no georeference (give metres a pixel, such as --gsd 0.3)")
    return Grid(dataset.width, dataset.height, None, transform, gsd)


def _crs(path: str, dataset: Dataset, options: ImageOptions) -> str | None:
    own = dataset.crs and standard_crs(dataset.crs.to_wkt())
    if own:
        return str(own)
    for side_file in (os.path.splitext(path)[0] + suffix for suffix in (".prj", ".PRJ")):
        if files.exists(side_file) and (named := standard_crs(files.read_text(side_file))):
            return named
    if options.crs and not standard_crs(options.crs):
        raise InputError(f'--crs "{options.crs}" is no coordinate system (write it as EPSG:25832)')
    return options.crs and standard_crs(options.crs)


@lru_cache(maxsize=64)
def standard_crs(text: str) -> str | None:
    """One spelling for each coordinate system, or `None` if it doesn't place things on Earth."""
    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        return None
    if not (crs.is_projected or crs.is_geographic):
        return None
    code = crs.to_epsg(min_confidence=90)
    return f"EPSG:{code}" if code else crs.to_wkt()


def _bands(path: str, dataset: Dataset, options: ImageOptions) -> tuple[int, ...]:
    tags = [colour.name for colour in dataset.colorinterp]
    if tags[:1] == ["palette"]:
        return (1,)
    if options.bands:
        if max(options.bands) > dataset.count:
            raise InputError(f"{path}: has no band {max(options.bands)} (correct --bands)")
        return options.bands
    # Names first: writers tag any three bytes as red, green and blue without being asked.
    for names in ([(name or "").strip().lower() for name in dataset.descriptions], tags):
        if set(_COLOURS) <= set(names):
            return tuple(names.index(colour) + 1 for colour in _COLOURS)
    if dataset.count < 3:
        raise InputError(f"{path}: is not in colour (to use it all the same, give --bands 1,1,1)")
    if dataset.count > 4:
        raise InputError(
            f"{path}: doesn't say which of its {dataset.count} bands are red, green and blue "
            "(give them, such as --bands 3,2,1)"
        )
    return (1, 2, 3)


def _sample(dataset: Dataset, bands: tuple[int, ...]) -> Array:
    """Values of some bands, from windows all over the raster, without no-data."""

    def spans(size: int) -> list[tuple[int, int]]:
        if size <= 2048:
            return [(0, size)]
        return [(start, start + 128) for start in np.linspace(0, size - 128, 12, dtype=int).tolist()]

    def values(**where: Any) -> Array:
        read: Array = dataset.read(list(bands), **where)
        keep = np.isfinite(read) & (read != dataset.nodata)
        if MaskFlags.alpha not in dataset.mask_flag_enums[0] and dataset.nodata is None:
            keep &= dataset.read_masks(1, **where) > 0
        return np.extract(keep & (read != 0), read)

    windows = [(rows, columns) for rows in spans(dataset.height) for columns in spans(dataset.width)]
    sample = np.concatenate([values(window=window) for window in windows])
    if sample.size or len(windows) == 1:
        return sample
    return values(out_shape=(len(bands), 2048, 2048))  # A narrow strip of imagery in a wide collar.


def _white(path: str, dataset: Dataset, bands: tuple[int, ...]) -> float:
    kind = dataset.dtypes[bands[0] - 1]
    if len(bands) == 1 or kind == "uint8":
        return 255.0
    if kind.startswith("complex"):
        raise InputError(f"{path}: holds complex numbers (give a colour image)")
    bits = int(dataset.tags(bands[0], "IMAGE_STRUCTURE").get("NBITS", 16))
    if bits < 16:
        return 2.0**bits - 1
    sample = _sample(dataset, bands)
    # Not the maximum, which one hot pixel would set.
    brightest = np.quantile(sample, 0.999, method="lower") if sample.size else 0
    if kind.startswith("float") and brightest <= 2:
        return 1.0
    for bits in (8, 10, 11, 12, 14, 16):
        if brightest < 2**bits:
            return 2.0**bits - 1
    raise InputError(f"{path}: its values reach {brightest:.3g} (give the value of white: --white)")


def _alpha(dataset: Dataset, bands: tuple[int, ...]) -> int | None:
    """Infrared is often tagged as alpha. True alpha is nearly all opaque where it is not clear."""
    for band, colour in enumerate(dataset.colorinterp, 1):
        if colour.name == "alpha" and band not in bands:
            sample = _sample(dataset, (band,))
            if not sample.size or (sample == sample.max()).mean() > 0.5:
                return band
    return None
