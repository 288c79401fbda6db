"""Which district, building or registered system each array belongs to.

Each function gives a Series with the arrays' index, and leaves out those that belong to none.
The second argument is in metres.
"""

import geopandas
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

# A roof shows up to this far from its building's footprint, unless the orthophoto is a true one.
LEAN_M = 4
# A register's point lies up to this far from its array.
ADDRESS_M = 15


def district_of(arrays: GeoSeries, districts: GeoSeries) -> pd.Series:
    """The first that holds its middle. That is found in the arrays' own system, as `--within` does."""
    middles = arrays.representative_point().to_crs(districts.crs)
    return _pairs(districts, middles, "intersects").groupby("other")["one"].min()


def building_of(arrays: GeoSeries, buildings: GeoSeries) -> pd.Series:
    """The one that it covers most of, or else the nearest within a roof's lean."""
    arrays = arrays.to_crs(buildings.crs)
    pairs = _pairs(arrays, buildings, "dwithin", LEAN_M).assign(merit=0.0)
    contested = pairs["one"].duplicated(keep=False)
    ours, theirs = (
        arrays.loc[pairs["one"][contested]].array,
        buildings.loc[pairs["other"][contested]].array,
    )
    pairs.loc[contested, "merit"] = ours.intersection(theirs).area - ours.distance(theirs)
    return _best(pairs)


def system_of(arrays: GeoSeries, systems: GeoSeries, buildings: GeoSeries | None) -> pd.Series:
    """The nearest. With buildings, one on the same roof at any distance, and none on another roof."""
    arrays = arrays.to_crs(systems.crs)
    pairs = _pairs(arrays, systems, "dwithin", ADDRESS_M)
    if buildings is not None:
        roofs, homes = building_of(arrays, buildings), building_of(systems, buildings)
        on_one_roof = pd.merge(
            pd.DataFrame({"one": roofs.index, "building": roofs.to_numpy()}),
            pd.DataFrame({"other": homes.index, "building": homes.to_numpy()}),
        )[["one", "other"]]
        either_has_none = ~(pairs["one"].isin(roofs.index) & pairs["other"].isin(homes.index))
        others = pairs[either_has_none & ~pairs["one"].isin(on_one_roof["one"])]
        pairs = pd.concat([on_one_roof, others])
    distances = arrays.loc[pairs["one"]].array.distance(systems.loc[pairs["other"]].array)
    return _best(pairs.assign(merit=-distances))


def _pairs(
    one: GeoSeries, other: GeoSeries, predicate: str, distance: float | None = None
) -> pd.DataFrame:
    frames = (GeoDataFrame(geometry=shapes.rename_axis(None)) for shapes in (one, other))
    joined = geopandas.sjoin(*frames, predicate=predicate, distance=distance)
    return pd.DataFrame({"one": joined.index, "other": joined["index_right"].to_numpy()})


def _best(pairs: pd.DataFrame) -> pd.Series:
    """For each `one`, its `other` of the highest `merit`. Among equals, the first."""
    ranked = pairs.sort_values(["merit", "other"], ascending=[False, True])
    return ranked.drop_duplicates("one").set_index("one")["other"]
