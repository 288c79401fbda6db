"""A raster's brightness and colour are judged by a few pixels from all over it."""

from itertools import product
from typing import Any

import numpy as np
from rasterio.windows import Window, union

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.gdal import Dataset
from pscnn_ray.imagery.raster import read_values
from pscnn_ray.imagery.windows import Covered

PATCH = 128


def sample(dataset: Dataset, bands: tuple[int, ...], covered: Covered, patches: int) -> Array:
    """Return values with data, shaped (bands, N), from up to `patches` by `patches` windows."""

    def values(**where: Any) -> Array:
        read, missing = read_values(dataset, bands, **where)
        if missing.size > PATCH**2 // 8:  # Neighbours tell little more.
            read, missing = read[:, ::3, ::3].copy(), missing[::3, ::3]
        if len(bands) == 3:
            # An untagged collar is grey and flat, whatever its value. Real ground is seldom both.
            flat = (read == read[:1]).all(0) & (read[0] == np.roll(read[0], 1, 0))
            missing |= flat & (read[0] == np.roll(read[0], 1, 1))
        return np.asarray(read[:, ~missing])

    places = [Window(0, 0, dataset.width, dataset.height)] if covered is None else covered
    chosen = places[:: max(1, -(-len(places) // patches**2))]
    each = max(1, round(patches / max(1, len(chosen)) ** 0.5))
    windows = [
        Window.from_slices(rows, columns)
        for place in chosen
        for rows, columns in product(*(_spans(start, stop, each) for start, stop in place.toranges()))
    ]
    found = np.concatenate(
        [np.empty((len(bands), 0)), *(values(window=window) for window in windows)], 1
    )
    if found.size or len(windows) <= 1:
        return found
    # A narrow strip of imagery in a wide collar.
    return values(window=union(*places), out_shape=(len(bands), 1024, 1024))


def _spans(start: int, stop: int, count: int) -> list[tuple[int, int]]:
    if stop - start <= count * PATCH:
        return [(start, stop)]
    firsts = start + (np.arange(count) + 0.5) * (stop - start) / count - PATCH / 2
    return [(first, first + PATCH) for first in firsts.astype(int).tolist()]
