"""A map's sums by district and by building."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray.analysis.estimates import estimates_of
from pscnn_ray.analysis.joins import building_of, district_of
from pscnn_ray.analysis.placed import PlacedLayer, PlacedMap, shares_covered
from pscnn_ray.analysis.sheets import beside_layer, write_sheet
from pscnn_ray.errors import counted
from pscnn_ray.inventory.inventory import Inventory, totals_of
from pscnn_ray.inventory.outlines import EARTH

# A district that only borders on the imagery has less than the first share of it. One with less than the
# second is partly covered.
NO_IMAGERY, ALL_IMAGERY = 0.001, 0.99

Warn = Callable[[str], None]


def write_districts(
    placed: PlacedMap, inventory: Inventory | None, districts: PlacedLayer, warn: Warn
) -> dict[str, Any]:
    """Write the table of districts, and return what `districts.json` holds.

    The `inventory` is needed only for the review's estimate.
    """
    shapes = districts.shapes
    owners = district_of(placed.installations.geometry, shapes)
    table = sums_by(placed.installations, owners, len(shapes))
    table = table.join(estimates_of(table, inventory, _districts_of_squares(placed, inventory, shapes)))
    table = with_coverage(table, placed.ground, districts, warn)
    write_sheet(placed.folder, "districts", beside_layer(districts.features, table))
    if owners.index.has_duplicates:
        warn("some districts lie within others, and each has its own sum, so the rows don't add up")
    return {"districts": len(shapes), "in_no_district": _left_over(placed, owners)}


def write_buildings(
    placed: PlacedMap, inventory: Inventory | None, buildings: PlacedLayer
) -> dict[str, Any]:
    """Write the tables of buildings and of arrays on none, and return what `buildings.json` holds."""
    owners = building_of(placed.installations.geometry, buildings.shapes)
    table = sums_by(placed.installations, owners, len(buildings.shapes))
    table = table[table["installations"] > 0]
    table = table.join(estimates_of(table, inventory, None))
    write_sheet(placed.folder, "buildings", beside_layer(buildings.features, table))
    write_sheet(placed.folder, "on_no_building", placed.installations.drop(index=owners.index))
    return {"with_panels": len(table), "on_no_building": _left_over(placed, owners)}


def sums_by(installations: GeoDataFrame, owners: pd.Series, count: int) -> pd.DataFrame:
    """Return the sums of `count` rows, given the row or rows that each installation belongs to."""
    names = installations.columns.intersection(["area_m2", "capacity_kwp", "annual_kwh"])
    owned = installations.loc[owners.index, names]
    owned.insert(0, "installations", 1)
    return owned.groupby(owners.to_numpy()).sum().reindex(range(count), fill_value=0)


def with_coverage(
    table: pd.DataFrame, ground: GeoSeries, districts: PlacedLayer, warn: Warn
) -> pd.DataFrame:
    """Add `imagery_share`, and blank the sums of the districts that have no imagery."""
    shares = shares_covered(ground, districts.shapes.to_numpy()).round(4)
    counts = table.select_dtypes(int).columns
    unseen = (shares < NO_IMAGERY) & (table[counts].sum(axis="columns") == 0)
    shapeless = districts.shapes.is_empty
    partly = ~unseen & (shares < ALL_IMAGERY)
    if partly.any():
        warn(
            f"the imagery only partly covers {counted(int(partly.sum()), 'district')}, so the sums "
            "there are too low (see imagery_share)"
        )
    if (unseen & ~shapeless).any():
        count = counted(int((unseen & ~shapeless).sum()), "district")
        warn(f"there is no imagery of {count}, so the sums there are blank")
    if shapeless.any():
        first = districts.features.place_of(int(shapeless.argmax()))
        count = counted(int(shapeless.sum()), "such district")
        warn(f"{districts.path}, {first}: has no outline, so its sums are blank ({count})")
    blanked = table.astype(dict.fromkeys(counts, "Int64")).mask(unseen, axis="index")
    return blanked.assign(imagery_share=shares)


def _districts_of_squares(
    placed: PlacedMap, inventory: Inventory | None, shapes: GeoSeries
) -> pd.Series | None:
    """Return the districts that hold each square of the review's sample, by the square's position."""
    if not (inventory and inventory.checks):
        return None
    squares = inventory.checks.squares.reset_index(drop=True)
    return district_of(squares.geometry[squares["world"] == EARTH], shapes)


def _left_over(placed: PlacedMap, owners: pd.Series) -> dict[str, Any]:
    """Sum the arrays that are in no row.

    That includes those with no georeference, so that all adds up.
    """
    rest = totals_of(placed.installations.drop(index=owners.index))
    unplaced = placed.summary.get("in_pixels", {})
    return {name: value + unplaced.get(name, 0) for name, value in rest.items()}
