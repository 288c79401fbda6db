import numpy as np
import pytest
import torch
from torch import nn

from pscnn_ray import Config
from pscnn_ray.evaluation.baselines import DeepSolar, hwsl, low_rank_residual
from pscnn_ray.networks import devices
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.proposal import ProposalNetwork, calibrate
from pscnn_ray.networks.quantise import agreeing, agreement_with_float32, to_int8
from pscnn_ray.networks.unet import Merge, build_unet
from pscnn_ray.store import weights
from pscnn_ray.training.learner import learning_rate
from tests.support import scene

CPU = torch.device("cpu")
PAPER = Config.preset("paper")


@pytest.mark.parametrize("architecture", ["unet", "coarse_unet", "encoder"])
@pytest.mark.parametrize("backbone", ["tiny", "resnet18", "vgg16"])
def test_every_unet_gives_a_logit_for_each_pixel(architecture, backbone):
    logits = Batched(build_unet(architecture, backbone, 4).eval(), CPU)(
        np.zeros((2, 32, 48, 3), np.uint8)
    )
    assert logits.shape == (2, 32, 48)
    assert np.isfinite(logits).all()


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (6, 6)])
def test_a_merge_is_one_convolution_over_the_doubled_level_and_its_skip(size):
    torch.manual_seed(0)
    merge = Merge(5 + 3, 4).double()
    below = torch.randn(2, 5, *size).double().requires_grad_()
    doubled = nn.functional.interpolate(below, scale_factor=2)
    skip = torch.randn(2, 3, *doubled.shape[2:]).double()
    plain, joined = merge(torch.cat([doubled, skip], 1)), merge.join(below, skip)
    torch.testing.assert_close(joined, plain)
    gradients = [torch.autograd.grad(y.sin().sum(), [below, merge[0].weight]) for y in (joined, plain)]
    torch.testing.assert_close(*gradients)


def test_the_coarse_unet_is_the_papers_on_pixels_twice_as_wide():
    coarse, fine = (build_unet(name, "vgg16", 4).eval() for name in ("coarse_unet", "unet"))
    coarse.load_state_dict(fine.state_dict())
    pixels = 255 * torch.rand(1, 3, 24, 40)
    expected = nn.functional.interpolate(fine(pixels)[:, None], scale_factor=2, mode="bilinear")
    torch.testing.assert_close(coarse(nn.functional.interpolate(pixels, scale_factor=2)), expected[:, 0])


def test_the_paper_preset_has_the_published_figures():
    classifier, mapper = PAPER.classifier, PAPER.mapper
    assert (classifier.backbone, classifier.optimiser, classifier.rate) == ("vgg16", "rmsprop", 1e-4)
    assert (classifier.batch, mapper.batch, mapper.warmup_epochs, 2 * (mapper.rounds + 1)) == (
        16,
        15,
        800,
        40,
    )
    rates = [learning_rate(mapper, epoch * 100, 100, 84_000) for epoch in (1, 19, 20, 40)]
    assert rates == pytest.approx([1e-3, 1e-3, 8e-4, 6.4e-4])
    unet = build_unet(mapper.architecture, "vgg16", mapper.width)
    assert [block[0].out_channels for block in unet.down] == [64, 128, 256, 512, 1024]
    _, (conv4_3,) = Classifier(classifier, 64).tap(torch.zeros(1, 3, 64, 64), PAPER.mining.layers)
    assert conv4_3.shape == (1, 512, 8, 8)


def test_a_batch_that_runs_out_of_memory_is_halved():
    def fits_three(pixels):
        if len(pixels) > 3:
            raise torch.OutOfMemoryError
        return pixels[:, 0, 0, 0]

    tiles = np.arange(20, dtype=np.uint8).reshape(20, 1, 1, 1).repeat(3, 3)
    assert Batched(fits_three, CPU)(tiles).tolist() == list(range(20))


