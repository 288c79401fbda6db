"""A map set against a register: which systems were found, and what power a square metre has."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries

from pscnn_ray.analysis.joins import system_of
from pscnn_ray.analysis.placed import PlacedLayer, PlacedMap
from pscnn_ray.analysis.sheets import beside_layer, write_sheet
from pscnn_ray.errors import counted
from pscnn_ray.inventory.inventory import totals_of
from pscnn_ray.labels.register import REASONS, Register

FEWEST_TO_FIT = 5
# Thin film gives about 0.1 kWp for a square metre, and the best modules 0.24. Loose or tight outlines
# widen that.
PLAUSIBLE_KWP_PER_M2 = 0.06, 0.32
# If this share of the systems has no position, many of the "unregistered" arrays are theirs.
MANY_UNPLACED = 0.1


@dataclass(frozen=True)
class Matching:
    """Rows of a register that share a place, such as a system and its extension, are matched as one."""

    # The register's rows that lie off the imagery are marked as left out.
    register: Register
    # This is every row's point or outline, in metres.
    shapes: GeoSeries
    # Each place goes by the number of its first row, and has its `kwp`, the mapped `area_m2`, and its
    # latest `date`.
    places: pd.DataFrame
    # Each row that counts has the number of its place here.
    place_of_row: pd.Series
    # So has each installation that has a system.
    place_of_array: pd.Series

    @classmethod
    def of(cls, placed: PlacedMap, register: Register, buildings: PlacedLayer | None) -> Self:
        shapes = placed.place(register.path, register.layer).shapes
        on_imagery = shapes.index.isin(placed.ground.sindex.query(shapes, predicate="intersects")[0])
        left_out = np.where((register.left_out == "") & ~on_imagery, "off_imagery", register.left_out)
        rows = np.flatnonzero(left_out == "")
        same_place = shapely.to_wkb(shapely.transform(shapes.to_numpy()[rows], lambda xy: xy.round(2)))
        place_of_row = pd.Series(rows, rows).groupby(same_place).transform("first")

        by_place = (
            pd.DataFrame({"kwp": register.kwp, "date": register.dates}).loc[rows].groupby(place_of_row)
        )
        places = pd.DataFrame({"kwp": by_place["kwp"].sum(skipna=False), "date": by_place["date"].max()})
        roofs = buildings.shapes if buildings else None
        place_of_array = system_of(placed.installations.geometry, shapes.loc[places.index], roofs)
        areas = placed.installations["area_m2"].loc[place_of_array.index].groupby(place_of_array).sum()
        places["area_m2"] = areas.reindex(places.index, fill_value=0.0)
        return cls(replace(register, left_out=left_out), shapes, places, place_of_row, place_of_array)

    def fit(self, tilt: float, among: pd.Series | bool = True) -> float | None:
        """Return the median kWp of a square metre of panel, over the places that were found."""
        usable = self.places[(self.places["area_m2"] > 0) & self.places["kwp"].notna() & among]
        if len(usable) < FEWEST_TO_FIT:
            return None
        return float((usable["kwp"] / usable["area_m2"]).median() * math.cos(math.radians(tilt)))

    def with_plausible_power(self, tilt: float, warn: Callable[[str], None]) -> Self:
        """Return it without any power, if the column can't be that of modules."""
        fitted, (low, high) = self.fit(tilt), PLAUSIBLE_KWP_PER_M2
        if fitted is None or low <= fitted <= high or self.register.power is None:
            return self
        warn(
            f'{self.register.path}: "{self.register.power.name}" would give {fitted:.3g} kWp for a '
            f"square metre, where modules give {low} to {high}, so it is not used (name the column and "
            "its unit, as in --power COLUMN:MW)"
        )
        register = replace(self.register, power=None, kwp=np.full_like(self.register.kwp, np.nan))
        return replace(self, register=register, places=self.places.assign(kwp=np.nan))


def write_register(placed: PlacedMap, matching: Matching) -> dict[str, Any]:
    """Write the tables of unregistered arrays and unfound systems. Return what `register.json` holds."""
    register, rows = matching.register, matching.place_of_row
    is_found = matching.places["area_m2"].loc[rows].to_numpy() > 0
    unregistered = placed.installations.drop(index=matching.place_of_array.index)
    unfound = beside_layer(register.layer, pd.DataFrame(index=rows.index[~is_found]))
    write_sheet(
        placed.folder, "unfound", unfound.set_geometry(unfound.representative_point()), "", "Point"
    )
    write_sheet(placed.folder, "unregistered", unregistered)

    kwp, reasons = np.nan_to_num(register.kwp[rows.index]), Counter(register.left_out.tolist())
    return {
        "export": register.export and register.export.name,
        "columns": {
            "position": list(register.layer.position),
            "power": register.power and register.power.name,
            "unit": register.power and (register.power.unit or "kW"),
            "date": register.date_column,
        },
        "systems": len(register.left_out),
        "left_out": {reason: reasons[reason] for reason in REASONS},
        "on_imagery": len(rows),
        "found": int(is_found.sum()),
        "share_found": float(is_found.mean()) if len(rows) else None,
        "registered_kwp": float(kwp.sum()) if kwp.any() else None,
        "share_of_kwp_found": float(kwp[is_found].sum() / kwp.sum()) if kwp.any() else None,
        "fitted_kwp_per_m2": matching.fit(placed.summary["tilt_degrees"]),
        "fitted_by_age": _fit_by_age(matching, placed.summary["tilt_degrees"]),
        "unregistered": totals_of(unregistered),
    }


def _fit_by_age(matching: Matching, tilt: float) -> dict[str, Any] | None:
    """Fit the older and the newer systems apart, split at the year that halves them most evenly."""
    years = matching.places["date"].dt.year
    found = years[(matching.places["area_m2"] > 0) & matching.places["kwp"].notna()].dropna()
    if found.empty:
        return None
    split = min(sorted(found.unique()), key=lambda year: abs((found < year).mean() - 0.5))
    older, newer = matching.fit(tilt, years < split), matching.fit(tilt, years >= split)
    if older is None or newer is None:
        return None
    counts = {"older_systems": int((found < split).sum()), "newer_systems": int((found >= split).sum())}
    return {"newer_from": int(split), "older": older, "newer": newer} | counts


def has_many_unplaced(left_out: Mapping[str, int], on_imagery: int) -> bool:
    """Return whether so many systems lack a position that `unregistered` is too high."""
    unplaced = left_out["no_position"]
    return unplaced >= MANY_UNPLACED * (unplaced + on_imagery + left_out["off_imagery"]) > 0


def warn_of_gaps(register: Register, has_flight: bool, warn: Callable[[str], None]) -> None:
    """Warn of what the register lacks, where that changes the result."""
    path, reasons = register.path, Counter(register.left_out.tolist())
    if has_many_unplaced(reasons, reasons[""]):
        warn(
            f"{path}: {reasons['no_position']:,} of its {counted(len(register.left_out), 'row')} "
            'have no position, so "unregistered" is too high'
        )
    if register.power and register.unreadable_powers:
        first = register.unreadable_powers[0]
        cell = str(register.layer.columns[register.power.name][first])[:40]
        warn(
            f'{path}, {register.layer.place_of(first)}: "{cell}" is not a power, so that system counts '
            f"without one ({counted(len(register.unreadable_powers), 'such row')})"
        )
    if has_flight and not register.date_column:
        warn(f"{path}: has no column of dates, so systems newer than the flight count as not found")
