"""The one reader of imagery: a window of any raster, as 8-bit red, green and blue."""

import cv2
import numpy as np
from rasterio.enums import MaskFlags

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.gdal import Dataset
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import Window


def read(dataset: Dataset, source: Source, window: Window) -> tuple[Array, Array]:
    """Pixels shaped (H, W, 3), black where there is no data, and where that is."""
    span = (window.row, window.row + window.height), (window.column, window.column + window.width)
    values = dataset.read(list(source.bands), window=span)
    missing = np.zeros(values.shape[1:], bool)
    if dataset.nodata is not None:
        missing |= (values == dataset.nodata).all(0)
    if values.dtype.kind == "f":
        missing |= ~np.isfinite(values).all(0)
    if source.alpha:
        missing |= dataset.read(source.alpha, window=span) == 0
    if dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]:
        missing |= dataset.read_masks(1, window=span) == 0

    if len(source.bands) == 1:
        colours = palette(dataset)[values[0]]
        pixels = np.ascontiguousarray(colours[..., :3])
        missing |= colours[..., 3] == 0
    else:
        if values.dtype != np.uint8 or source.white != 255:
            scaled = np.where(missing, 0, values).astype(np.float32) * (255 / source.white)
            values = scaled.round().clip(0, 255).astype(np.uint8)
        pixels = cv2.merge(list(values))
    if missing.any():
        pixels[missing] = 0
    return pixels, missing


def palette(dataset: Dataset) -> Array:
    """Red, green, blue and alpha for each value."""
    table = np.zeros((np.iinfo(dataset.dtypes[0]).max + 1, 4), np.uint8)
    for value, colour in dataset.colormap(1).items():
        table[value] = colour
    return table
