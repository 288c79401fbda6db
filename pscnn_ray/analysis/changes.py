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
from pscnn_ray.inventory.log import CHECKED, DELETED, DRAWN, NO, YES
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.mapping.pieces import groups_of
from pscnn_ray.method.likeness import CELL_M, likeness, shift_between
from pscnn_ray.runtime.prefetch import read_ahead

REAL_CHANGES = ("new", "removed", "grown", "shrunk")
# Only a person says "no_array", of a false find.
CHANGES = (*REAL_CHANGES, "same", "uncertain", "not_imaged", "no_array")
# Outlines this close, after the shift, are one array.
MATCH_M = 1.0
MOST_SHIFT_M = 8
SHIFT_PLACES, SHIFT_SIDE_M = 32, 76.8
# A likeness between these is uncertain.
ABSENT, PRESENT = 0.35, 0.6
# The verifier is seldom wrong about a candidate with this score.
SURE_SCORE = 0.95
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
    is_sure = (arrays["verdict"].isin([YES, DRAWN]) | (arrays["score"] >= SURE_SCORE)).to_numpy()
    first_later = len(earlier.arrays)

    def judge(group: Sequence[int]) -> Change:
        before, after = [n for n in group if n < first_later], [n for n in group if n >= first_later]
        old, new = shapely.union_all(shapes[before]), shapely.union_all(shapes[after])
        old_m2, new_m2 = float(areas[before].sum()), float(areas[after].sum())
        sure = is_sure[group].all()
        if not before:
            change = _look_for(new, later, earlier, "new", sure)
        elif not after:
            change = _look_for(old, earlier, later, "removed", sure)
        elif _is_much_larger(new_m2, old_m2):
            change = _look_for_part(new, old, later, earlier, "grown")
        elif _is_much_larger(old_m2, new_m2):
            change = _look_for_part(old, new, earlier, later, "shrunk")
        else:
            change = "same"
        name = "change-" + files.digest([sorted(ids[before]), sorted(ids[after])])[:16]
        # Where it has shrunk, the earlier outline shows all that is in question.
        return Change(name, change, old if change == "shrunk" or not after else new, old_m2, new_m2)

    groups = _matched(shapes, first_later)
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


def _look_for_part(
    larger: shapely.Geometry, smaller: shapely.Geometry, own: Year, other: Year, if_absent: str
) -> str:
    """Look for the part of an array that only one year's outline has."""
    part = larger.difference(smaller.buffer(MATCH_M / 2))
    return _look_for(part, own, other, if_absent, False) if part.area > LEAST_GROWTH_M2 / 2 else "same"


def _look_for(place: shapely.Geometry, own: Year, other: Year, if_absent: str, is_sure: bool) -> str:
    """Say what became of an array that only its `own` year's map has, by the `other` year's evidence.

    There are three witnesses: that year's imagery, its model, and the person who reviewed it.
    `is_sure` says that the array is beyond doubt in its own year.
    """
    there = other.own(place)
    if shares_covered(other.ground, np.array([there]))[0] < IMAGED:
        return "not_imaged"
    side_m = side_of(place)
    frame, theirs = (year.frame(place, side_m, round(side_m / CELL_M)) for year in (own, other))
    outline = rasterize([own.in_frame(place, frame)], (frame.side, frame.side)) > 0
    alike = likeness(own.mosaic.picture(frame), other.mosaic.picture(theirs), outline)
    if _share_under(there, other.denied) > 1 / 2:
        # If both years look alike, one of them is wrong about it.
        return "uncertain" if alike >= PRESENT else if_absent
    if alike >= PRESENT:
        return "same"
    # The other year's U-Net has looked there too, and may have seen what its verifier then dropped.
    is_doubted = _share_under(there, other.rejected) > 1 / 4
    # A black array on a dark roof changes the picture little. Then the two models' word decides.
    is_absent = alike < ABSENT or (is_sure and alike < PRESENT)
    return if_absent if is_absent and not is_doubted else "uncertain"
