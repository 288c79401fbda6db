import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.windows import Window

from pscnn_ray.imagery.grid import IDENTITY, Grid
from pscnn_ray.mapping.pieces import draw_arrays, find_arrays, unite


@given(st.integers(0, 9999), st.floats(0, 1))
def test_outlines_are_valid_and_cover_exactly_the_pixels(seed, share):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, 25, 2)) < share
    outlines = [found.outline for found in find_arrays(mask * np.uint8(255), 0.5, (100, 2000))]
    rows, columns = np.nonzero(mask)
    pixels = shapely.box(columns + 100, rows + 2000, columns + 101, rows + 2001)
    assert all(o.is_valid and o.geom_type.endswith("Polygon") for o in outlines)
    assert sum(outline.area for outline in outlines) == mask.sum()
    assert shapely.union_all(outlines).symmetric_difference(shapely.union_all(pixels)).is_empty


@given(st.integers(0, 9999), st.floats(0, 1))
def test_drawing_outlines_gives_back_any_window_of_the_mask(seed, share):
    rng = np.random.default_rng(seed)
    mask = rng.random((24, 30)) < share
    outlines = np.array([found.outline for found in find_arrays(mask * np.uint8(255), 0.5)], object)
    left, top, width, height = rng.integers((0, 0, 1, 1), (15, 12, 17, 14)).tolist()
    drawn = draw_arrays(outlines, Window(left, top, width, height))
    assert np.array_equal(drawn, mask[top : top + height, left : left + width])


@given(st.integers(0, 10**6), st.sampled_from([0.55, 0.7, 0.9]), st.integers(5, 35))
def test_pieces_with_holes_unite_to_the_ground_that_they_cover(seed, share, cut):
    """The two halves overlap by two columns, as neighbouring files may."""
    mask = (np.random.default_rng(seed).random((30, 40)) < share) * np.uint8(255)
    found = find_arrays(mask[:, : cut + 2], 0.5) + find_arrays(mask[:, cut:], 0.5, (cut, 0))
    whole = unite([(Grid(40, 30, None, IDENTITY, 0.3), array.outline) for array in found])
    assert whole.is_valid
    assert whole.equals(shapely.union_all([array.outline for array in found]))
