"""These options, the flags of `pscnn map`, say how a map is made and what it writes."""

import math
from typing import Annotated, Literal

from pydantic import Field, field_validator

from pscnn_ray.config import Options, Precision, Share


class MapOptions(Options):
    """The options of one map."""

    kwp_per_m2: Annotated[float, Field(gt=0, le=1)] = 0.17
    """The peak power of a mapped square metre, as the ready model's outlines match a register."""
    tilt: Annotated[float, Field(ge=0, le=80)] = 20.0
    """The panels' degrees from the horizontal. A tilted panel is larger than the ground under it."""
    kwh_per_kwp: Annotated[float, Field(ge=100, le=3000)] | None = None
    """The yearly yield of one kWp at this place. PVGIS and the Global Solar Atlas give it."""
    formats: tuple[Literal["gpkg", "geojson", "csv"], ...] = ()
    """Copies of the inventory beside the GeoParquet and the GeoPackage."""
    out_crs: str | None = None
    """The inventory's coordinate system, in place of the imagery's."""
    min_score: Share | None = None
    """The lowest score of a candidate that counts, in place of the model's."""
    precision: Precision = "auto"
    """`auto` is the fastest that the machine supports and that agreed with float32 in training."""
    probabilities: bool = False
    """Write each pixel's probability beside the masks."""

    @field_validator("out_crs")
    @classmethod
    def _standard(cls, crs: str | None) -> str | None:
        if crs is None:
            return None
        from pscnn_ray.imagery.options import named_crs  # Help doesn't wait for PROJ.

        return named_crs(crs)

    @property
    def kwp_per_ground_m2(self) -> float:
        """The peak power over a square metre of ground: `kwp_per_m2` / cos(`tilt`)."""
        return self.kwp_per_m2 / math.cos(math.radians(self.tilt))

    @property
    def suffixes(self) -> list[str]:
        """The endings of the inventory's files."""
        return list(dict.fromkeys(("parquet", "gpkg", *self.formats)))
