"""What to assume where an image file doesn't say: the flags that every command takes."""

from pydantic import PositiveFloat, PositiveInt

from pscnn_ray.config import Options


class ImageOptions(Options):
    gsd: PositiveFloat | None = None
    """Metres a pixel, for files with no georeference."""
    crs: str | None = None
    """The coordinate system of files that have a position but don't name one."""
    bands: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    """The numbers of the red, green and blue bands."""
    white: PositiveFloat | None = None
    """The value of white."""
