"""These functions find the district, building or registered system that each array belongs to.

Each returns a Series that is indexed by the arrays, and leaves out those that belong to none. The second
argument must be in a coordinate system of metres.
"""

import pandas as pd
from geopandas import GeoSeries

# A roof shows up to this far from its building's footprint, unless the orthophoto is a true one.
LEAN_M = 4
# A register's point lies up to this far from its array.
ADDRESS_M = 15
# A district that has this share of its area in another is a part of that one, as a ward is of its town.
NESTED_SHARE = 0.9


def district_of(arrays: GeoSeries, districts: GeoSeries) -> pd.Series:
    """Return the districts that hold each array's middle. An array is listed once for each.

    It counts for a ward and for the town around that. Of districts that merely overlap, the first takes
    it.
    """
    # The middle is found in the arrays' own system, as `--within` does.
    middles = arrays.representative_point().to_crs(districts.crs)
    held = pairs_of(districts, middles, "intersects").set_axis(["district", "array"], axis="columns")
    shared = held[held["array"].duplicated(keep=False)].reset_index()
    rivals = shared.merge(shared[["district", "array"]], on="array", suffixes=("", "_earlier"))
    rivals = rivals[rivals["district_earlier"] < rivals["district"]]

    couples = rivals[["district", "district_earlier"]].drop_duplicates()
    later, earlier = (districts.loc[couples[column]].array for column in couples)
    common = later.intersection(earlier).area
    is_nested = (common >= NESTED_SHARE * later.area) | (common >= NESTED_SHARE * earlier.area)
    lost = rivals.merge(couples[~is_nested])["index"]
    return held.drop(index=lost.unique()).set_index("array")["district"]


def building_of(arrays: GeoSeries, buildings: GeoSeries) -> pd.Series:
    """Return the building that each array covers most of, or else the nearest within a roof's lean."""
    arrays = arrays.to_crs(buildings.crs)
    pairs = pairs_of(arrays, buildings, "dwithin", LEAN_M).assign(merit=0.0)
    contested = pairs["one"].duplicated(keep=False)
    ours = arrays.loc[pairs["one"][contested]].array
    theirs = buildings.loc[pairs["other"][contested]].array
    pairs.loc[contested, "merit"] = ours.intersection(theirs).area - ours.distance(theirs)
    return _best(pairs)


def system_of(arrays: GeoSeries, systems: GeoSeries, buildings: GeoSeries | None) -> pd.Series:
    """Return each array's registered system. Outlines are matched first, as buildings are.

    Among points, it is the nearest. With buildings, that is one on the same roof at any distance,
    and never one on another roof.
    """
    arrays, is_outline = arrays.to_crs(systems.crs), systems.area > 0
    in_outlines = building_of(arrays, systems[is_outline])
    arrays, points = arrays.drop(index=in_outlines.index), systems[~is_outline]
    pairs = pairs_of(arrays, points, "dwithin", ADDRESS_M)
    if buildings is not None:
        roofs, homes = building_of(arrays, buildings), building_of(points, buildings)
        on_one_roof = pd.merge(
            pd.DataFrame({"one": roofs.index, "building": roofs.to_numpy()}),
            pd.DataFrame({"other": homes.index, "building": homes.to_numpy()}),
        )[["one", "other"]]
        either_has_none = ~(pairs["one"].isin(roofs.index) & pairs["other"].isin(homes.index))
        others = pairs[either_has_none & ~pairs["one"].isin(on_one_roof["one"])]
        pairs = pd.concat([on_one_roof, others])
    distances = arrays.loc[pairs["one"]].array.distance(points.loc[pairs["other"]].array)
    return pd.concat([in_outlines, _best(pairs.assign(merit=-distances))]).astype(int)


def pairs_of(
    one: GeoSeries, other: GeoSeries, predicate: str, distance: float | None = None
) -> pd.DataFrame:
    """Return the labels of the shapes that meet a predicate, in the columns `one` and `other`."""
    first, second = other.sindex.query(one, predicate, sort=True, distance=distance)
    return pd.DataFrame({"one": one.index[first], "other": other.index[second]})


def _best(pairs: pd.DataFrame) -> pd.Series:
    """Return for each `one` its `other` of the highest `merit`. Among equals, the first is taken."""
    ranked = pairs.sort_values(["merit", "other"], ascending=[False, True])
    return ranked.drop_duplicates("one").set_index("one")["other"]
