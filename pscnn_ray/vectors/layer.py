"""Every reader of a vector file or a table gives these types."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pscnn_ray.arrays import Array


@dataclass(frozen=True)
class Features:
    """One layer: a geometry and some attributes for each of N features."""

    # These are Shapely geometries, shaped (N,). A feature without one has `None`.
    geometries: Array
    columns: dict[str, list[Any]]
    crs: str | None
    # For a table, this is where each feature stands in it. All of a table's values are text.
    row_numbers: Sequence[int] | None = None
    # This is what a table's row of units says of each column.
    units: Mapping[str, str] = field(default_factory=dict)
    # A table's geometries were made from these columns.
    position: tuple[str, ...] = ()
    # A table's coordinates are written with this mark, if they show it.
    decimal_mark: str | None = None
    # This says why the file doesn't settle its coordinate system, if it doesn't.
    assumed: str = ""

    def place_of(self, index: int) -> str:
        """Say where a feature stands in its file, for a message."""
        if self.row_numbers is None:
            return f"feature {index + 1}"
        return f"row {self.row_numbers[index]}"


class Layer(NamedTuple):
    """A layer that a file offers, and that has not been read yet."""

    name: str
    # This is its type of geometry as GDAL names it, such as "MultiPolygon" or "Unknown".
    kind: str
    read: Callable[[], Features]
