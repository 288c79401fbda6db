"""As much of the GPU's and DDP's paths as a CPU can run."""

import os
import subprocess
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

from pscnn_ray import load_model
from pscnn_ray.mapping.cascade import GPU_SIDES_CELLS
from pscnn_ray.mapping.model import load_networks
from pscnn_ray.networks.devices import Batched, best_device
from pscnn_ray.runtime.ddp import Rank
from pscnn_ray.runtime.resources import Request
from pscnn_ray.runtime.tasks import Setup
from tests.support import ROOT, scene


def test_a_worker_that_was_given_no_gpu_uses_none():
    with mock.patch("torch.cuda.is_available", return_value=True), mock.patch.dict("os.environ"):
        for gpus, kind in ((1, "cuda"), (0, "cpu")):
            Setup(Request(1, 1, gpus, torch.get_num_threads()))()
            assert best_device().type == kind


@pytest.mark.parametrize(("offset", "precision"), [(0, "bfloat16"), (1e6, "float32")])
def test_an_untried_precision_stays_only_if_it_agrees(offset, precision):
    def network(pixels):
        rows = (pixels + offset).flatten(1)
        return (rows @ torch.eye(rows.shape[1])).float() - offset

    tiles = np.random.default_rng(0).integers(256, size=(3, 4, 4, 3), dtype=np.uint8)
    predict = Batched(network, torch.device("cpu"), torch.bfloat16, trials=1)
    for _ in range(2):
        np.testing.assert_allclose(predict(tiles), tiles.transpose(0, 3, 1, 2).reshape(3, -1), atol=1)
    assert predict.precision == precision


def test_a_gpu_gets_few_shapes_and_the_same_arrays(model):
    cascade, shapes = load_networks(load_model(model), "auto", False, 1).cascade, []
    pixels, mask = scene(700, 900, [(40 + 90 * n, 30 + 110 * n, 5 + 9 * n, 40) for n in range(7)])

    def unet(tiles):
        shapes.append(tiles.shape[1:3])
        return cascade.unet(tiles)

    def proposal(image):
        return cascade.unet(image).reshape(1, image.shape[1] // 8, 8, -1, 8).max((2, 4))

    image = pixels, np.zeros_like(mask), np.diag([0.15, -0.15])
    plain, batched = (
        replace(cascade, unet=unet, proposal=proposal, few_shapes=few) for few in (False, True)
    )
    expected = plain(*image)
    shapes.clear()
    np.testing.assert_array_equal(batched(*image), expected)
    assert set(shapes) <= {(16 * side, 16 * side) for side in GPU_SIDES_CELLS}
    assert len(shapes) <= 3


@pytest.mark.parametrize("workers", range(1, 9))
def test_workers_together_take_the_batch_that_one_would(workers):
    shares = np.array([Rank.share_of(mock.Mock(index=n, count=workers), 9, 7) for n in range(workers)])
    assert shares.sum(0).tolist() == [9, 7]
    assert np.ptp(shares.sum(1)) <= 1


SHARED_NORM = """
import copy, sys, torch
from pscnn_ray.networks.shared_norm import share_batch_norm

rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
torch.manual_seed(0)
alone = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3), torch.nn.BatchNorm2d(4))
tiles = torch.randn(6, 3, 8, 8)
share_batch_norm(shared := copy.deepcopy(alone))
alone(tiles).exp().mean().backward()
(parallel := torch.nn.parallel.DistributedDataParallel(shared))(tiles[rank::2]).exp().mean().backward()
for one, other in zip(alone.parameters(), shared.parameters()):
    torch.testing.assert_close(one.grad, other.grad)
torch.testing.assert_close(alone[1].running_var, shared[1].running_var)
"""


def test_two_workers_get_the_gradients_of_one(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen([sys.executable, "-c", SHARED_NORM, n, tmp_path / "store"], env=environment)
        for n in "01"
    ]
    assert [rank.wait(120) for rank in ranks] == [0, 0]


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_the_cpu():
    said = subprocess.check_output(
        [sys.executable, ROOT / "benchmarks/gpu.py", "--cpu", "--brief"], text=True
    )
    assert said.count('"agrees": true') >= 5
    assert said.count("times_the_unet") == 2
