"""A sample is all squares of a map's ground in a random order, with what the frozen map held in each.

It is about the ground, so it holds under any model, and for a copy of the imagery.
"""

import json
import os
from dataclasses import dataclass
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa

from pscnn_ray import files
from pscnn_ray.inventory.log import SAMPLE_PREFIX, SQUARE_PREFIX
from pscnn_ray.inventory.squares import WINDOW, Squares
from pscnn_ray.store import tables
from pscnn_ray.store.about import About, MappedFile
from pscnn_ray.store.parts import Parts

_COLUMNS = [*WINDOW, "ground_m2", "weight", "rank", "area_m2", "installations", "doubt"]


@dataclass(frozen=True)
class Sample:
    """One file of `samples/`."""

    name: str
    # The squares stand in the order in which they are asked.
    squares: Squares
    # This is a digest of the candidates and the cut that it was drawn for.
    basis: str
    # The map's history had this many rows then.
    corrections: int

    def id_of(self, position: int) -> str:
        return f"{SQUARE_PREFIX}{files.digest([self.name])[:8]}-{position}"


class Samples:
    """The samples of the ground that a map covers now."""

    def __init__(self, stored: Parts, about: About) -> None:
        self.stored, self.about = stored, about
        in_order = sorted(about.files, key=_ground_of)
        self._paths = pd.Index([file.source.path for file in in_order])
        ground = files.digest([*map(_ground_of, in_order), f"{about.imagery_km2:.3e}"])
        self._prefix = f"{SAMPLE_PREFIX}{ground}-"
        self._loaded: Sample | None = None

    def names(self) -> list[str]:
        """List their names, from the oldest on."""
        paths = files.listing(os.path.dirname(self.stored.sample("")))
        names = [os.path.basename(path).removesuffix(".parquet") for path in paths]
        return sorted(name for name in names if name.startswith(self._prefix) and "." not in name)

    def load(self, name: str) -> Sample:
        sample = self._loaded
        if sample is None or sample.name != name:
            table = tables.load(self.stored.sample(name))
            notes, squares = table.schema.metadata, table.to_pandas()
            squares["source"] = self._paths[squares["file"]]
            basis, corrections = notes[b"basis"].decode(), int(notes[b"corrections"])
            sample = self._loaded = Sample(name, Squares(self.about, squares), basis, corrections)
        return sample

    def add(self, squares: pd.DataFrame, basis: str, corrections: int) -> Sample:
        """Store a new sample. The arguments are the fields of `Sample`."""
        name = self._prefix + datetime.now(UTC).strftime("%Y%m%d%H%M%S%f")
        columns = {column: squares[column].to_numpy() for column in _COLUMNS}
        table = pa.table(
            {"file": self._paths.get_indexer(squares["source"]), **columns},
            metadata={"basis": basis, "corrections": str(corrections)},
        )
        tables.store(self.stored.sample(name), table)
        return self.load(name)


def _ground_of(file: MappedFile) -> str:
    grid = file.source.grid
    name = "" if grid.crs else os.path.basename(file.source.path)
    return json.dumps([grid.crs, grid.transform, grid.gsd, file.extent, name])
