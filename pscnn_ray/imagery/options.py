"""These flags, which every command takes, say what to assume where an image file doesn't say."""

from pydantic import PositiveFloat, PositiveInt, field_validator

from pscnn_ray.config import Options
from pscnn_ray.imagery.grid import standard_crs


class ImageOptions(Options):
    """How to read imagery."""

    gsd: PositiveFloat | None = None
    """Metres a pixel, for files with no georeference."""
    crs: str | None = None
    """The coordinate system of files that have a position but don't name one."""
    bands: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    """The numbers of the red, green and blue bands."""
    white: PositiveFloat | None = None
    """The value of white."""

    @field_validator("crs")
    @classmethod
    def _standard(cls, crs: str | None) -> str | None:
        return None if crs is None else named_crs(crs)


def named_crs(crs: str) -> str:
    """Return a user's coordinate system in its standard spelling, or raise a `ValueError`."""
    if not (standard := standard_crs(crs)):
        raise ValueError("is no coordinate system (write it as EPSG:25832)")
    return standard
