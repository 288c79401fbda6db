import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.arrays import PANEL, STRIDE
from pscnn_ray.method.edges import cut_by_edge


@given(st.integers(0, 999), st.sampled_from([32, 48, 96]), st.floats(0, 0.99), st.booleans())
def test_an_edge_repeats_one_row_for_a_cell_and_the_label_follows(seed, side, place, has_panels):
    label = np.zeros((side, side), np.uint8)
    label[int(place * side) :][:7, 5:12] = has_panels
    rows, columns = np.indices(label.shape, np.uint8)
    tile = np.dstack([rows, columns, label])

    cut, its_label = cut_by_edge(tile, label, 16, np.random.default_rng(seed))

    assert cut.shape == tile.shape
    np.testing.assert_array_equal(its_label, cut[..., 2])
    np.testing.assert_array_equal(cut[..., 1], columns)
    steps = np.abs(np.diff(cut[:, 0, 0].astype(int)))
    assert not steps[:STRIDE].any()
    assert (steps[STRIDE : STRIDE + side // 2 - 1] == 1).all()
    assert (PANEL in its_label[STRIDE]) == has_panels
