"""The worklist: a row for each building or site that has panels or a registered system."""

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray import files
from pscnn_ray.analysis.joins import ADDRESS_M, LEAN_M, building_of, pairs_of, system_of
from pscnn_ray.analysis.placed import PlacedLayer, PlacedMap
from pscnn_ray.analysis.register import Matching
from pscnn_ray.analysis.sheets import columns_of, write_sheet
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import CHECKED, DRAWN, YES
from pscnn_ray.inventory.outlines import EARTH, polygons_of
from pscnn_ray.mapping.pieces import groups_of
from pscnn_ray.store import tables
from pscnn_ray.store.layers import with_own_columns
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.styles import by_column

COLOURS = {
    "unregistered": "#ffd60a",
    "larger_than_registered": "#e69f00",
    "not_found": "#56b4ff",
    "matches": "#ffffff",
}
UNREGISTERED, LARGER, NOT_FOUND, MATCHES = FINDINGS = tuple(COLOURS)
# One system's mapped power is often a third off, through its outline, its tilt and its modules' age. It
# is larger than registered only by more than both of these.
LARGER_FACTOR, LARGER_KWP = 1.5, 3.0
# Arrays on no building are one site if the gaps between them are this narrow.
SITE_GAP_M = 10
# A register's point is drawn as a circle of this radius.
POINT_M = 3
# The review shows this many of a place's registered systems.
ENTRIES_SHOWN = 5


def write_worklist(
    placed: PlacedMap, inventory: Inventory | None, matching: Matching, buildings: PlacedLayer | None
) -> dict[str, Any]:
    """Write the worklist, the largest gap first, and return what `worklist.json` holds."""
    arrays = placed.installations.to_crs(placed.ground.crs)
    arrays["site"], shares = _sites(arrays, matching, buildings)
    table = _figures(arrays, shares)
    shapes = _shapes(table.index, arrays, shares, matching, buildings)
    table["confirmed"] = _is_confirmed(arrays, shapes, inventory)
    table["finding"] = _findings(table)
    table["registered_after_flight"] = table.index.isin(
        arrays["site"][_has_newer_system(arrays, matching, buildings)]
    )
    table.insert(
        0, "place", ["place-" + files.digest([shapely.to_wkt(own.centroid, 1)])[:16] for own in shapes]
    )

    gap = (table["capacity_kwp"] - table["registered_kwp"].fillna(0)).abs()
    order = pd.DataFrame({"matches": table["finding"] == MATCHES, "gap": -gap}).sort_values(
        ["matches", "gap"]
    )
    sheet = GeoDataFrame(table, geometry=shapes).loc[order.index]
    rows_at = (
        matching.place_of_row.rename("system").reset_index(name="system").merge(shares, on="system")
    )
    entries = columns_of(matching.register.layer, matching.place_of_row.index.tolist())
    entries = entries.loc[rows_at["index"]].set_axis(rows_at["site"].to_numpy())
    addresses = pd.DataFrame(index=sheet.index[:0])
    if buildings:
        addresses = columns_of(
            buildings.features, sheet.index[sheet.index < len(buildings.shapes)].tolist()
        )

    clashing = {name: f"{name}_register" for name in addresses.columns}
    theirs = addresses.join(_one_row_each(entries).rename(columns=clashing), how="outer")
    listed = with_own_columns(sheet.to_crs(placed.installations.crs), theirs)
    write_sheet(placed.folder, "worklist", listed, by_column("finding", COLOURS))
    _keep_for_review(Parts(placed.folder), sheet, arrays, addresses, entries)
    return {finding: _sums(table[table["finding"] == finding]) for finding in FINDINGS}


