from math import exp, log

import numpy as np
import pytest
import torch

from pscnn_ray.method.losses import boundary_loss, pairwise_loss, pixel_weights, weighted_cross_entropy


def test_weighted_cross_entropy_is_the_papers_formula():
    panel_probability = torch.tensor([[[0.8, 0.4], [0.1, 0.5]]])
    labels = torch.tensor([[[1, 0], [0, 0]]])
    expected = -(0.75 * log(0.8) + 0.25 * (log(0.6) + log(0.9) + log(0.5)))
    assert weighted_cross_entropy(panel_probability.logit(), labels) == pytest.approx(expected)


def test_alpha_is_taken_over_the_batch_so_an_empty_label_still_teaches():
    labels = torch.tensor([[[1, 0]], [[0, 0]]])
    logits = torch.zeros(2, 1, 2, requires_grad=True)
    weighted_cross_entropy(logits, labels).backward()
    assert logits.grad.flatten().tolist() == pytest.approx([-0.375, 0.125, 0.125, 0.125])


def test_ignored_pixels_get_no_gradient():
    labels = torch.zeros(1, 8, 8, dtype=torch.uint8)
    labels[0, :4] = 255
    logits = torch.zeros(1, 8, 8, requires_grad=True)
    weights = torch.tensor(pixel_weights(labels.numpy(), 0.15))
    boundary_loss(logits, labels, weights, torch.zeros(1, 3, 8, 8)).backward()
    assert not logits.grad[0, :4].any()
    assert (logits.grad[0, 4:] > 0).all()


@pytest.mark.parametrize("pixels_a_metre", [2, 10])
def test_a_small_array_weighs_as_much_as_a_usual_one_but_a_speck_does_not(pixels_a_metre):
    labels = np.zeros((2, 20, 20), np.uint8)  # A cell is a square metre.
    labels[0, :2, :2] = labels[0, 5:15, 5:15] = labels[0, 18, 18] = 1
    labels[1, 0] = 255
    fine = labels.repeat(pixels_a_metre, 1).repeat(pixels_a_metre, 2)
    weights = pixel_weights(fine, 1 / pixels_a_metre)[:, ::pixels_a_metre, ::pixels_a_metre]
    assert weights[0, :2, :2].sum() == pytest.approx(25)
    assert (weights[0, 5:15, 5:15] == 1).all()
    assert weights[0, 18, 18] == 8
    assert (weights[labels == 0] == 1).all()
    assert not weights[labels == 255].any()


def test_an_outline_is_cheap_where_the_colour_changes():
    probability = torch.zeros(1, 8, 8)
    probability[..., 4:] = 1
    edge = torch.zeros(1, 3, 8, 8)
    edge[:, 0, :, 4:] = 20
    on_flat_colour = pairwise_loss(probability, torch.zeros(1, 3, 8, 8))
    assert on_flat_colour > 0
    assert pairwise_loss(probability, edge) / on_flat_colour == pytest.approx(exp(-400 / 200))
