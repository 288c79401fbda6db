from itertools import repeat
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.windows import Window

from pscnn_ray.imagery.grid import IDENTITY, Grid
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile, Tiling
from pscnn_ray.imagery.windows import area, centred, partition
from pscnn_ray.mapping.blocks import plan
from pscnn_ray.store.tables import tile_row
from pscnn_ray.training.feed import Pixels, labelled_batches
from tests.support import save, scene, source_of


@given(st.integers(1, 5000), st.integers(1, 5000), st.sampled_from([0.05, 0.3, 1.0, 4.0]))
def test_a_map_visits_every_pixel_exactly_once(width, height, gsd):
    source = Source("a", Grid(width, height, None, IDENTITY, gsd), (gsd, gsd), (1, 2, 3), 255, None)
    visits = np.zeros((height, width), np.uint8)
    blocks = [
        block
        for part in plan(SimpleNamespace(sources=[source], boundary=None, covered=lambda _: None), 0.15)
        for block in part.blocks
    ]
    for block in blocks:
        visits[block.window.toslices()] += 1
    assert (visits == 1).all()
    assert sum(area(block.window) for block in blocks) == visits.size


def test_the_papers_tiles_lie_at_16_80_and_144():
    assert {window.col_off for window in centred(224, 224, 64, 64)} == {16, 80, 144}


@pytest.mark.parametrize(("width", "columns"), [(20, [0]), (96, [0]), (97, [0, 33]), (1060, [960, 996])])
def test_tiles_are_cut_as_they_are_later_read(width, columns, tmp_path):
    pixels = np.random.default_rng(0).integers(1, 256, (64, width, 3), np.uint8)
    source, tiling = source_of(save(tmp_path / "a.tif", pixels)), Tiling(0.15, 128)
    cut = [pair for block in tiling.blocks(source) for pair in zip(*tiling.cut(block), strict=True)]
    tiles = [tile for tile, _ in cut]
    assert [tile.window.col_off for tile in tiles][-2:] == columns
    assert len({tile.id for tile in tiles}) == sum(map(tiling.count, tiling.blocks(source)))
    np.testing.assert_array_equal([image for _, image in cut], tiling.read(tiles))


@pytest.mark.parametrize("gsd", [0.05, 0.1, 0.3])
def test_a_panel_has_one_size_in_a_tile_at_any_resolution(gsd, tmp_path):
    side, panel = round(19.2 / gsd), round(6 / gsd)
    path = save(tmp_path / "a.tif", scene(side, side, [(0, 0, panel, panel)])[0], None, None)
    (tile,) = Tiling(0.15, 128).read([Tile.whole(source_of(path, gsd=gsd))])
    assert (tile[..., 2] > 150).sum() == pytest.approx(40 * 40, abs=2)


def test_the_proposal_network_learns_from_pixels_as_sharp_as_mapping_shows_it(tmp_path):
    pixels, mask = scene(64, 64, [(10, 20, 12, 30)])
    tile = Tile.whole(source_of(save(tmp_path / "a.tif", pixels)))
    row = tile_row(tile, height=128, width=128, mask=mask.repeat(2, 0).repeat(2, 1).tobytes())
    coarse, rng = Pixels(Tiling(0.15, 128).coarser(2)), np.random.default_rng(0)
    _, tiles, labels = next(labelled_batches(repeat(row), iter(()), (1, 0), coarse, 64, rng, False))
    np.testing.assert_array_equal(tiles[0], pixels)
    np.testing.assert_array_equal(labels[0], mask)


@given(
    st.lists(st.tuples(*[st.integers(0, 90)] * 2, *[st.integers(1, 40)] * 2), max_size=4),
    st.integers(1, 50),
)
def test_a_sparse_raster_gets_just_the_windows_that_hold_its_pixels(places, side):
    covered = np.zeros((70, 80), bool)
    for place in places:
        covered[Window(*place).toslices()] = True
    wanted = [window for window in partition(80, 70, side, side) if covered[window.toslices()].any()]
    assert partition(80, 70, side, side, [Window(*place) for place in places]) == wanted