@pytest.mark.parametrize(("outlier", "kept"), [(0, True), (1e5, False)])
def test_int8_is_dropped_when_it_disagrees(outlier, kept):
    network = nn.Sequential(nn.Conv2d(3, 2, 1, bias=False), nn.Conv2d(2, 1, 1, bias=False)).eval()
    # A huge channel that the answer doesn't use leaves int8 no steps for the one that it does.
    network[0].weight.data = torch.tensor([[-1.0, 0, 1], [outlier, 0, 0]]).view(2, 3, 1, 1)
    network[1].weight.data = torch.tensor([1.0, 0]).view(1, 2, 1, 1)
    tiles = scene()[0][None]
    agreement = agreement_with_float32(
        network,
        to_int8(network, tiles),
        tiles,
        lambda a, b: np.mean(b[a > 0] > 0) * np.mean(b[a <= 0] <= 0),
    )
    assert ("int8" in agreeing(agreement, 0.95)) == kept == (agreement["int8"] > 0.95)


@pytest.mark.parametrize("backbone", ["resnet18", "vgg16", "tiny"])
def test_the_proposal_network_starts_from_the_unet_and_judges_each_cell(backbone):
    proposal, mapper = ProposalNetwork(backbone), build_unet("encoder", backbone, 4)
    missing, _ = proposal.load_state_dict(mapper.state_dict(), strict=False)
    assert missing == ["judge.weight", "judge.bias"]
    assert proposal(torch.zeros(2, 3, 24, 40)).shape == (2, 3, 5)


def test_the_proposals_let_the_asked_share_through():
    cells = np.linspace(-10, 0, 201).reshape(-1, 1, 1) * np.ones((3, 3))
    levels = np.full((201, 48, 48), 255)
    levels[:50] = 100  # Too faint to be kept, so they don't count.
    levels[50:100, 5:] = 0  # Nor do slivers along the edge.
    assert calibrate(cells, levels, Config().mapping, 1, 0.9) == pytest.approx(-4.5)


def test_an_earlier_formats_proposal_network_gives_the_answers_that_it_gave(tmp_path):
    earlier = ProposalNetwork("resnet18").eval()
    earlier.stages.layer2 = earlier.stages.layer2[:1]
    weights.write(path := str(tmp_path / "screen.safetensors"), earlier.state_dict())
    pixels = 255 * torch.rand(1, 3, 32, 32)
    torch.testing.assert_close(
        weights.read_proposal_network(path, "resnet18").eval()(pixels), earlier(pixels)
    )


def test_deepsolar_trains_one_convolution_at_a_time():
    branch = DeepSolar(8)
    for depth in range(2):
        branch.deepen()
        learning = {name.rsplit(".", 1)[0] for name, p in branch.named_parameters() if p.requires_grad}
        assert learning == {f"convolutions.{depth}.0", f"heads.{depth}"}


def test_low_rank_recovery_finds_the_entry_that_disagrees():
    matrix = np.outer([1, 0.9, 1.1, 1], np.linspace(0.5, 1, 60))
    matrix[2, 7] += 3
    assert np.abs(low_rank_residual(matrix)).argmax() == 2 * 60 + 7


def test_hwsl_snaps_noisy_saliency_to_the_image():
    tile, panel = scene(64, 64, [(16, 16, 24, 24)])
    noise = np.random.default_rng(0).random((2, 3, 64, 64))
    found = hwsl(tile, noise + np.stack([~panel, panel])[:, None]) > 0.5
    np.testing.assert_array_equal(found, panel)


@pytest.mark.parametrize("shape", [(3, 32, 80), (1, 48, 16)])
def test_the_int8_unet_follows_float32_at_sizes_it_was_not_exported_with(shape):
    torch.manual_seed(0)
    mapper, rng = build_unet("encoder", "tiny", 8), np.random.default_rng(0)
    sample, tiles = (rng.integers(256, size=(*s, 3), dtype=np.uint8) for s in ((8, 64, 64), shape))
    with torch.no_grad():
        for _ in range(40):  # Batch norm learns its ranges, so that the deep levels count.
            mapper(torch.tensor(sample).permute(0, 3, 1, 2).float())
    int8, exact = OnnxNetwork(to_int8(mapper.eval(), sample), 1), Batched(mapper, CPU, torch.float32)
    assert np.corrcoef(int8(tiles).ravel(), exact(tiles).ravel())[0, 1] > 0.97


def test_a_check_of_bfloat16_does_not_cover_float16(monkeypatch):
    monkeypatch.setattr(devices, "fast_dtype", lambda device: torch.float16)
    assert Batched.checked(abs, CPU, ["int8", "bfloat16"], ()).dtype == torch.float32
    assert Batched.checked(abs, CPU, ["float16"], ()).dtype == torch.float16
