"""The tables by district, by building and against a register. Each returns what it found in all."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray.analysis.estimates import estimates_of
from pscnn_ray.analysis.joins import building_of, district_of, system_of
from pscnn_ray.analysis.placed import PlacedMap, shares_covered
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.vectors import Features
from pscnn_ray.inventory.inventory import Inventory, totals_of
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.store.layers import with_own_columns, write_layer
from pscnn_ray.store.styles import in_one_colour

SUFFIXES = ("csv", "gpkg")
FEWEST_TO_FIT = 5
# A district that only borders on the imagery has less than the first share of it. One with less than the
# second is partly covered.
NO_IMAGERY, ALL_IMAGERY = 0.001, 0.99

Join = Callable[[GeoSeries], pd.Series]
"""From arrays to the row that each belongs to."""


class Sheets:
    def __init__(
        self, placed: PlacedMap, inventory: Inventory | None, warn: Callable[[str], None]
    ) -> None:
        """The `inventory` is for the review's estimate, if there is one."""
        self.placed, self.inventory, self.warn = placed, inventory, warn
        self.installations = placed.installations

    def in_metres(self, path: str, layer: Features) -> GeoSeries:
        """A layer's shapes. Those too far off to have any metres are left out."""
        shapes = self.placed.in_metres(GeoSeries(layer.geometries, crs=layer.crs))
        shapes[np.isinf(shapes.bounds).any(axis="columns")] = None
        if not self.placed.ground.sindex.query(shapes, predicate="intersects").size:
            raise InputError(
                f"{path}: lies on none of the imagery when it is read as {layer.crs} (check that)"
            )
        return shapes

    def districts(self, layer: Features, shapes: GeoSeries) -> dict[str, Any]:
        shapes = shapes.make_valid()
        join = partial(district_of, districts=shapes)
        table, rest = self._sums(join, len(shapes))
        table = table.join(
            estimates_of(table, self.inventory, self._owners_of_squares(join, len(shapes)))
        )
        shares = shares_covered(self.placed.ground, shapes.to_numpy()).round(4)
        unseen = (shares < NO_IMAGERY) & (table["installations"] == 0)
        table = table.astype({"installations": "Int64"}).mask(unseen, axis="index")
        self._write("districts", layer, table.assign(imagery_share=shares))
        if partly := int((~unseen & (shares < ALL_IMAGERY)).sum()):
            self.warn(
                f"the imagery only partly covers {counted(partly, 'district')}, so the sums "
                "there are too low (see imagery_share)"
            )
        if unseen.any():
            self.warn(
                f"there is no imagery of {counted(int(unseen.sum()), 'district')}, so the "
                "sums there are blank"
            )
        return {"districts": len(shapes), "in_no_district": self._with_unplaced(rest)}

    def buildings(self, layer: Features, shapes: GeoSeries) -> dict[str, Any]:
        table, rest = self._sums(partial(building_of, buildings=shapes), len(shapes))
        table = table[table["installations"] > 0]
        table = table.join(estimates_of(table, self.inventory, None))
        self._write("buildings", layer, table)
        self._list("on_no_building", rest)
        return {"with_panels": len(table), "on_no_building": self._with_unplaced(rest)}

    def register(
        self, layer: Features, points: GeoSeries, kwp: Array, buildings: GeoSeries | None
    ) -> dict[str, Any]:
        """Rows at one place, such as a system and its extension, are found or missed together."""
        imaged = points.iloc[
            np.unique(self.placed.ground.sindex.query(points, predicate="intersects")[0])
        ]
        places, place_of = np.unique(imaged.get_coordinates().round(2), axis=0, return_inverse=True)
        owners = system_of(
            self.installations.geometry, GeoSeries.from_xy(*places.T, crs=points.crs), buildings
        )
        area_m2 = np.bincount(owners, self.installations["area_m2"][owners.index], len(places))
        found, kwp = area_m2[place_of] > 0, kwp[imaged.index]
        unregistered = self.installations.drop(index=owners.index)
        self._write("unfound", layer, pd.DataFrame(index=imaged.index[~found]), "Point")
        self._list("unregistered", unregistered)

        power, known = np.bincount(place_of, kwp, len(places)), np.nan_to_num(kwp)
        usable, fitted = (area_m2 > 0) & np.isfinite(power), None
        if usable.sum() >= FEWEST_TO_FIT:
            slope = math.cos(math.radians(self.placed.summary["tilt_degrees"]))
            fitted = float(np.median(power[usable] / area_m2[usable]) * slope)
        return {
            "systems": len(points),
            "on_imagery": len(imaged),
            "found": int(found.sum()),
            "share_found": float(found.mean()),
            "share_of_kwp_found": float(known[found].sum() / known.sum()) if known.any() else None,
            "fitted_kwp_per_m2": fitted,
            "unregistered": totals_of(unregistered),
        }

    def _sums(self, join: Join, count: int) -> tuple[pd.DataFrame, GeoDataFrame]:
        """The sums of `count` rows, and the arrays that are in none."""
        owners = join(self.installations.geometry)
        owned = self.installations.loc[owners.index, ["area_m2", "capacity_kwp"]]
        owned.insert(0, "installations", 1)
        table = owned.groupby(owners).sum().reindex(range(count), fill_value=0)
        return table, self.installations.drop(index=owners.index)

    def _owners_of_squares(self, join: Join, count: int) -> Array | None:
        """The row that each square of the review's sample belongs to, or `count` if there is none."""
        if not (self.inventory and self.inventory.checks):
            return None
        squares = self.inventory.checks.squares
        on_earth = squares.geometry[squares["world"] == EARTH].to_crs(self.installations.crs)
        return np.asarray(join(on_earth).reindex(squares.index, fill_value=count), int)

    def _with_unplaced(self, rest: GeoDataFrame) -> dict[str, Any]:
        """Arrays with no georeference are in no row either, so that all adds up to the total."""
        unplaced = self.placed.summary.get("in_pixels", {})
        return {name: value + unplaced.get(name, 0) for name, value in totals_of(rest).items()}

    def _write(self, name: str, layer: Features, ours: pd.DataFrame, kind: str = "MultiPolygon") -> None:
        """The rows of the user's layer that are in the index of `ours`."""
        theirs = pd.DataFrame(
            {column: _plain(values) for column, values in layer.columns.items()},
            range(len(layer.geometries)),
        )
        sheet = GeoDataFrame(ours, geometry=layer.geometries[ours.index], crs=layer.crs)
        self._list(name, with_own_columns(sheet, theirs), kind)

    def _list(self, name: str, sheet: GeoDataFrame, kind: str = "MultiPolygon") -> None:
        style = in_one_colour("#56b4ff") if kind == "MultiPolygon" else ""
        for suffix in SUFFIXES:
            write_layer(f"{self.placed.folder}/{name}.{suffix}", name, sheet, style, kind)


def _plain(values: Sequence[Any]) -> Any:
    """Numbers stay numbers. All else is text, which both formats hold."""
    kinds = set(map(type, values)) - {type(None)}
    if not (kinds == {bool} or (kinds and kinds <= {int, float})):
        return pd.arrays.ArrowExtensionArray(
            pa.array([None if own is None else str(own) for own in values], pa.string())
        )
    return pd.arrays.ArrowExtensionArray(pa.array(values))