def _sites(
    arrays: GeoDataFrame, matching: Matching, buildings: PlacedLayer | None
) -> tuple[pd.Series, pd.DataFrame]:
    """Return each array's site, and a table of the `kwp` that each `system` has at each `site`.

    A site is a number: a building's own, or a higher one for a system or a group of arrays on no
    building.
    """
    systems, system_of_array = matching.shapes.loc[matching.places.index], matching.place_of_array
    first_system = len(buildings.shapes) if buildings else 0
    first_group = first_system + len(matching.shapes)
    roofs = homes = pd.Series(dtype=int)
    if buildings:
        roofs = building_of(arrays.geometry, buildings.shapes)
        homes = building_of(systems[systems.area == 0], buildings.shapes)
    # A system's point may lie in the garden. It is then at home where its arrays are.
    under_arrays = roofs.groupby(system_of_array.reindex(roofs.index)).first()
    own_sites = pd.Series(first_system + systems.index, systems.index)
    homes = homes.combine_first(under_arrays).combine_first(own_sites).astype(int)
    sites = roofs.combine_first(system_of_array.map(homes))

    loose = arrays.geometry.drop(index=sites.index)
    near = loose.sindex.query(loose, predicate="dwithin", distance=SITE_GAP_M)
    group_sites = np.zeros(len(loose), int)
    for number, group in enumerate(groups_of(len(loose), near)):
        group_sites[group] = first_group + number
    sites = pd.concat([sites, pd.Series(group_sites, loose.index)]).astype(int)

    # A system whose arrays lie at several sites is shared among them by area.
    matched = arrays.loc[system_of_array.index].assign(system=system_of_array, site=sites)
    shares = matched.groupby(["system", "site"], as_index=False)["area_m2"].sum()
    shares["share"] = shares["area_m2"] / shares.groupby("system")["area_m2"].transform("sum")
    unfound = homes.drop(index=shares["system"].unique())
    shares = pd.concat([shares, pd.DataFrame({"system": unfound.index, "site": unfound, "share": 1.0})])
    shares = shares.astype({"system": int, "site": int}).reset_index(drop=True)
    shares["kwp"] = shares["share"] * shares["system"].map(matching.places["kwp"])
    shares["rows"] = shares["system"].map(matching.place_of_row.value_counts())
    return sites, shares[["system", "site", "kwp", "rows"]]


def _figures(arrays: GeoDataFrame, shares: pd.DataFrame) -> pd.DataFrame:
    """Return by site what is mapped and what is registered.

    An unknown power is NaN, and no system is 0.
    """
    names = ["installations", *arrays.columns.intersection(["area_m2", "capacity_kwp", "annual_kwh"])]
    mapped = arrays.assign(installations=1).groupby("site")[names].sum()
    by_site = shares.groupby("site")
    registered = pd.DataFrame(
        {"systems": by_site["rows"].sum(), "registered_kwp": by_site["kwp"].sum(skipna=False)}
    )
    sites = mapped.index.union(registered.index).rename(None).astype(int)
    return mapped.reindex(sites, fill_value=0).join(registered.reindex(sites, fill_value=0))


def _findings(table: pd.DataFrame) -> Any:
    mapped, registered = table["capacity_kwp"], table["registered_kwp"]
    is_larger = (mapped > LARGER_FACTOR * registered) & (mapped > registered + LARGER_KWP)
    conditions = [table["systems"] == 0, table["installations"] == 0, is_larger]
    return np.select(conditions, [UNREGISTERED, NOT_FOUND, LARGER], MATCHES)


def _shapes(
    sites: pd.Index,
    arrays: GeoDataFrame,
    shares: pd.DataFrame,
    matching: Matching,
    buildings: PlacedLayer | None,
) -> GeoSeries:
    """Return each site's outline in metres: its building's, or that of its arrays and its system."""
    footprints = buildings.shapes if buildings else arrays.geometry[:0]
    systems = matching.shapes.loc[shares["system"]].set_axis(shares["site"])
    systems = systems.where(systems.area > 0, systems.buffer(POINT_M, 4))
    pieces = pd.concat([arrays.geometry.set_axis(arrays["site"]), systems])
    pieces = pieces[pieces.index >= len(footprints)].make_valid()
    joined = GeoDataFrame({"site": pieces.index}, geometry=pieces.array).dissolve("site").geometry
    shapes = pd.concat([footprints.loc[sites[sites < len(footprints)]], joined]).loc[sites]
    return GeoSeries([polygons_of(shape) for shape in shapes], sites, crs=arrays.crs)


