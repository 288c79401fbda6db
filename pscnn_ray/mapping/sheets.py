"""The tables by district, by building and against a register. Each returns what it found in all."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import moved, reproject
from pscnn_ray.imagery.vectors import Features
from pscnn_ray.mapping.placed import Inventory, shares_covered
from pscnn_ray.mapping.totals import NONE, buildings_of, containing, sums, systems_of
from pscnn_ray.method.estimate import Terms
from pscnn_ray.store import tables
from pscnn_ray.store.sheets import write_sheet

BOUNDS = [
    name.format(end)
    for name in ("area{}_m2", "capacity{}_kwp", "installations{}")
    for end in ("_low", "_high")
]
FEWEST_TO_FIT = 5


class Sheets:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.folder, self.metric = inventory, inventory.stored.out, inventory.metric
        self.arrays, self.ground = inventory.shapes(self.metric), inventory.ground(self.metric)
        self.slope = math.cos(math.radians(inventory.summary["tilt_degrees"]))

    def placed(self, path: str, layer: Features) -> Array:
        """Its shapes in metres. Those too far off to have any are left empty."""
        shapes = np.asarray(moved(layer.geometries, layer.crs, self.metric)).copy()
        shapes[np.isinf(shapely.bounds(shapes)).any(1)] = None
        if not self.ground.query(shapes, "intersects").size:
            raise InputError(
                f"{path}: lies on none of the imagery when it is read as {layer.crs} (check that)"
            )
        return shapes

    def _sums(self, owners: Array, count: int) -> dict[str, Array]:
        columns = {name: self.inventory.column(name) for name in ("area_m2", "capacity_kwp")}
        return {"installations": sums(owners, count)} | {
            k: sums(owners, count, v) for k, v in columns.items()
        }

    def _estimates(self, owners_of: Callable[[Array], Array], count: int) -> dict[str, Any]:
        """The review's, for each owner. `owners_of` places points."""
        summary, about = self.inventory.summary, self.inventory.about
        names = ["area_estimate_m2", "capacity_estimate_kwp", "installations_estimate", *BOUNDS]
        if not (summary.get("estimate") and about and files.exists(self.inventory.stored.estimate)):
            return {name: pa.nulls(count, pa.float64()) for name in names}
        table = tables.load(self.inventory.stored.estimate)
        points = shapely.points(
            reproject(np.column_stack([table["x"], table["y"]]), about.crs, self.metric)
        )
        terms, owners = Terms(*(table[name].to_numpy() for name in Terms._fields)), owners_of(points)
        found = terms.by_group(
            table["area_m2"].to_numpy(),
            summary["kwp_per_m2"] / self.slope,
            np.where(owners == NONE, count, owners),
            count + 1,
        )
        return {name: pa.array(found[name.replace("_estimate", "")][:count]) for name in names}

    def districts(self, layer: Features, shapes: Array) -> dict[str, Any]:
        count, shapes = len(shapes), shapely.make_valid(shapes)
        # Found in the map's own system, as `--within` and the estimate do.
        middles = moved(
            shapely.point_on_surface(self.inventory.shapes(self.inventory.crs)),
            self.inventory.crs,
            self.metric,
        )
        totals = self._sums(containing(middles, shapes), count)
        ours = {name: values[:count] for name, values in totals.items()}
        ours |= self._estimates(lambda points: containing(points, shapes), count)
        ours["imagery_share"] = shares_covered(self.ground, shapes).round(4)
        write_sheet(f"{self.folder}/districts", layer.geometries, layer.crs, layer.columns, ours)
        return {
            "districts": count,
            "in_no_district": {name: values[count].item() for name, values in totals.items()},
        }

    def buildings(self, layer: Features, shapes: Array) -> dict[str, Any]:
        owners = buildings_of(self.arrays, shapes)
        totals = self._sums(owners, len(shapes))
        rows = np.flatnonzero(totals["installations"][:-1])
        ours = {name: values[rows] for name, values in totals.items()}
        estimates = self._estimates(lambda points: buildings_of(points, shapes), len(shapes))
        ours |= {name: values.take(rows) for name, values in estimates.items()}
        write_sheet(
            f"{self.folder}/buildings", layer.geometries[rows], layer.crs, _some(layer, rows), ours
        )
        self._list("on_no_building", owners == NONE)
        return {
            "with_panels": len(rows),
            "on_no_building": {name: values[-1].item() for name, values in totals.items()},
        }

    def register(
        self, layer: Features, points: Array, kwp: Array, buildings: Array | None
    ) -> dict[str, Any]:
        """Rows at one place, such as a system and its extension, are found or missed together."""
        imaged = np.unique(self.ground.query(points, "intersects")[0])
        places, place_of = np.unique(
            shapely.get_coordinates(points[imaged]).round(2), axis=0, return_inverse=True
        )
        owners = systems_of(self.arrays, shapely.points(places), buildings)
        area_m2 = sums(owners, len(places), self.inventory.column("area_m2"))[:-1]
        found, power = area_m2[place_of] > 0, np.bincount(place_of, kwp[imaged], len(places))
        unfound = imaged[~found]
        write_sheet(
            f"{self.folder}/unfound",
            layer.geometries[unfound],
            layer.crs,
            _some(layer, unfound),
            {},
            "Point",
        )
        self._list("unregistered", owners == NONE)
        usable, known = (area_m2 > 0) & np.isfinite(power), np.nan_to_num(kwp[imaged])
        fitted = (
            np.median(power[usable] / area_m2[usable]) * self.slope
            if usable.sum() >= FEWEST_TO_FIT
            else None
        )
        return {
            "systems": len(points),
            "on_imagery": len(imaged),
            "found": int(found.sum()),
            "share_found": float(found.mean()),
            "share_of_kwp_found": float(known[found].sum() / known.sum()) if known.any() else None,
            "fitted_kwp_per_m2": fitted and float(fitted),
            "unregistered": {
                name: values[-1].item() for name, values in self._sums(owners, len(places)).items()
            },
        }

    def _list(self, name: str, chosen: Array) -> None:
        table = self.inventory.table.filter(pa.array(chosen, pa.bool_()))
        ours = {column: table[column] for column in table.column_names if column != "geometry"}
        write_sheet(
            f"{self.folder}/{name}", shapely.from_wkb(table["geometry"]), self.inventory.crs, {}, ours
        )


def _some(layer: Features, rows: Array) -> dict[str, list[Any]]:
    return {name: [values[n] for n in rows.tolist()] for name, values in layer.columns.items()}
