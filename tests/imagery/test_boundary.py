import pickle

import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.imagery.boundary import Boundary


@given(st.integers(0, 999), st.integers(1, 30), st.integers(0, 200))
def test_overlapping_polygons_hold_what_their_union_holds_also_on_a_worker(seed, polygons, points):
    rng = np.random.default_rng(seed)
    rings = shapely.buffer(shapely.points(rng.uniform(0, 1, (polygons, 2))), 0.2).tolist()
    rings = [ring.difference(ring.centroid.buffer(0.1)) for ring in rings]
    places = shapely.points(rng.uniform(-0.5, 1.5, (points, 2)))
    boundary = pickle.loads(pickle.dumps(Boundary(shapely.GeometryCollection(rings))))
    expected = shapely.intersects(shapely.union_all(rings), places)
    np.testing.assert_array_equal(boundary.holds(places), expected)
