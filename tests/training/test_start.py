import numpy as np
import pytest
import torch
from torch import nn

from pscnn_ray import Config, load_model
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.run import Run
from pscnn_ray.training.blend import blended, first_as_good_as_best
from pscnn_ray.training.start import copy_start, load_teacher
from tests.commands.test_ready import grainy, house


def test_the_teacher_outlines_an_array_at_the_runs_resolution(tmp_path):
    run = Run(str(tmp_path), Config(), Tiling(0.2, 128), 0.2)
    copy_start(Console(), run, load_model())
    image, mask = (own[50:178, 36:164] for own in house((30, 31, 38), (38, 39, 46)))
    (seen,) = load_teacher(run, torch.device("cpu")).predict(grainy(image, strength=4)[None])
    assert np.median(seen[~mask]) < 0.1 < 0.9 < np.median(seen[mask])


@pytest.mark.parametrize(
    ("changes", "lends"), [({}, True), ({"verifier.recall": 0.9}, False), ({"mapper.width": 8}, False)]
)
def test_the_ready_verifier_goes_only_to_a_like_unet_that_fits_none(changes, lends):
    assert load_model().card.lends_verifier_to(Config.preset("default", changes)) == lends


def test_a_blend_keeps_its_share_of_the_way_from_the_start():
    network = nn.Linear(1, 1, bias=False)
    nn.init.constant_(network.weight, 5)
    assert blended(network, {"weight": torch.ones(1, 1).half()}, 0.25).weight.item() == 2
    assert network.weight.item() == 5


@pytest.mark.parametrize(
    ("mistakes", "chosen"),
    [((9, 9, 8), 0), ((20, 8, 8), 1), ((30, 20, 8), 2), ((8, 8, 8), 0), ((8, 20, 30), 0)],
)
def test_a_network_leaves_its_start_only_for_a_gain_beyond_noise(mistakes, chosen):
    rng = np.random.default_rng(0)
    errors = np.array([rng.permutation(80) < count for count in mistakes], float)
    assert first_as_good_as_best(errors) == chosen
