from itertools import repeat
from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.stages.feed import labelled_batches


@given(st.sampled_from([64, 96, 128]), st.integers(0, 99))
def test_a_zoomed_and_turned_label_still_lies_on_its_panel(size, seed):
    rng = np.random.default_rng(seed)
    top, left = rng.integers(size - 20, size=2)
    label = np.zeros((size, size), np.uint8)
    label[top : top + 20, left : left + 12] = 1

    def pixels(rows):
        return np.stack([np.dstack([label * 200] * 3)] * len(rows))

    pixels.tiling = SimpleNamespace(side=size)
    rows = repeat({"mask": label.tobytes(), "height": size, "width": size})
    tiles, masks = next(labelled_batches(rows, iter(()), (16, 0), pixels, 64, rng, augment=True))
    assert masks.shape == tiles.shape[:3] == (16, 64, 64)
    bright = tiles[..., 1] > tiles[..., 1].max((1, 2), keepdims=True) * 0.6
    assert (bright & (masks == 1)).sum() / (bright | (masks == 1)).sum() > 0.85
    assert len(set(masks.sum((1, 2)).tolist())) > 4
