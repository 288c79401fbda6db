import numpy as np
import pytest
import torch
from transformers import Dinov2Config, Dinov2Model

from pscnn_ray.method.dinov2 import Dinov2, first_layers
from pscnn_ray.method.opinion import Opinion
from pscnn_ray.method.quantise import to_int8
from pscnn_ray.method.runtime import OnnxNetwork
from pscnn_ray.store import weights


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The library's network with random weights, and those as it publishes them."""
    torch.manual_seed(0)
    shape = {"hidden_size": 128, "num_attention_heads": 2, "num_hidden_layers": 3, "image_size": 70}
    network = Dinov2Model(Dinov2Config(**shape)).eval().requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.1 * torch.randn_like(parameter)
    network.save_pretrained(folder := tmp_path_factory.mktemp("dinov2"))
    return network, weights.pretrained(str(folder))


@pytest.mark.parametrize("patches", [3, 5, 8])
def test_our_dinov2_gives_the_librarys_features(reference, patches):
    network, published = reference
    ours = Dinov2(first_layers(published, 2 / 3), patches)
    pixels = 255 * torch.rand(2, 3, 14 * patches, 14 * patches)
    tokens = network(ours.normalise(pixels), output_hidden_states=True).hidden_states[2][:, 1:]
    expected = torch.nn.functional.layer_norm(tokens, (128,))
    torch.testing.assert_close(ours(pixels).flatten(2).mT, expected, atol=1e-3, rtol=0)


def test_in_int8_a_tiles_company_does_not_change_its_answer(reference):
    tiles = np.random.default_rng(0).integers(256, size=(3, 32, 32, 3), dtype=np.uint8)
    tiles[1] //= 8
    int8 = OnnxNetwork(to_int8(Opinion(first_layers(reference[1], 1), 4).eval(), tiles), 1)
    np.testing.assert_array_equal(int8(tiles)[1:2], int8(tiles[1:2]))
