from itertools import islice, repeat

import numpy as np
import pytest

from pscnn_ray import Config
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.store import tables
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.training.feed import labelled_batches
from pscnn_ray.training.rows import rows_of


@pytest.fixture
def city(tmp_path):
    """A run whose user marked 200 tiles "none", and whose mining found 60,000 more."""
    run = Run(str(tmp_path), Config(), Tiling(0.15, 128), 0.3)
    marked = [{"id": f"user {n}", "label": False, "held_out": False, "weight": 0.12} for n in range(200)]
    tables.write(run / LABELLED_TILES, marked, tables.LABELLED_TILES)
    tables.write(run / f"negatives/{tables.part_name(0)}", marked, tables.NEGATIVES)
    for part in range(1, 61):
        mined = [{"id": f"{part} {n}", "weight": 0.1} for n in range(1000)]
        tables.write(run / f"negatives/{tables.part_name(part)}", mined, tables.NEGATIVES)
    run.record("mining", {"negatives": 60_200, "mined": 0, "labelled": 0})
    return run


@pytest.mark.parametrize(("augment", "views"), [(False, 1), ("turns", 8)])
def test_turns_move_a_tile_with_its_label_and_change_no_colour(augment, views):
    label = np.zeros((16, 16), np.uint8)
    label[2:5, 3:12] = 1
    row, tile = {"mask": label.tobytes(), "height": 16, "width": 16}, np.dstack([200 * label + 7] * 3)
    batches = labelled_batches(
        repeat(row),
        iter(()),
        (100, 0),
        lambda rows: [tile] * len(rows),
        16,
        np.random.default_rng(0),
        augment,
    )
    _, tiles, labels = next(batches)
    np.testing.assert_array_equal(tiles[..., 0], 200 * labels + 7)
    assert len(np.unique(labels, axis=0)) == views


def test_in_a_city_the_users_negatives_all_reach_the_unet_beside_those_from_all_over(city):
    epochs = [
        [row["id"] for row in islice(rows_of(city, 0, np.random.default_rng(n))[1], 1400)]
        for n in range(13)
    ]
    assert all(sum(name.startswith("user") for name in epoch) == 280 for epoch in epochs)
    assert all(len({name.split()[0] for name in epoch}) > 12 for epoch in epochs)
    assert len({name for epoch in epochs for name in epoch if name.startswith("user")}) == 200
