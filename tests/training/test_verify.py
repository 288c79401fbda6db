import numpy as np
import pytest
import torch

from pscnn_ray.arrays import PANEL
from pscnn_ray.mapping.verification import CROP_PIXELS
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.dinov2 import first_layers
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.training.verify import teach_verifier, verifier_crops


def redness(tiles):
    return tiles[..., 0].astype(np.float32)


@pytest.mark.parametrize("side", [16, 64, 100, 150])
def test_a_crop_holds_the_array_or_the_unets_mistake_wherever_it_lies(side):
    rng = np.random.default_rng(side)
    tiles, labels = np.zeros((40, 128, 128, 3), np.uint8), np.zeros((40, 128, 128), np.uint8)
    for n, (row, column) in enumerate([(0, 0), (124, 124), (0, 124), *rng.integers(125, size=(37, 2))]):
        tiles[n, row : row + 4, column : column + 4, 0] = 255
        labels[n, row : row + 4, column : column + 4] = PANEL * (n % 2)
    crops, masks = verifier_crops(tiles, labels, redness, side, rng)
    assert crops.shape == (40, CROP_PIXELS, CROP_PIXELS, 3)
    assert (redness(crops).max((1, 2)) > 200).all()
    assert not masks[::2].any()
    np.testing.assert_allclose(
        masks[1::2].mean((1, 2)), redness(crops[1::2]).mean((1, 2)) / 255, rtol=0.1
    )


def test_a_small_array_is_shown_as_often_as_a_large_one():
    labels = np.zeros((200, 128, 128), np.uint8)
    labels[:, :3, :3] = labels[:, 80:, 80:] = PANEL
    tiles = np.zeros((*labels.shape, 3), np.uint8)
    _, masks = verifier_crops(tiles, labels, pytest.fail, 32, np.random.default_rng(0))
    assert 0.4 < np.mean(masks.sum((1, 2)) == 9) < 0.6


def test_the_verifier_learns_which_patches_are_panel_and_its_encoder_moves_little(dinov2):
    rng = np.random.default_rng(0)

    def batches():
        while True:
            masks = np.kron(rng.random((8, 4, 4)) < 0.3, np.ones((16, 16))).astype(np.uint8)
            yield rng.integers(100, size=(8, 64, 64, 3), dtype=np.uint8) + 150 * masks[..., None], masks

    torch.manual_seed(0)
    verifier = PatchClassifier(first_layers(dinov2[1], 1 / 3), 4)
    before = {name: value.clone() for name, value in verifier.named_parameters()}
    teach_verifier(verifier, batches(), 80, lambda share: None)

    crops, masks = next(batches())
    judged = Batched(verifier, torch.device("cpu"))(crops) > 0
    assert np.mean(judged == masks[:, ::16, ::16]) > 0.95
    moved = {name: (value - before[name]).abs().max() for name, value in verifier.named_parameters()}
    assert 0 < moved["encoder.vit.blocks.0.mlp.fc1.weight"] < moved["head.layers.2.weight"] / 10
    assert not verifier.training
