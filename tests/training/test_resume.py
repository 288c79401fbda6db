import shutil
from unittest import mock

import numpy as np
import pytest

from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import weights
from pscnn_ray.store.networks import load_unet
from pscnn_ray.store.run import Run
from pscnn_ray.training import correct, propose
from tests.support import rows


@pytest.fixture
def copy(run, tmp_path):
    return Run.open(str(shutil.copytree(run, tmp_path / "run")))


def test_the_proposal_network_goes_on_from_its_checkpoint(copy, monkeypatch):
    monkeypatch.setattr(propose, "CHECKPOINT_STEPS", 100)
    results, shares = [], []
    for _ in range(2):
        shares.append([])
        propose.train_proposal_network(copy, shares[-1].append)
        results.append(weights.read(copy / "model/screen.safetensors"))
        shutil.rmtree(copy / "checkpoints/proposal/checkpoint_000002")
    assert list(map(len, shares)) == [150, 50]
    assert all(value.equal(results[1][name]) for name, value in results[0].items())


def test_correction_gives_the_same_labels_when_the_trainer_predicts(shared_ray, copy):
    import torch

    network, results = load_unet(copy, torch.device("cpu")), []
    for on_a_gpu in (False, True):
        with mock.patch.object(correct, "on_a_gpu", return_value=on_a_gpu):
            counts = correct.correct_labels(copy, network, 1, Request(2, 1, 0, 1))
        results.append([row["label_area"] for row in rows(copy.labels_after(1))])
    assert counts["accept"]
    np.testing.assert_allclose(*results, atol=3)