def _is_confirmed(arrays: GeoDataFrame, shapes: GeoSeries, inventory: Inventory | None) -> pd.Series:
    """Return for each site whether a person has confirmed all its arrays, or that it has none."""
    confirmed = arrays["verdict"].isin([YES, DRAWN]).groupby(arrays["site"]).all()
    empty = shapes.drop(index=confirmed.index)
    is_checked = pd.Series(False, empty.index)
    if inventory:
        said = inventory.corrections
        is_square = (said["answer"] == CHECKED) & (said["world"] == EARTH)
        checked = said.geometry[is_square].to_crs(shapes.crs).make_valid()
        pairs = pairs_of(empty, checked, "intersects")
        common = empty.loc[pairs["one"]].array.intersection(checked.loc[pairs["other"]].array).area
        is_checked = pd.Series(common).groupby(pairs["one"]).sum().reindex(empty.index) > empty.area / 2
    return pd.concat([confirmed, is_checked]).astype(bool)


def _has_newer_system(arrays: GeoDataFrame, matching: Matching, buildings: PlacedLayer | None) -> Any:
    """Return which arrays have a system that was left out as newer than the flight.

    Panels are on the roof before they run, and their owner has done nothing wrong.
    """
    newer = matching.shapes[matching.register.left_out == "newer_than_flight"]
    return arrays.index.isin(
        system_of(arrays.geometry, newer, buildings.shapes if buildings else None).index
    )


def _one_row_each(entries: pd.DataFrame) -> pd.DataFrame:
    """Join the register's rows of each site.

    Where they differ, a column becomes text that lists them.
    """
    firsts = entries[~entries.index.duplicated()].copy()
    several = entries[entries.index.duplicated(keep=False)]
    for name in entries.columns:
        by_site = several[name].dropna().astype(str).groupby(level=0)
        if (by_site.nunique() > 1).any():
            firsts[name] = firsts[name].astype("string")
            joined = by_site.agg(lambda values: "; ".join(dict.fromkeys(values)))
            firsts.loc[joined.index, name] = joined
    return firsts


def _keep_for_review(
    stored: Parts,
    sheet: GeoDataFrame,
    arrays: GeoDataFrame,
    addresses: pd.DataFrame,
    entries: pd.DataFrame,
) -> None:
    """Store what the review shows of each row.

    Unlike the worklist, it stays when the inventory changes.
    """
    if not files.exists(stored.about):
        return

    def as_json(rows: pd.DataFrame) -> list[str]:
        records: dict[int, list[dict[str, str]]] = {site: [] for site in sheet.index}
        for site, cells in zip(rows.index, rows.astype("string").fillna("").to_numpy(), strict=True):
            records[site].append({name: cell for name, cell in zip(rows, cells, strict=True) if cell})
        return [json.dumps(own[:ENTRIES_SHOWN]) for own in records.values()]

    ids = arrays["id"].groupby(arrays["site"]).agg(list)
    is_building = sheet.index.isin(addresses.index)
    surroundings = sheet.buffer(np.where(is_building, LEAN_M, ADDRESS_M - POINT_M), 2)
    columns = {
        name: sheet[name].tolist() for name in ("place", "finding", "capacity_kwp", "registered_kwp")
    }
    columns |= {
        "arrays": pa.array([ids.get(site, []) for site in sheet.index], pa.list_(pa.string())),
        "address": as_json(addresses),
        "entries": as_json(entries),
        "geometry": sheet.geometry.to_crs(LON_LAT).to_wkb().tolist(),
        "surroundings": surroundings.to_crs(LON_LAT).to_wkb().tolist(),
    }
    tables.store(stored.worklist, pa.table(columns))


def _sums(rows: pd.DataFrame) -> dict[str, Any]:
    powers = {name: float(rows[name].sum()) for name in ("capacity_kwp", "registered_kwp")}
    return {"places": len(rows), "confirmed": int(rows["confirmed"].sum())} | powers
