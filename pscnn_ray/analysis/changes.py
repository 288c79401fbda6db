"""Two maps are compared here. An array on one map alone is looked for in the other's imagery."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from rasterio.features import rasterize

from pscnn_ray import files
from pscnn_ray.analysis.placed import shares_covered
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.mosaic import Frame, Mosaic
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import CHECKED, DELETED, NO
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.mapping.pieces import groups_of
from pscnn_ray.method.likeness import CELL_M, Likeness, likeness, shift_between
from pscnn_ray.runtime.prefetch import read_ahead

REAL_CHANGES = ("new", "removed", "grown", "shrunk")
# Only a person says "no_array", of a false find.
CHANGES = (*REAL_CHANGES, "same", "uncertain", "not_imaged", "no_array")
# Outlines this close, after the shift, are one array.
MATCH_M = 1.0
MOST_SHIFT_M = 8
SHIFT_PLACES, SHIFT_SIDE_M = 32, 76.8
# How well the edges of an unchanged array agree depends on the two flights. So an array is there if its
# edges reach this share of the agreement that nine in ten of the arrays on both maps have.
SHARE_OF_AGREEMENT, MOST_PAIRS = 0.7, 128
# With fewer arrays on both maps than this, the least agreement is that of two fairly different flights.
FEWEST_PAIRS, FAIR_AGREEMENT = 10, 0.35
# Edges that agree leave it uncertain, if less than this share of the array's contrast is there.
LEAST_CONTRAST = 0.4
# An array has grown or shrunk only if one year's is this many times as large, and larger by this much.
GROWTH, LEAST_GROWTH_M2 = 1.4, 8
# The other survey must cover this share of an array.
IMAGED = 0.9
CONTEXT_M, LARGEST_M = 16, 300


class Change(NamedTuple):
    """An array, or a group of arrays, and what became of it."""

    id: str
    change: str
    # The outline is in metres, where the later imagery shows it.
    geometry: shapely.Geometry
    earlier_area_m2: float
    later_area_m2: float


class View:
    """One year's imagery. Places are in metres, where the later imagery shows them."""

    def __init__(self, mosaic: Mosaic, metric: str, shift: Array) -> None:
        self.mosaic, self.metric = mosaic, metric
        # These are the metres east and north from the later imagery to this one.
        self.shift = shift

    def own(self, place: shapely.Geometry) -> shapely.Geometry:
        """Return a place where this year's imagery shows it."""
        return shapely.transform(place, lambda points: points + self.shift)

    def frame(self, place: shapely.Geometry, side_m: float, side: int) -> Frame:
        """Return the frame of a picture around a place, `side_m` metres and `side` pixels wide."""
        centre = self.own(place.envelope.centroid)
        return Frame.around(moved(centre, self.metric, LON_LAT).coords[0], side_m, side)

    def in_frame(self, place: shapely.Geometry, frame: Frame) -> shapely.Geometry:
        """Return a place in the pixels of one of this year's pictures."""
        return frame.locate(moved(self.own(place), self.metric, LON_LAT))


class Year(View):
    """One year's imagery, with what its map and its review say."""

    def __init__(self, inventory: Inventory, ground: GeoSeries) -> None:
        """Take a map, and the `ground` that it surveyed, in the metres that both years share."""
        super().__init__(inventory.about.mosaic, ground.crs.srs, np.zeros(2))
        self.ground = ground

        def in_metres(outlines: GeoDataFrame) -> GeoDataFrame:
            return outlines[outlines["world"] == EARTH].to_crs(ground.crs)

        self.arrays = in_metres(inventory.installations)
        self.rejected = in_metres(inventory.candidates[~inventory.kept]).geometry
        said = inventory.corrections
        # A person has said of this ground that it holds no array but those of the map.
        self.denied = in_metres(said[said["answer"].isin([NO, DELETED, CHECKED])]).make_valid()
        for shapes in (self.ground, self.rejected, self.denied):
            shapes.sindex.query(shapely.Point())  # Each index is built now, before threads share it.


def _share_under(place: shapely.Geometry, shapes: GeoSeries) -> float:
    near = shapes.iloc[shapes.sindex.query(place)]
    return float(near.intersection(place).union_all().area / place.area)


def side_of(place: shapely.Geometry) -> float:
    """Return the side, in metres, of a picture that shows a place with its surroundings."""
    return float(min(np.ptp(np.reshape(place.bounds, (2, 2)), axis=0).max() + CONTEXT_M, LARGEST_M))


