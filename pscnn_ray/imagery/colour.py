"""This file finds which bands are red, green, blue and transparency, and whether they look like it."""

from typing import NamedTuple

import numpy as np

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import Dataset
from pscnn_ray.imagery.sample import sample
from pscnn_ray.imagery.windows import Covered

_COLOURS = ("red", "green", "blue")
IS_GREY = "its red, green and blue are the same, as in a greyscale image"
# Suburbs, fields and towns are under a tenth crimson. With infrared as red, most are over a quarter.
CRIMSON_SHARE = 0.2


def bands_of(path: str, dataset: Dataset, given: tuple[int, int, int] | None) -> tuple[int, ...]:
    """Return the numbers of the red, green and blue bands, or of a palette's one band."""
    tags = [colour.name for colour in dataset.colorinterp]
    if not tags:
        raise InputError(f"{path}: holds several rasters (export each: gdal_translate -sds -of COG)")
    if tags[0] == "palette":
        return (1,)
    if given:
        if max(given) > dataset.count:
            raise InputError(f"{path}: has no band {max(given)} (correct --bands)")
        return given
    # Names first: writers tag any three bytes as red, green and blue without being asked.
    for names in ([(name or "").strip().lower() for name in dataset.descriptions], tags):
        if set(_COLOURS) <= set(names):
            return tuple(names.index(colour) + 1 for colour in _COLOURS)
    if dataset.count < 3:
        raise InputError(f"{path}: is not in colour (to use it all the same, give --bands 1,1,1)")
    if dataset.count > 3:
        raise InputError(
            f"{path}: doesn't say which of its {dataset.count} bands are red, green and blue "
            "(give them, such as --bands 1,2,3 or --bands 3,2,1)"
        )
    return (1, 2, 3)


def alpha_of(dataset: Dataset, bands: tuple[int, ...], covered: Covered) -> int | None:
    """Return the band of true transparency, if any. Infrared is often tagged as alpha too.

    True alpha is nearly all opaque where it is not clear.
    """
    for band, colour in enumerate(dataset.colorinterp, 1):
        if colour.name == "alpha" and band not in bands:
            values = sample(dataset, (band,), covered, patches=12)
            if not values.any() or (values[values > 0] == values.max()).mean() > 0.5:
                return band
    return None


class Hues(NamedTuple):
    """The shares of a scene that are crimson and green. Plants are crimson where infrared is red."""

    crimson: float
    green: float

    @classmethod
    def of(cls, values: Array) -> "Hues":
        """Measure values shaped (3, N)."""
        (red, green, blue), grey = values, values.mean(0) + 0.1 * values.mean()
        # Tiled roofs and red soil lean to orange.
        crimson = (red - np.maximum(green, blue) > 0.15 * grey) & (green - blue < 0.03 * grey)
        return cls(float(crimson.mean()), float(np.mean(green - np.maximum(red, blue) > 0.03 * grey)))

    @property
    def are_natural(self) -> bool:
        return self.crimson <= max(CRIMSON_SHARE, self.green)
