"""What every reader of a vector file or a table gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pscnn_ray.arrays import Array


@dataclass(frozen=True)
class Features:
    """One layer: a geometry and some attributes for each of N features."""

    geometries: Array
    """Shapely geometries, shaped (N,). A feature without one has `None`."""
    columns: dict[str, list[Any]]
    crs: str | None
    row_numbers: Sequence[int] | None = None
    """For a table, where each feature stands in it. All of a table's values are text."""
    units: Mapping[str, str] = field(default_factory=dict)
    """What a table's row of units says of each column."""
    position: tuple[str, ...] = ()
    """The columns of a table that its geometries were made from."""
    decimal_mark: str | None = None
    """The one that a table's coordinates are written with, if they show it."""
    assumed: str = ""
    """Why the file doesn't settle its coordinate system, if it doesn't."""

    def place_of(self, index: int) -> str:
        """Say where a feature stands in its file, for a message."""
        if self.row_numbers is None:
            return f"feature {index + 1}"
        return f"row {self.row_numbers[index]}"


class Layer(NamedTuple):
    """A layer that a file offers, and that has not been read yet."""

    name: str
    kind: str
    """Its type of geometry as GDAL names it, such as "MultiPolygon" or "Unknown"."""
    read: Callable[[], Features]
