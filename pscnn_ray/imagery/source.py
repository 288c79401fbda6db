"""A source says what a raster's numbers mean. It is settled once, so all its windows read alike."""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Self

from pscnn_ray.imagery.grid import Grid

# PNG and JPEG decode from the top for every window, and an image is scored whole, so those have this
# limit.
MAX_UNSTREAMED_PIXELS = 400_000_000
SYNTHETIC_TAG = "PSCNN_SYNTHETIC"


@dataclass(frozen=True)
class Source:
    """A raster file, and how to read it."""

    path: str
    grid: Grid
    # A pixel covers this much ground, across and down.
    pixel_m: tuple[float, float]
    # These bands are red, green and blue, or there is the one band of a palette.
    bands: tuple[int, ...]
    # This value becomes 255.
    white: float
    # This band is true transparency.
    alpha: int | None
    # The demo drew it, so its scores say nothing about real imagery.
    synthetic: bool = False

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    @lru_cache(maxsize=1024)
    def from_json(cls, text: str) -> Self:
        fields = json.loads(
            text, object_hook=lambda o: {k: tuple(v) if type(v) is list else v for k, v in o.items()}
        )
        return cls(**fields | {"grid": Grid(**fields["grid"])})
