"""`DIR/work`: what the steps of a map hand to each other. It goes when the map is done."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import shapely

from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.store import tables
from pscnn_ray.store.tables import Row

_SCHEMAS = {
    # One row for each window of a source. Written last, so it says that a part is whole.
    "blocks": tables.schema(
        source=pa.string(),
        window=tables.WINDOW,
        error=pa.string(),
        precision=pa.string(),
        ground_m2=pa.float64(),
        missing=pa.binary(),
        probabilities=pa.binary(),
        thumbnail=pa.binary(),
    ),
    # Arrays as each window saw them, in their source's pixels.
    "pieces": tables.schema(source=pa.string(), outline=pa.binary(), confidence=pa.float64()),
    # The pieces of installations that were kept.
    "kept": tables.schema(source=pa.string(), outline=pa.binary()),
    "installations": tables.schema(
        id=pa.string(),
        source=pa.string(),
        geometry=pa.binary(),
        outline=pa.binary(),
        area_m2=pa.float64(),
        confidence=pa.float64(),
    ),
}


class Part(NamedTuple):
    number: int
    blocks: Sequence[Tile]


class Piece(NamedTuple):
    key: tuple[int, int]
    """Its part and its row. The lowest of an installation's says which part reports it."""
    source: Source
    outline: shapely.Geometry
    confidence: float


@dataclass(frozen=True)
class Work:
    folder: str

    def path(self, table: str, part: int) -> str:
        return f"{self.folder}/{table}/{tables.part_name(part)}"

    def write(self, table: str, part: int, rows: Sequence[Row]) -> None:
        tables.write(self.path(table, part), rows, _SCHEMAS[table])

    def read(self, table: str, part: int, *columns: str) -> Iterator[Row]:
        return tables.read(self.path(table, part), columns)

    def unfinished(self, parts: Sequence[Part]) -> list[Part]:
        done = set(tables.parts(f"{self.folder}/blocks"))
        return [part for part in parts if self.path("blocks", part.number) not in done]