def find_shift(earlier: Year, later: Year) -> Array:
    """Return the metres east and north between two surveys: the median over places near arrays.

    The imagery tells it even where no array is in both.
    """
    arrays = np.r_[later.arrays.geometry.to_numpy(), earlier.arrays.geometry.to_numpy()]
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
    """Return the number of rows, and the rows as they come. `earlier` must have its shift."""
    arrays = pd.concat(
        [earlier.arrays.set_geometry(earlier.arrays.translate(*-earlier.shift)), later.arrays]
    )
    shapes, areas, ids = (arrays[name].to_numpy() for name in ("geometry", "area_m2", "id"))
    first_later = len(earlier.arrays)
    groups = _matched(shapes, first_later)
    in_both = [max(group) for group in groups if min(group) < first_later <= max(group)]
    least_agreement = _least_agreement(shapes[in_both], later, earlier)
    look_back = Search(later, earlier, least_agreement)
    look_ahead = Search(earlier, later, least_agreement)

    def judge(group: Sequence[int]) -> Change:
        before, after = [n for n in group if n < first_later], [n for n in group if n >= first_later]
        old, new = shapely.union_all(shapes[before]), shapely.union_all(shapes[after])
        old_m2, new_m2 = float(areas[before].sum()), float(areas[after].sum())
        if not before:
            change = look_back.for_array(new, "new")
        elif not after:
            change = look_ahead.for_array(old, "removed")
        elif _is_much_larger(new_m2, old_m2):
            change = look_back.for_part(new, old, "grown")
        elif _is_much_larger(old_m2, new_m2):
            change = look_ahead.for_part(old, new, "shrunk")
        else:
            change = "same"
        name = "change-" + files.digest([sorted(ids[before]), sorted(ids[after])])[:16]
        # Where it has shrunk, the earlier outline shows all that is in question.
        return Change(name, change, old if change == "shrunk" or not after else new, old_m2, new_m2)

    return len(groups), read_ahead(judge, groups, 4)


def _matched(shapes: Array, first_later: int) -> list[list[int]]:
    """Group arrays that overlap across the years. One with no such partner takes any that is near."""
    tree = shapely.STRtree(shapes[first_later:])
    near = tree.query(shapes[:first_later], "dwithin", MATCH_M)
    near[1] += first_later
    overlapping = shapely.intersects(*shapes[near])
    alone = ~np.isin(near, near[:, overlapping]).any(0)
    return groups_of(len(shapes), near[:, overlapping | alone])


def _is_much_larger(area_m2: float, other_m2: float) -> bool:
    return area_m2 > max(GROWTH * other_m2, other_m2 + LEAST_GROWTH_M2)


def _likeness(place: shapely.Geometry, own: Year, other: Year) -> Likeness:
    side_m = side_of(place)
    frame, theirs = (year.frame(place, side_m, round(side_m / CELL_M)) for year in (own, other))
    outline = rasterize([own.in_frame(place, frame)], (frame.side, frame.side)) > 0
    return likeness(own.mosaic.picture(frame), other.mosaic.picture(theirs), outline)


def _least_agreement(in_both: Array, own: Year, other: Year) -> float:
    """Return how well an array's edges must agree to be there, from the arrays that both maps have."""
    some = np.random.default_rng(0).permutation(in_both)[:MOST_PAIRS]
    edges = np.array(list(read_ahead(lambda place: _likeness(place, own, other).edges, some, 4)))
    edges = edges[~np.isnan(edges)]
    if len(edges) < FEWEST_PAIRS:
        return FAIR_AGREEMENT
    return float(SHARE_OF_AGREEMENT * np.quantile(edges, 0.1))


class Search(NamedTuple):
    """What only its `own` year's map has is looked for in the `other` year.

    There are three witnesses: that year's imagery, its model, and the person who reviewed it.
    """

    own: Year
    other: Year
    least_agreement: float

    def for_part(self, larger: shapely.Geometry, smaller: shapely.Geometry, if_absent: str) -> str:
        """Say what became of the part of an array that only one year's outline has."""
        part = larger.difference(smaller.buffer(MATCH_M / 2))
        return self.for_array(part, if_absent) if part.area > LEAST_GROWTH_M2 / 2 else "same"

    def for_array(self, place: shapely.Geometry, if_absent: str) -> str:
        """Say what became of an array."""
        there = self.other.own(place)
        if shares_covered(self.other.ground, np.array([there]))[0] < IMAGED:
            return "not_imaged"
        alike = _likeness(place, self.own, self.other)
        has_its_edges = alike.edges >= self.least_agreement
        looks_alike = has_its_edges and alike.contrast >= LEAST_CONTRAST
        if _share_under(there, self.other.denied) > 1 / 2:
            # If both years look alike, one of them is wrong about it.
            return "uncertain" if looks_alike else if_absent
        if has_its_edges:
            # Without its contrast, it is an array in the sun's glare, or the roof that one now fills.
            return "same" if looks_alike else "uncertain"
        # The other year's U-Net has looked there too, and may have seen what its verifier then dropped.
        is_doubted = _share_under(there, self.other.rejected) > 1 / 4
        return "uncertain" if is_doubted or np.isnan(alike.edges) else if_absent
