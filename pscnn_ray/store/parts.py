"""A map's folder `parts/` holds what its stages hand to each other, and make it again from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.store import tables

_SCHEMAS = {
    # What the U-Net said of each block that could be read.
    "probabilities": tables.schema(source=pa.string(), window=tables.WINDOW, probabilities=pa.binary()),
    # Arrays as each block saw them, in their source's pixels.
    "pieces": tables.schema(
        source=pa.string(), outline=pa.binary(), confidence=pa.float64(), features=pa.binary()
    ),
    # A row for each block. Written last, so it says that a part is whole.
    "blocks": tables.schema(
        source=pa.string(),
        window=tables.WINDOW,
        error=pa.string(),
        precision=pa.string(),
        ground_m2=pa.float64(),
        footprint=pa.binary(),
        missing=pa.binary(),
        probabilities=pa.binary(),
        thumbnail=pa.binary(),
    ),
    # The pieces of each candidate, with what decides whether it is kept.
    "members": tables.schema(
        id=pa.string(),
        source=pa.string(),
        outline=pa.binary(),
        confidence=pa.float64(),
        score=pa.float64(),
    ),
    "candidates": tables.schema(
        id=pa.string(),
        source=pa.string(),
        geometry=pa.binary(),
        outline=pa.binary(),
        area_m2=pa.float64(),
        confidence=pa.float64(),
        score=pa.float64(),
        features=pa.binary(),
    ),
}


class Part(NamedTuple):
    """Some blocks, which one worker maps at a time."""

    number: int
    blocks: Sequence[Tile]


@dataclass(frozen=True)
class Parts:
    """The paths and tables of `parts/` in the folder `out`."""

    out: str

    @property
    def facts(self) -> str:
        """The path of what mapping found out about the imagery."""
        return f"{self.out}/parts/facts.json"

    @property
    def about(self) -> str:
        return f"{self.out}/parts/about.json"

    @property
    def options(self) -> str:
        return f"{self.out}/parts/options.json"

    @property
    def matches(self) -> str:
        """The path of the record of which file each correction from other files is about."""
        return f"{self.out}/parts/matches.json"

    @property
    def worklist(self) -> str:
        """The path of what the review shows of each row of the last worklist."""
        return f"{self.out}/parts/worklist.parquet"

    def sample(self, name: str) -> str:
        return f"{self.out}/samples/{name}.parquet"

    def paths(self, table: str) -> list[str]:
        return tables.parts(f"{self.out}/parts/{table}")

    def path(self, table: str, part: int) -> str:
        return f"{self.out}/parts/{table}/{tables.part_name(part)}"

    def write(self, table: str, part: int, rows: Sequence[Mapping[str, object]]) -> None:
        tables.write(self.path(table, part), rows, _SCHEMAS[table])

    def read(self, table: str, part: int, *columns: str) -> Iterator[Any]:
        """Yield the rows of one part of a table, with only these columns if any are named."""
        return tables.read(self.path(table, part), columns)

    def read_all(self, table: str, *columns: str) -> Iterator[Any]:
        for path in self.paths(table):
            yield from tables.read(path, columns)

    def load(self, table: str, *columns: str) -> pa.Table:
        """Read all of a table into memory."""
        schema = _SCHEMAS[table]
        return pa.concat_tables(
            [schema.empty_table().select(columns or schema.names)]
            + [tables.load(path, columns or None) for path in self.paths(table)]
        )

    def features(self, part: int) -> Array:
        """Return the features of a part's candidates, shaped (candidates, features)."""
        cells = tables.load(self.path("candidates", part), ["features"])["features"].fill_null(b"")
        values = np.frombuffer(b"".join(cells.to_pylist()), np.float16)
        return values.reshape(len(cells), len(values) // max(1, len(cells)))

    def without(self, table: str, parts: Sequence[Part]) -> list[Part]:
        """Return the parts that have not written that table."""
        done = set(files.listing(f"{self.out}/parts/{table}"))
        return [part for part in parts if self.path(table, part.number) not in done]
