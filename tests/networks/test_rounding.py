import numpy as np
import pytest
import torch
from torch import nn

from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.quantise import to_int8
from pscnn_ray.networks.rounding import WEIGHT_LEVELS, cap_first_layer, rounded

CPU = torch.device("cpu")


@pytest.mark.parametrize("seed", range(5))
def test_rounding_keeps_each_channels_scale_and_beats_the_nearest_level(seed):
    torch.manual_seed(seed)
    weights = torch.randn(6, 5, 3, 3)
    inputs = (torch.randn(5, 1, 500) + 0.2 * torch.randn(5, 9, 500)).flatten(
        0, 1
    )  # Neighbours are alike.
    step = weights.abs().amax((1, 2, 3), keepdim=True) / WEIGHT_LEVELS
    levels = rounded(weights, inputs @ inputs.T) / step
    torch.testing.assert_close(levels, levels.round())
    assert levels.abs().amax((1, 2, 3)).round().tolist() == [WEIGHT_LEVELS] * 6

    def error(levels):
        return ((levels * step - weights).flatten(1) @ inputs).norm()

    assert error(levels) < 0.7 * error((weights / step).round())


def test_inputs_that_never_fire_leave_each_weight_at_its_nearest_level():
    weights = torch.tensor([WEIGHT_LEVELS, 1.4, -2.6]).view(1, 3, 1, 1)
    assert rounded(weights, torch.zeros(3, 3)).flatten().tolist() == [WEIGHT_LEVELS, 1, -3]


def test_int8_keeps_weights_that_are_each_too_small_for_its_grid():
    network = nn.Sequential(nn.Conv2d(3, 2, 3, bias=False), nn.Conv2d(2, 1, 1, bias=False)).eval()
    network[0].weight.data.fill_(1 / 3)[:, 0, 0, 0] = WEIGHT_LEVELS
    network[1].weight.data.fill_(1)
    tiles = np.full((1, 8, 8, 3), 200, np.uint8)
    int8 = OnnxNetwork(to_int8(network, tiles), 1)
    np.testing.assert_allclose(int8(tiles), Batched(network, CPU, torch.float32)(tiles), rtol=0.02)


def test_the_cap_cuts_the_rarest_values_of_the_first_layer_alone():
    network = nn.Sequential(nn.ReLU(), nn.ReLU())
    tiles = np.random.default_rng(0).integers(100, size=(4, 128, 128, 3), dtype=np.uint8)
    tiles[2, 5, 5, 0] = 255
    cap_first_layer(network, tiles)
    capped = Batched(network, CPU, torch.float32)(tiles)
    np.testing.assert_array_equal(capped, np.minimum(tiles, 99).transpose(0, 3, 1, 2))
    assert isinstance(network[1], nn.ReLU)
