from math import exp, log

import pytest
import torch

from pscnn_ray.arrays import IGNORED, PANEL
from pscnn_ray.method.losses import boundary_loss, cell_loss, pairwise_loss, weighted_cross_entropy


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
    boundary_loss(logits, labels, torch.zeros(1, 3, 8, 8)).backward()
    assert not logits.grad[0, :4].any()
    assert (logits.grad[0, 4:] > 0).all()


def test_an_outline_is_cheap_where_the_colour_changes():
    probability = torch.zeros(1, 8, 8)
    probability[..., 4:] = 1
    edge = torch.zeros(1, 3, 8, 8)
    edge[:, 0, :, 4:] = 20
    on_flat_colour = pairwise_loss(probability, torch.zeros(1, 3, 8, 8))
    assert on_flat_colour > 0
    assert pairwise_loss(probability, edge) / on_flat_colour == pytest.approx(exp(-400 / 200))


def pull_on_panels(sides):
    """The loss's pull at a pixel of each tile's square array, over its pull at the background."""
    labels = torch.zeros(len(sides), 48, 48, dtype=torch.uint8)
    for label, side in zip(labels, sides, strict=True):
        label[:side, :side] = 1
    logits = torch.zeros(labels.shape, requires_grad=True)
    boundary_loss(logits, labels, torch.zeros(len(sides), 3, 48, 48)).backward()
    return (-logits.grad[:, 0, 0] / logits.grad[:, -1, -1]).tolist()


def test_a_pixel_of_a_small_array_counts_for_more_within_limits():
    assert pull_on_panels([10, 10]) == pytest.approx([2, 2])
    assert pull_on_panels([1, 20, 40]) == pytest.approx([6, 2 * 667**0.5 / 20, 2 * 667**0.5 / 40])


def test_tiles_without_panels_do_not_change_what_a_usual_array_is():
    assert pull_on_panels([10, 20, 0, 0])[:2] == pytest.approx(pull_on_panels([10, 20]))


def test_a_cell_that_is_neither_panel_enough_nor_clear_teaches_nothing():
    labels = torch.zeros(1, 4, 16, dtype=torch.uint8)
    labels[0, :2, :4], labels[0, 0, 4], labels[0, 0, 8] = PANEL, PANEL, IGNORED
    logits = torch.zeros(1, 1, 4, requires_grad=True)
    cell_loss(logits, labels, share=0.25).backward()
    assert logits.grad.flatten().tolist() == pytest.approx([-0.75, 0, 0, 0.125])


def test_a_large_array_needs_few_proposals_and_counts_no_more_than_a_small_one():
    large, small = torch.ones(1, 12, 12, dtype=torch.uint8), torch.full((1, 12, 12), IGNORED)
    small[0, :4, :4] = PANEL
    silent = torch.full((1, 3, 3), -9.0)
    assert cell_loss(silent, large, 0.25) == pytest.approx(cell_loss(silent, small, 0.25))
    assert cell_loss(silent, large, 0.25) > 1
    silent[0, 1, 1] = 9
    assert cell_loss(silent, large, 0.25) < 0.001
