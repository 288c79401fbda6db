"""All imagery is read here, as windows of 8-bit red, green and blue."""

from typing import Any

import cv2
import numpy as np
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.blank import blank_ground
from pscnn_ray.imagery.contents import gaps
from pscnn_ray.imagery.gdal import Dataset, opened
from pscnn_ray.imagery.source import Source


def read_window(source: Source, window: Window) -> tuple[Array, Array]:
    """Open a source, and `read` one window of it."""
    with opened(source.path) as dataset:
        return read(dataset, source, window)


def read(dataset: Dataset, source: Source, window: Window) -> tuple[Array, Array]:
    """Return pixels shaped (H, W, 3), which are black where there is no data, and a mask of that."""
    pixels, missing = read_as_shown(dataset, source, window)
    missing |= blank_ground(pixels, max(source.pixel_m))
    if missing.any():
        pixels = cv2.copyTo(pixels, (~missing).view(np.uint8))  # Many times as fast as indexing.
    return pixels, missing


def read_as_shown(
    dataset: Dataset, source: Source, window: Window, shrink: int = 1
) -> tuple[Array, Array]:
    """Do as `read` does, but keep collars, which a small window can't tell from a white roof.

    With a `shrink` of 2, the result has half as many pixels on each side.
    """
    where: dict[str, Any] = {"window": window}
    if shrink > 1:
        where["out_shape"] = -(-window.height // shrink), -(-window.width // shrink)
    values, missing = read_values(dataset, source.bands, **where)
    if source.alpha:
        missing |= dataset.read(source.alpha, **where) == 0
    if dataset.driver == "VRT" and not values.all():  # A gap reads as 0.
        missing |= gaps(dataset, window) if shrink == 1 else ~values.any(0)

    if len(source.bands) == 1:
        colours = palette(dataset)[values[0]]
        pixels = np.ascontiguousarray(colours[..., :3])
        missing |= colours[..., 3] == 0
    else:
        if values.dtype != np.uint8 or source.white != 255:
            scaled = np.where(missing, 0, values).astype(np.float32) * (255 / source.white)
            values = scaled.round().clip(0, 255).astype(np.uint8)
        pixels = cv2.merge(list(values))
    return pixels, missing


def read_values(dataset: Dataset, bands: tuple[int, ...], **where: Any) -> tuple[Array, Array]:
    """Return bands as they are stored, shaped (bands, H, W), and where the file has no data."""
    values = dataset.read(list(bands), **where)
    missing = np.zeros(values.shape[1:], bool)
    if None not in (nodata := [dataset.nodatavals[band - 1] for band in bands]):
        missing |= np.logical_and.reduce(
            [band == value for band, value in zip(values, nodata, strict=True)]
        )
    if values.dtype.kind == "f":
        missing |= ~np.isfinite(values).all(0)
    flags = dataset.mask_flag_enums[0]
    if MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:  # A mask, or NODATA_VALUES.
        missing |= dataset.read_masks(1, **where) == 0
    return values, missing


def palette(dataset: Dataset) -> Array:
    """Return red, green, blue and alpha for each value of a palette."""
    table = np.zeros((np.iinfo(dataset.dtypes[0]).max + 1, 4), np.uint8)
    for value, colour in dataset.colormap(1).items():
        table[value] = colour
    return table
