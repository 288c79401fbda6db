import numpy as np
import pytest
import torch

from pscnn_ray.networks.dinov2 import Dinov2, Encoder, as_timm
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.networks.quantise import to_int8


@pytest.mark.parametrize("patches", [3, 5, 8])
def test_our_dinov2_gives_the_librarys_features(dinov2, patches):
    network, published = dinov2
    ours = Dinov2(as_timm(published), patches)
    pixels = 255 * torch.rand(2, 3, 14 * patches, 14 * patches)
    tokens = network(ours.normalise(pixels), output_hidden_states=True).hidden_states[3][:, 1:]
    expected = torch.nn.functional.layer_norm(tokens, (128,))
    torch.testing.assert_close(ours(pixels).flatten(2).mT, expected, atol=1e-3, rtol=0)


def test_in_int8_a_tiles_company_does_not_change_its_answer(dinov2):
    tiles = np.random.default_rng(0).integers(256, size=(3, 32, 32, 3), dtype=np.uint8)
    tiles[1] //= 8
    int8 = OnnxNetwork(to_int8(PatchClassifier(as_timm(dinov2[1]), 4).eval(), tiles), 1)
    np.testing.assert_array_equal(int8(tiles)[1:2], int8(tiles[1:2]))


def test_the_encoder_gives_two_of_the_librarys_layers(dinov2):
    network, published = dinov2
    ours, pixels = Encoder(as_timm(published), 6), 255 * torch.rand(2, 3, 84, 84)
    layers = network(ours.normalise(pixels), output_hidden_states=True).hidden_states[2:]
    expected = torch.cat([torch.nn.functional.layer_norm(tokens, (128,)) for tokens in layers], 2)
    torch.testing.assert_close(ours(pixels), expected, atol=1e-3, rtol=0)
