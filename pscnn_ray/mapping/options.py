"""How a map is made and what it writes: the flags of `pscnn map`."""

from typing import Annotated, Literal

from pydantic import Field

from pscnn_ray.config import Options, Precision


class MapOptions(Options):
    kwp_per_m2: Annotated[float, Field(gt=0, le=1)] = 0.13
    """Peak power of a mapped square metre, as registered. A new module alone has about 0.2."""
    tilt: Annotated[float, Field(ge=0, le=80)] = 20.0
    """Degrees from the horizontal. A tilted panel is larger than the ground under it."""
    formats: tuple[Literal["gpkg", "geojson"], ...] = ()
    """Copies of the inventory beside the GeoParquet."""
    precision: Precision = "auto"
    """`auto` is the fastest that the machine supports and that agreed with float32 in training."""
    probabilities: bool = False
    """Write each pixel's probability beside the masks."""
