import numpy as np
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.windows import Window

from pscnn_ray.imagery.grid import IDENTITY, Grid
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.labels.read import Labelled
from pscnn_ray.labels.split import split
from tests.support import NORTH_UP, UTM

CITY = Source("city", Grid(3000, 3000, UTM, NORTH_UP[:6]), (0.3, 0.3), (1, 2, 3), 255, None)


def scattered(seed, count=400):
    corners = np.random.default_rng(seed).integers(2900, size=(count, 2)).tolist()
    return [
        Labelled(Tile(CITY, Window(*at, 64, 64)), n % 2 == 0, str(n)) for n, at in enumerate(corners)
    ]


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_no_ground_is_both_held_out_and_trained_on_and_more_labels_change_no_verdict(seed):
    labelled = scattered(seed)
    held_out, unused = np.array(split(labelled, 0.1, seed))
    assert 0.03 < held_out.mean() < 0.2
    assert unused.mean() < 0.08
    boxes = np.array([CITY.grid.footprint(row.tile.window, UTM) for row in labelled])
    common = shapely.union_all(boxes[held_out]).intersection(
        shapely.union_all(boxes[~held_out & ~unused])
    )
    assert common.area < 1e-3
    assert split(labelled[100:], 0.1, seed)[0] == held_out[100:].tolist()


def test_images_with_no_place_go_by_their_pixels():
    def tile(name, content):
        source = Source(name, Grid(64, 64, None, IDENTITY, 0.3), (0.3, 0.3), (1, 2, 3), 255, None)
        return Labelled(Tile.whole(source), content % 2 == 0, str(content))

    held_out, unused = split([tile(f"{folder}/{n}", n) for folder in "ab" for n in range(500)], 0.1, 0)
    assert held_out[:500] == held_out[500:]
    assert 30 < sum(held_out[:500]) < 70
    assert not any(unused)


def test_a_few_labels_always_leave_both_kinds_to_train_on():
    labelled = scattered(0, count=2)
    assert not any(any(flags) for seed in range(30) for flags in split(labelled, 0.5, seed))
