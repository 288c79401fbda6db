"""How images are read and maps are made: the commands' flags, checked."""

from typing import Annotated, Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt, ValidationError

from pscnn_ray.config import Section
from pscnn_ray.errors import InputError

Precision = Literal["auto", "int8", "bfloat16", "float16", "float32"]


class Options(Section):
    """Settings that the command line takes as flags."""

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problem = error.errors()[0]
            flag = "--" + str(problem["loc"][0]).replace("_", "-")
            raise InputError(f"{flag} {problem['input']}: {problem['msg']}") from None


class ImageOptions(Options):
    """What to assume where an image file doesn't say."""

    gsd: PositiveFloat | None = None
    """Metres a pixel, for files with no georeference."""
    crs: str | None = None
    """The coordinate system of files that have a position but don't name one."""
    bands: tuple[PositiveInt, PositiveInt, PositiveInt] | None = None
    """The numbers of the red, green and blue bands."""
    white: PositiveFloat | None = None
    """The value of white."""


class MapOptions(Options):
    """How a map is made and what it writes."""

    kwp_per_m2: Annotated[float, Field(gt=0, le=1)] = 0.2
    """Peak power of a square metre of panel."""
    tilt: Annotated[float, Field(ge=0, le=80)] = 20.0
    """Degrees from the horizontal. A tilted panel is larger than the ground under it."""
    formats: tuple[Literal["gpkg", "geojson"], ...] = ()
    """Copies of the inventory beside the GeoParquet."""
    precision: Precision = "auto"
    """`auto` is the fastest that the machine supports and that agreed with float32 in training."""
    probabilities: bool = False
    """Write each pixel's probability beside the masks."""
