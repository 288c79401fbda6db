"""A folder of changes: its table, the user's decisions on its rows, and their sums."""

import io
from collections.abc import Mapping
from typing import Any

import geopandas
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray import files
from pscnn_ray.analysis.changes import CHANGES, REAL_CHANGES
from pscnn_ray.analysis.joins import district_of
from pscnn_ray.analysis.placed import PlacedLayer
from pscnn_ray.analysis.sheets import beside_layer, write_sheet
from pscnn_ray.analysis.sums import Warn, with_coverage
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.store.versions import read_versioned, write_versioned

MEASURES = ("earlier_area_m2", "later_area_m2", "earlier_kwp", "later_kwp", "change_kwp")
COLUMNS = ["id", "change", *MEASURES, "confirmed", "found", "geometry"]


class Decisions:
    """`decisions.json`: what the user says each row is. A point keeps it when the outlines change."""

    def __init__(self, folder: str) -> None:
        self.path = f"{folder}/decisions.json"

    def _read(self) -> dict[str, dict[str, Any]]:
        return dict(read_versioned(self.path)["decisions"]) if files.exists(self.path) else {}

    def _names_for(self, table: GeoDataFrame, stored: dict[str, dict[str, Any]]) -> pd.Series:
        """Return for each row the name of its decision: its own id, or that of one made at its place."""
        names = table["id"].where(table["id"].isin(stored)).astype(object)
        ids = set(table["id"])
        others = [name for name in stored if name not in ids]
        points = GeoSeries([shapely.Point(stored[name]["place"]) for name in others], crs=LON_LAT)
        for point, row in table.sindex.query(points.to_crs(table.crs), predicate="intersects").T:
            if table["id"].iloc[row] not in stored:
                names.iloc[row] = others[point]
        return names

    def applied_to(self, table: GeoDataFrame) -> GeoDataFrame:
        """Return the table with the `change`, `confirmed` and `change_kwp` that follow from them."""
        stored = self._read()
        decided = self._names_for(table, stored).map(
            {name: own["change"] for name, own in stored.items()}
        )
        change = decided.where(decided.notna(), table["found"]).astype(str)
        change_kwp = (table["later_kwp"] - table["earlier_kwp"]).where(change.isin(REAL_CHANGES), 0.0)
        # The user may know that what one map has there was no array.
        change_kwp = change_kwp.mask(change == "new", table["later_kwp"])
        change_kwp = change_kwp.mask(change == "removed", -table["earlier_kwp"])
        return table.assign(change=change, confirmed=decided.notna(), change_kwp=change_kwp)[COLUMNS]

    def are_in(self, table: GeoDataFrame) -> bool:
        """Return whether a table that was written follows every decision."""
        now = self.applied_to(table)
        return all((now[name] == table[name]).all() for name in ("change", "confirmed"))

    def record(self, table: GeoDataFrame, decisions: Mapping[str, str | None]) -> None:
        """Store a kind of change for each id, or take its decision back with `None`."""
        stored = self._read()
        rows = (
            table.assign(earlier_name=self._names_for(table, stored))
            .set_index("id")
            .loc[list(decisions)]
        )
        places = rows.representative_point().to_crs(LON_LAT)
        for name, change in decisions.items():
            stored.pop(rows["earlier_name"][name], None)
            if change:
                stored[name] = {"change": change, "place": places[name].coords[0]}
        write_versioned(self.path, {"decisions": stored})


def read_changes(folder: str) -> tuple[GeoDataFrame, dict[str, Any]]:
    """Return a finished folder's table as it was last written, and its summary."""
    again = "run the same `pscnn changes` again"
    if not files.exists(f"{folder}/summary.json"):
        raise InputError(f"{folder}: its comparison is unfinished ({again})")
    summary = read_versioned(f"{folder}/summary.json")
    if "change_kwp" not in summary:
        raise InputError(f"{folder}: is from a release whose changes have no power ({again})")
    return geopandas.read_parquet(io.BytesIO(files.read(f"{folder}/changes.parquet"))), summary


def shared_ground(folder: str) -> GeoSeries:
    """Return the ground that both years surveyed, in metres."""
    return geopandas.read_parquet(io.BytesIO(files.read(f"{folder}/ground.parquet"))).geometry


def sums_of(table: GeoDataFrame) -> dict[str, Any]:
    """Return the part of `summary.json` that follows from the rows."""
    by_kind = {}
    for kind in CHANGES:
        rows = table[table["change"] == kind]
        counts = {"count": len(rows), "confirmed": int(rows["confirmed"].sum())}
        by_kind[kind] = counts | {name: float(rows[name].sum()) for name in MEASURES}
    return {"changes": by_kind, "change_kwp": float(table["change_kwp"].sum())}


def write_growth_by_district(
    folder: str,
    table: GeoDataFrame,
    ground: GeoSeries,
    districts: PlacedLayer,
    kwh_per_kwp: float | None,
    warn: Warn,
) -> dict[str, Any]:
    """Write the table of districts, and return what `districts.json` holds."""
    power = table["change_kwp"]
    each = pd.DataFrame(
        {kind: (table["change"] == kind).astype(int) for kind in (*REAL_CHANGES, "uncertain")}
    )
    each = each.assign(
        added_kwp=power.clip(lower=0), removed_kwp=(-power).clip(lower=0), change_kwp=power
    )
    if kwh_per_kwp:
        each["annual_kwh"] = power * kwh_per_kwp
    owners = district_of(table.geometry, districts.shapes)
    sums = each.loc[owners.index].groupby(owners.to_numpy()).sum()
    sums = with_coverage(
        sums.reindex(range(len(districts.shapes)), fill_value=0), ground, districts, warn
    )
    write_sheet(folder, "districts", beside_layer(districts.features, sums))
    parts = {"in_no_district": each.drop(index=owners.index), "in_all": each}
    return {"districts": len(sums)} | {
        part: {name: rows[name].sum().item() for name in rows} for part, rows in parts.items()
    }
