import pytest
import torch
from transformers import Dinov2Config, Dinov2Model

from pscnn_ray.store import weights


@pytest.fixture(scope="session")
def dinov2(tmp_path_factory):
    """The library's DINOv2 with random weights, and those as it publishes them."""
    torch.manual_seed(0)
    shape = {"hidden_size": 128, "num_attention_heads": 2, "num_hidden_layers": 3, "image_size": 70}
    network = Dinov2Model(Dinov2Config(**shape)).eval().requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.1 * torch.randn_like(parameter)
    network.save_pretrained(folder := tmp_path_factory.mktemp("dinov2"))
    return network, weights.pretrained(str(folder))
