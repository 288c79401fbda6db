import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.method.estimate import chances_of, random_ranks, total_of, weights_of

SQUARES, USUAL_M2 = 1500, 15


def town(seed, blind=0.1, false=0.1):
    """The map, the truth and the hints. Misses in a `blind` spot leave no hint."""
    rng = np.random.default_rng(seed)

    def arrays(share):
        return rng.lognormal(3.2, 0.6, SQUARES) * (rng.random(SQUARES) < 0.3 * share)

    found, faint, unseen, wrong = arrays(0.9 - blind), arrays(0.1), arrays(blind), arrays(false)
    hints = 0.15 * found + 0.4 * faint + 0.3 * wrong
    return rng, found * rng.normal(0.95, 0.1, SQUARES) + wrong, found + faint + unseen, hints


def estimate(rng, frozen, truth, hints, checked, unclear=False):
    weights = weights_of(hints, np.ones(SQUARES))
    order = np.argsort(ranks := random_ranks(weights, rng))
    chances = chances_of(weights[order], ranks[order], checked)
    found = np.where(unclear, np.nan, truth)[order][:checked]
    return total_of(frozen[order], chances, found, USUAL_M2, np.ones(SQUARES))


@pytest.mark.parametrize("checked", [30, 120, 600])
@pytest.mark.parametrize(("blind", "false"), [(0, 0), (0.05, 0.1), (0.3, 0.1), (0.1, 1.5)])
def test_it_is_unbiased_and_holds_the_truth_however_wrong_the_map_is(checked, blind, false):
    rng, frozen, truth, hints = town(checked, blind, false)
    middle, low, high = np.transpose([estimate(rng, frozen, truth, hints, checked) for _ in range(400)])
    assert abs(middle.mean() - truth.sum()) < 4 * middle.std() / 400**0.5
    assert np.mean((low <= truth.sum()) & (truth.sum() <= high)) > 0.9
    assert checked < 600 or np.mean(high - low) < 0.25 * truth.sum()


@given(st.integers(0, 10**6))
def test_it_is_exact_when_all_the_ground_is_checked(seed):
    rng, frozen, truth, hints = town(seed)
    assert estimate(rng, frozen, truth, hints, SQUARES) == pytest.approx([truth.sum()] * 3)


@given(st.integers(0, 10**6))
def test_cant_tell_widens_the_range_and_leaves_its_middle(seed):
    rng, frozen, truth, hints = town(seed)
    unclear = rng.random(SQUARES) < 0.2
    as_mapped = np.where(unclear, frozen, truth)
    sure, unsure = (
        estimate(np.random.default_rng(seed), frozen, as_mapped, hints, 120, marked)
        for marked in (False, unclear)
    )
    assert unsure.middle == pytest.approx(sure.middle)
    assert unsure.low <= sure.low
    assert unsure.high > sure.high


def test_a_sample_that_met_no_array_still_allows_for_some():
    nothing = np.zeros(SQUARES)
    middle, low, high = estimate(np.random.default_rng(0), nothing, nothing, nothing, 30)
    assert middle == low == 0
    assert high > 2 * USUAL_M2 * SQUARES / 60
