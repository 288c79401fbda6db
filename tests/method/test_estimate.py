import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pscnn_ray.method.estimate import FEWEST_CHECKS, Sample, Terms

COUNT = 300


def population(seed):
    """Scores that flatter, as a model's do away from home."""
    rng = np.random.default_rng(seed)
    area, expected = rng.lognormal(3, 1, COUNT), rng.beta(0.5, 0.5, COUNT)
    return rng, area, expected, np.where(rng.random(COUNT) < 0.8 * expected + 0.02, "yes", "no")


def estimate(area, answers, sample):
    return Terms.of(answers, sample).intervals(area, np.zeros(COUNT, int), 1)[:, 0]


def checked(rng, area, expected, truth, checks, taught=(), taught_later=()):
    answers = np.full(COUNT, "", "U6")
    answers[list(taught)] = truth[list(taught)]
    sample = Sample.draw(area, expected, answers, rng)
    answers[list(taught_later)] = truth[list(taught_later)]
    asked = sample.waiting(answers)[:checks]
    answers[asked] = truth[asked]
    return answers, sample


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("checks", [FEWEST_CHECKS, 100])
@pytest.mark.parametrize("teaching", ["none", "before", "after"])
def test_it_is_unbiased_wherever_one_stops_and_whatever_one_teaches(seed, checks, teaching):
    rng, area, expected, truth = population(seed)
    worst = np.argsort(-area * expected * (truth == "no"))[:40]  # Far from a random choice.
    lists = {"none": ((), ()), "before": (worst, ()), "after": ((), worst)}[teaching]
    middle, low, high = np.transpose(
        [estimate(area, *checked(rng, area, expected, truth, checks, *lists)) for _ in range(600)]
    )
    real = area[truth == "yes"].sum()
    assert abs(middle.mean() - real) < 3.5 * middle.std() / 600**0.5
    assert np.mean((low <= real) & (real <= high)) > 0.91


@given(st.integers(0, 10**6), st.integers(0, COUNT))
def test_it_is_exact_when_every_candidate_is_answered(seed, taught):
    rng, area, expected, truth = population(seed)
    ends = estimate(area, *checked(rng, area, expected, truth, COUNT, range(taught)))
    assert ends == pytest.approx([area[truth == "yes"].sum()] * 3)


@given(st.integers(0, 10**6))
def test_not_sure_widens_it_to_hold_both_answers(seed):
    rng, area, expected, truth = population(seed)
    answers, sample = checked(rng, area, expected, truth, 80)
    doubted = (answers != "") & (rng.random(COUNT) < 0.3)
    unsure, yes, no = (
        estimate(area, np.where(doubted, word, answers), sample) for word in ("unsure", "yes", "no")
    )
    assert unsure[1:] == pytest.approx([no[1], yes[2]])


def test_a_sample_with_a_gap_counts_only_up_to_it():
    rng, area, expected, truth = population(0)
    answers, sample = checked(rng, area, expected, truth, 80)
    answers[np.argsort(sample.rank)[5]] = ""
    assert sample.size(answers) == 5
    assert Terms.of(answers, sample) is None
