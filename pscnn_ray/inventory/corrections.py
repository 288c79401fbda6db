"""The log's rows become corrections on one map, whichever model's map they were made on."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.inventory.log import DRAWN, Correction, standing
from pscnn_ray.inventory.looks import Matches
from pscnn_ray.inventory.outlines import outlines_of, overlaps, polygons_of, reprojected
from pscnn_ray.inventory.rule import ROUNDING_SHARE, SAME_SHARE
from pscnn_ray.inventory.surveyed import Surveyed
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts

# This is the position of no candidate.
NONE = -1
# The log may hold an area rounded to this many m².
AREA_ROUNDING_M2 = 0.01


class Placer:
    """What lays the rows of a log on one map's candidates and ground."""

    def __init__(self, stored: Parts, about: About, candidates: GeoDataFrame) -> None:
        self.stored, self.about, self.candidates = stored, about, candidates
        self.ids, self.matches = pd.Index(candidates["id"]), Matches(stored, about)
        self._is_surveyed: dict[tuple[str, bytes], bool] = {}

    @cached_property
    def surveyed(self) -> Surveyed:
        return Surveyed(self.stored, self.about)

    def place(self, log: Sequence[Correction]) -> tuple[GeoDataFrame, int]:
        """Return the rows that are about this map's ground, and how many answers that leaves out.

        They are outlines with the log's `answer`, `sample` and `format_version`, and three more columns:
        whether a row still `stands`, whether it is a `whole` candidate of this map, and the position of
        the `candidate` that it is mostly about, or `NONE`.
        """
        rows = pd.DataFrame(log, columns=list(Correction._fields)).astype(
            {"answer": str, "area_m2": float}
        )
        rows["stands"] = np.array(standing(log), bool)
        rows["source"] = pd.Series(self.matches.sources_of(log), dtype=object)
        answered = set(rows["id"][rows["stands"]])
        rows = rows.dropna(subset="source")

        placed = outlines_of(self.about, rows.drop(columns="place"), rows["place"].to_numpy())
        placed = self._with_candidates(
            placed.set_geometry(reprojected(placed, LON_LAT, self.about.crs), crs=self.about.crs)
        )
        inside = [row.whole or self._is_inside(row.geometry, row.world) for row in placed.itertuples()]
        placed = placed[np.array(inside, bool)]
        return placed, len(answered - set(placed["id"][placed["stands"]]))

    def _with_candidates(self, placed: GeoDataFrame) -> GeoDataFrame:
        """Find each row's candidate. With the same id and area, it has the same outline."""
        candidates, own = self.candidates, self.ids.get_indexer(placed["id"])
        shapes, areas = placed.geometry.to_numpy().copy(), placed["area_m2"].to_numpy().copy()
        theirs = candidates["area_m2"].reindex(own).to_numpy()
        whole = np.isclose(areas, theirs, ROUNDING_SHARE, AREA_ROUNDING_M2)
        whole &= (placed["answer"] != DRAWN).to_numpy()
        shapes[whole], areas[whole] = candidates.geometry.to_numpy()[own[whole]], theirs[whole]
        others = np.flatnonzero(~whole & (shapely.area(shapes) > 0))
        shapes[others] = np.array([polygons_of(shape) for shape in shapes[others]], object)
        placed = placed.assign(area_m2=areas, whole=whole).set_geometry(shapes, crs=self.about.crs)

        unknown = np.flatnonzero(own == NONE)
        pairs = overlaps(placed.iloc[unknown], candidates).sort_values("shared")
        covered = pairs[
            pairs["shared"] >= SAME_SHARE * shapely.area(candidates.geometry.to_numpy()[pairs["other"]])
        ]
        best = covered.drop_duplicates("one", keep="last")
        own[unknown[best["one"]]] = best["other"]
        return placed.assign(candidate=own)

    def _is_inside(self, shape: shapely.Geometry, world: str) -> bool:
        key = world, shape.wkb
        if key not in self._is_surveyed:
            self._is_surveyed[key] = self.surveyed.source_under(shape, world) is not None
        return self._is_surveyed[key]
