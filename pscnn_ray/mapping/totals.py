"""Which district, building or registered system each installation belongs to. All shapes are in metres.

Each function gives an index for each installation, or `NONE`.
"""

import numpy as np
import shapely

from pscnn_ray.arrays import Array

NONE = -1
LEAN_M = 4
"""A roof shows up to this far from its building's footprint, unless the orthophoto is a true one."""
ADDRESS_M = 15
"""A register's point lies up to this far from its array."""


def _best(count: int, pairs: Array, merit: Array) -> Array:
    """For each of `count`, its partner of the highest merit. Among equals, the first."""
    own, partners = pairs[:, np.lexsort((pairs[1], -merit, pairs[0]))]
    firsts, best = np.unique(own, return_index=True)[1], np.full(count, NONE)
    best[own[firsts]] = partners[firsts]
    return best


def containing(points: Array, polygons: Array) -> Array:
    """Where polygons overlap, or meet under a point, the first."""
    pairs = shapely.STRtree(points).query(polygons, "intersects")[::-1]
    return _best(len(points), pairs, np.zeros(pairs.shape[1]))


def buildings_of(arrays: Array, buildings: Array) -> Array:
    """The one that it covers most of, or else the nearest within a roof's lean."""
    pairs = shapely.STRtree(buildings).query(arrays, "dwithin", LEAN_M)
    merit = np.zeros(pairs.shape[1])
    contested = np.bincount(pairs[0], minlength=len(arrays))[pairs[0]] > 1
    ours, theirs = arrays[pairs[0, contested]], buildings[pairs[1, contested]]
    merit[contested] = shapely.area(shapely.intersection(ours, theirs)) - shapely.distance(ours, theirs)
    return _best(len(arrays), pairs, merit)


def systems_of(arrays: Array, systems: Array, buildings: Array | None) -> Array:
    """The nearest. With buildings, one on the same roof at any distance, and none on another roof."""
    pairs = shapely.STRtree(systems).query(arrays, "dwithin", ADDRESS_M)
    same_roof = np.zeros(pairs.shape[1], bool)
    if buildings is not None:
        roofs, homes = buildings_of(arrays, buildings), buildings_of(systems, buildings)
        housed = np.flatnonzero(homes != NONE)
        first_on = _best(len(buildings), np.array([homes[housed], housed]), np.zeros(len(housed)))
        far = np.flatnonzero((roofs != NONE) & (first_on[roofs] != NONE))
        pairs = np.hstack([pairs, [far, first_on[roofs[far]]]])
        pairs = pairs[
            :,
            (roofs[pairs[0]] == homes[pairs[1]]) | (roofs[pairs[0]] == NONE) | (homes[pairs[1]] == NONE),
        ]
        same_roof = (roofs[pairs[0]] == homes[pairs[1]]) & (roofs[pairs[0]] != NONE)
    return _best(
        len(arrays), pairs, 1e6 * same_roof - shapely.distance(arrays[pairs[0]], systems[pairs[1]])
    )


def sums(owners: Array, count: int, values: Array | None = None) -> Array:
    """Of each owner, and last of those with none."""
    return np.bincount(np.where(owners == NONE, count, owners), values, count + 1)
