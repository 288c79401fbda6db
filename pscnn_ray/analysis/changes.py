"""What differs between two maps. An array on one map alone is looked for in the other's imagery."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from geopandas import GeoSeries
from rasterio.features import rasterize

from pscnn_ray.analysis.placed import shares_covered
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.mosaic import Frame
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.mapping.pieces import groups_of
from pscnn_ray.method.likeness import CELL_M, likeness, shift_between
from pscnn_ray.runtime.prefetch import read_ahead

CHANGES = ("new", "removed", "grown", "same", "uncertain", "not_imaged")
MATCH_M = 1.0
"""Outlines this close, after the shift, are one array."""
MOST_SHIFT_M = 8
SHIFT_PLACES, SHIFT_SIDE_M = 32, 76.8
ABSENT, PRESENT = 0.35, 0.6
"""A likeness between these is uncertain."""
GROWTH, LEAST_GROWTH_M2 = 1.4, 8
IMAGED = 0.9
CONTEXT_M, LARGEST_M = 16, 300


class Change(NamedTuple):
    change: str
    geometry: shapely.Geometry
    """In metres, where the later imagery shows it."""
    earlier_area_m2: float
    later_area_m2: float


class Year:
    def __init__(self, inventory: Inventory, ground: GeoSeries) -> None:
        """`ground` is what the map surveyed, in the system of metres that both years share."""
        self.metric, self.mosaic, self.ground = ground.crs.srs, inventory.about.mosaic, ground
        arrays = inventory.installations[inventory.installations["world"] == EARTH]
        self.arrays, self.area_m2 = (
            arrays.geometry.to_crs(ground.crs).to_numpy(),
            arrays["area_m2"].to_numpy(),
        )
        rejected = inventory.candidates[~inventory.kept & (inventory.candidates["world"] == EARTH)]
        self.rejected = shapely.STRtree(rejected.geometry.to_crs(ground.crs).to_numpy())
        self.shift = np.zeros(2)
        """Metres from the later imagery to this one."""

    def frame(self, place: shapely.Geometry, side_m: float, side: int) -> Frame:
        """Around a place in the later imagery."""
        centre = shapely.Point(np.reshape(place.bounds, (2, 2)).mean(0) + self.shift)
        return Frame.around(moved(centre, self.metric, LON_LAT).coords[0], side_m, side)

    def own(self, places: Array) -> Array:
        return np.asarray(shapely.transform(places, lambda points: points + self.shift))


def side_of(place: shapely.Geometry) -> float:
    return float(min(np.ptp(np.reshape(place.bounds, (2, 2)), axis=0).max() + CONTEXT_M, LARGEST_M))


def find_shift(earlier: Year, later: Year) -> Array:
    """The median over places near arrays. Imagery tells it even where no array is in both."""
    arrays = np.r_[later.arrays, earlier.arrays]
    side, shifts = round(SHIFT_SIDE_M / CELL_M), []
    for place in np.random.default_rng(0).permutation(arrays)[:SHIFT_PLACES]:
        pictures = [
            year.mosaic.picture(year.frame(place, SHIFT_SIDE_M, side)) for year in (later, earlier)
        ]
        cells, sureness = shift_between(*pictures)
        if sureness > 0.05 and np.hypot(*cells) * CELL_M <= MOST_SHIFT_M:
            shifts.append(cells * (CELL_M, -CELL_M))
    return np.asarray(np.median(shifts, axis=0)) if shifts else np.zeros(2)


def compare_years(earlier: Year, later: Year) -> tuple[int, Iterator[Change]]:
    """How many rows there are, and the rows. `earlier` must have its shift."""
    shapes = np.r_[
        shapely.transform(earlier.arrays, lambda points: points - earlier.shift), later.arrays
    ]
    areas, first_later = np.r_[earlier.area_m2, later.area_m2], len(earlier.arrays)

    def judge(group: Sequence[int]) -> Change:
        before, after = (
            [n for n in group if (n >= first_later) == is_later] for is_later in (False, True)
        )
        old, new = shapely.union_all(shapes[before]), shapely.union_all(shapes[after])
        old_m2, new_m2 = float(areas[before].sum()), float(areas[after].sum())
        if not before or not after:
            change = (
                _look_for(new, later, earlier, "new")
                if after
                else _look_for(old, earlier, later, "removed")
            )
        elif new_m2 > max(GROWTH * old_m2, old_m2 + LEAST_GROWTH_M2):
            added = new.difference(old.buffer(MATCH_M / 2))
            change = (
                _look_for(added, later, earlier, "grown") if added.area > LEAST_GROWTH_M2 / 2 else "same"
            )
        else:
            change = "same"
        return Change(change, new if after else old, old_m2, new_m2)

    groups = _matched(shapes, first_later)
    return len(groups), read_ahead(judge, groups, 4)


def _matched(shapes: Array, first_later: int) -> list[list[int]]:
    """Arrays that overlap across the years. One with no such partner takes any that is near."""
    tree = shapely.STRtree(shapes[first_later:])
    near = tree.query(shapes[:first_later], "dwithin", MATCH_M)
    near[1] += first_later
    overlapping = shapely.intersects(*shapes[near])
    alone = ~np.isin(near, near[:, overlapping]).any(0)
    return groups_of(len(shapes), near[:, overlapping | alone])


def _look_for(place: shapely.Geometry, own: Year, other: Year, if_absent: str) -> str:
    (there,) = other.own(np.array([place]))
    if shares_covered(other.ground, np.array([there]))[0] < IMAGED:
        return "not_imaged"
    side_m = side_of(place)
    frame, theirs = (year.frame(place, side_m, round(side_m / CELL_M)) for year in (own, other))
    drawn = frame.locate(moved(own.own(np.array([place]))[0], own.metric, LON_LAT))
    outline = rasterize([drawn], (frame.side, frame.side)) > 0
    alike = likeness(own.mosaic.picture(frame), other.mosaic.picture(theirs), outline)
    if alike >= PRESENT:
        return "same"
    # The other year's U-Net has looked there too, and may have seen what its verifier then dropped.
    doubts = other.rejected.geometries[other.rejected.query(there)]
    is_doubted = shapely.area(shapely.intersection(doubts, there)).sum() > there.area / 4
    return if_absent if alike < ABSENT and not is_doubted else "uncertain"
