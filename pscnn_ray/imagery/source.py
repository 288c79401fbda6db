"""What a raster file's numbers mean. This is settled once a file, so all its windows read alike."""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Self

from pscnn_ray.imagery.grid import Grid

MAX_UNSTREAMED_PIXELS = 400_000_000
"""PNG and JPEG decode from the top for every window, and an image is scored whole."""
SYNTHETIC_TAG = "PSCNN_SYNTHETIC"


@dataclass(frozen=True)
class Source:
    path: str
    grid: Grid
    pixel_m: tuple[float, float]
    """The ground that a pixel covers, across and down."""
    bands: tuple[int, ...]
    """Red, green and blue, or the one band of a palette."""
    white: float
    """The value that becomes 255."""
    alpha: int | None
    """The band that is true transparency."""
    synthetic: bool = False
    """Drawn by the demo, so its scores say nothing about real imagery."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    @lru_cache(maxsize=1024)
    def from_json(cls, text: str) -> Self:
        fields = json.loads(
            text, object_hook=lambda o: {k: tuple(v) if type(v) is list else v for k, v in o.items()}
        )
        return cls(**fields | {"grid": Grid(**fields["grid"])})
