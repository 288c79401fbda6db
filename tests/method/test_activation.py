import numpy as np
import pytest
import torch
from torch import nn

from pscnn_ray.config import ClassifierSettings
from pscnn_ray.method.activation import activation_maps, gradcam, layercam
from pscnn_ray.method.pseudo_labels import fuse, pseudo_label, share_inside
from pscnn_ray.networks.classifier import Classifier

FEATURES = torch.tensor([[[[1.0, 2], [3, 4]], [[4, 0], [1, 1]]]])
GRADIENTS = torch.tensor([[[[1.0, 1], [0, 0]], [[-1, -1], [-3, 1]]]])


def test_gradcam_by_hand():
    # The channels' mean gradients are 0.5 and -1.
    assert gradcam(FEATURES, GRADIENTS).tolist() == [[[0, 1], [0.5, 1]]]


def test_layercam_by_hand():
    assert layercam(FEATURES, GRADIENTS).tolist() == [[[1, 2], [0, 1]]]


def test_gradcam_before_a_pooled_head_is_the_class_activation_map():
    torch.manual_seed(0)
    classifier = Classifier(ClassifierSettings(backbone="tiny"), 128).eval()
    nn.init.uniform_(classifier.head[2].weight[1], -0.2, 1)
    pixels = torch.rand(2, 3, 128, 128) * 255
    with torch.no_grad():
        features = classifier.stages(classifier.normalise(pixels))
        cam = torch.einsum("c,nchw->nhw", classifier.head[2].weight[1], features).relu()
        cam = nn.functional.interpolate(cam[:, None], 128, mode="bilinear")[:, 0]
    maps = activation_maps(classifier, pixels, ["layer4"], "gradcam")
    torch.testing.assert_close(maps, cam / cam.amax((1, 2), keepdim=True))


@pytest.mark.parametrize("value", [0.0, 0.7])
def test_a_flat_map_gives_an_empty_label(value):
    assert not pseudo_label(np.full((8, 8), value, np.float32), doubt=0.5).any()


def test_otsu_splits_the_two_heaps():
    activation = np.array([[0.1] * 10 + [0.2] * 10 + [0.8] * 3 + [0.9] * 3], np.float32)
    assert pseudo_label(activation).tolist() == [[0] * 20 + [1] * 6]


def test_pixels_just_under_the_cut_are_ignored():
    activation = np.array([[0.0] * 20 + [0.25, 0.3] + [1.0] * 6], np.float32)
    assert pseudo_label(activation, doubt=0.5)[0, [0, 20, 27]].tolist() == [0, 255, 1]


def test_fusion_is_the_geometric_mean():
    fused = fuse(np.full((4, 4), 0.25, np.float32), np.full((2, 2), 0.64, np.float32))
    np.testing.assert_allclose(fused, 0.4, rtol=1e-6)


def test_agreement_is_the_share_of_a_fine_label_inside_the_coarse_one():
    fine, coarse = np.zeros((2, 3, 8, 8), np.float32)
    coarse[:, :4], fine[0, :2], fine[1, 3:5] = 1, 1, 1  # Inside, half inside, and flat.
    assert share_inside(fine, coarse) == 0.5
