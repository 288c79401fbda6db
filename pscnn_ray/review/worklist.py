"""The review aimed at the worklist: one building or site at a time, with its address and its entry."""

import json
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.analysis.worklist import MATCHES
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import CHECKED, DRAWN, YES, Correction
from pscnn_ray.inventory.outlines import EARTH, correction_of, polygons_of
from pscnn_ray.review.review import Review
from pscnn_ray.review.worlds import World
from pscnn_ray.store import tables


class Worklist:
    """The rows are as `pscnn totals` last wrote them. What is mapped at each is looked up anew."""

    def __init__(self, review: Review) -> None:
        self.review, self._stamp, self._rows = review, "", pd.DataFrame()

    @property
    def rows(self) -> pd.DataFrame:
        """The places by their ids, in the worklist's order."""
        path = self.review.map.stored.worklist
        if files.stamp(path) != self._stamp:
            self._stamp = files.stamp(path)
            self._rows = pd.DataFrame({"place": [], "finding": [], "arrays": []})
            if self._stamp != files.MISSING:
                self._rows = tables.load(path).to_pandas()
            self._rows = self._rows.drop_duplicates("place").set_index("place")
            self._listed = pd.Index(self._rows["arrays"].explode().dropna().unique())
        return self._rows

    def _row(self, name: str) -> pd.Series:
        if name not in self.rows.index:
            raise InputError("That place is no longer on the worklist. Open Worklist again.")
        return self.rows.loc[name]

    def _shape(self, row: pd.Series, column: str) -> shapely.Geometry:
        return polygons_of(moved(shapely.from_wkb(row[column]), LON_LAT, self.review.map.about.crs))

    def _arrays_at(self, row: pd.Series, inventory: Inventory) -> GeoDataFrame:
        """Return the arrays that were listed for a place, and those added near it since."""
        arrays = inventory.installations
        near = arrays.iloc[arrays.sindex.query(self._shape(row, "surroundings"), predicate="intersects")]
        added = near[(near["world"] == EARTH) & (self._listed.get_indexer(near["id"]) < 0)]
        return pd.concat([arrays[arrays["id"].isin(row["arrays"])], added])

    def neighbour(self, finding: str, name: str, step: int) -> str | None:
        """Return the place before or after another, among those with a `finding`, or else with any gap.

        With a `step` of 0 it is the next that has not been confirmed, or `None` if all have.
        """
        rows = self.rows
        wanted = np.array(rows["finding"] == finding if finding else rows["finding"] != MATCHES, bool)
        if step == 0:
            wanted &= ~rows.index.isin(self.review.inventory.latest_answers.index)
        positions, here = np.flatnonzero(wanted), rows.index.get_indexer([name])[0]
        if not len(positions):
            return None
        following = (
            positions.searchsorted(here) - 1 if step < 0 else positions.searchsorted(here, "right")
        )
        return str(rows.index[positions[following % len(positions)]])

    def describe(self, name: str, finding: str, world: World) -> dict[str, Any]:
        """Return all that the page shows of a place."""
        row, rows, inventory = self._row(name), self.rows, self.review.inventory
        arrays, shape = self._arrays_at(row, inventory), self._shape(row, "geometry")
        listed = rows.index[rows["finding"] == finding if finding else rows["finding"] != MATCHES]
        around = shapely.total_bounds([self._shape(row, "surroundings"), *arrays.geometry])
        return {
            "id": name,
            "number": [int(listed.get_indexer([name])[0]) + 1, len(listed)],
            "finding": row["finding"],
            "is_confirmed": name in inventory.latest_answers.index,
            "mapped_kwp": float(arrays["capacity_kwp"].sum()),
            "registered_kwp": None if np.isnan(row["registered_kwp"]) else float(row["registered_kwp"]),
            "arrays": arrays["id"].tolist(),
            # As pairs, because JSON's objects would lose the columns' order.
            "address": [list(own.items()) for own in json.loads(row["address"])],
            "entries": [list(own.items()) for own in json.loads(row["entries"])],
            "geometry": shapely.geometry.mapping(world.to_page(shape)),
            "focus": world.focus(shapely.box(*around)),
        }

    def confirmed(self, name: str, shown: list[str]) -> list[Correction]:
        """Return a "yes" for each of a place's arrays, and a check that says the rest of it has none."""
        row, inventory, about = self._row(name), self.review.inventory, self.review.map.about
        arrays = self._arrays_at(row, inventory)
        if not set(arrays["id"]) <= set(shown):
            raise InputError("This place holds an array that wasn't shown. Look at all of it again.")
        corrections = [
            correction_of(about, own.id, YES, own.geometry, own.source, own.area_m2)
            for own in arrays[~arrays["verdict"].isin([YES, DRAWN])].itertuples()
        ]
        # A neighbour's array may lean over the footprint, and must stay whole.
        shape, every = self._shape(row, "geometry"), inventory.installations
        over = every.iloc[every.sindex.query(shape, predicate="intersects")]
        ground = polygons_of(shape.difference(over[~over["id"].isin(arrays["id"])].union_all()))
        source = None if ground.is_empty else self.review.map.placer.surveyed.source_under(ground, EARTH)
        if source is None:
            raise InputError("Too little of this place was mapped to confirm it. Go on to the next.")
        return [*corrections, correction_of(about, name, CHECKED, ground, source)]
