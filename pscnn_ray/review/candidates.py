"""All of a map's candidates in memory, as columns."""

from functools import cached_property

import numpy as np
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.source import Source
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import Row


class Candidates:
    def __init__(self, stored: Parts, about: About) -> None:
        self.about, self.table = about, stored.load("candidates")
        self.ids: list[str] = self.table["id"].to_pylist()
        self.index = {name: n for n, name in enumerate(self.ids)}
        self.area_m2, self.confidence, self.score = (
            self.table[name].to_numpy() for name in ("area_m2", "confidence", "score")
        )
        self.digest = files.digest(["".join(self.ids)])
        paths = self.table["source"].to_pylist()
        self.sources = [about.by_path[path].source for path in paths]

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def features(self) -> list[Array]:
        """In pieces, with no copy."""
        pieces = []
        for chunk in filter(len, self.table["features"].chunks):
            _, offsets, values = chunk.buffers()
            start, stop = np.frombuffer(offsets, np.int32)[[chunk.offset, chunk.offset + len(chunk)]]
            pieces.append(np.frombuffer(values[start:stop], np.float16).reshape(len(chunk), -1))
        return pieces

    def row(self, n: int) -> Row:
        return {name: self.table[name][n].as_py() for name in self.table.column_names}

    def place(self, n: int) -> shapely.Geometry:
        """In degrees, or in the pixels of an image with no georeference."""
        crs = self.sources[n].grid.crs and self.about.crs
        return moved(shapely.from_wkb(self.table["geometry"][n].as_py()), crs, LON_LAT)

    @cached_property
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.from_wkb(self.table["geometry"]))

    def near(self, place: shapely.Geometry, unplaced: Source | None = None) -> list[int]:
        """Those whose boxes meet a place's."""
        found = self.tree.query(place if unplaced else moved(place, LON_LAT, self.about.crs)).tolist()
        return sorted(
            n for n in found if (self.sources[n] is unplaced if unplaced else self.sources[n].grid.crs)
        )
