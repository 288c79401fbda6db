"""A total with a 95% interval, from a random sample of the candidates.

It is priority sampling (Duffield, Lund and Thorup) of what the frozen scores get wrong. The candidates
stand in a random order that favours large and doubtful ones. Those before the first unanswered one are
a sample with known chances, wherever the user stops, so the estimate is unbiased.
"""

from typing import NamedTuple, Self

import numpy as np

from pscnn_ray.arrays import Array

Z = 1.96
LEAST_DOUBT = 0.04
"""Keeps one surprise among the sure candidates, or one wrong answer, from ruling the total."""
FEWEST_CHECKS = 12
# The `Terms` of an array that is known to be real, and was not drawn by chance.
_OF_A_REAL_ONE = (1, 1, 0, 0, 0, 0, 1, 1)


class Sample(NamedTuple):
    """Fixed when it is drawn. Later teaching changes none of it."""

    expected: Array
    """The chance that each candidate is real, by the scores of then."""
    weight: Array
    """0 for those that had an answer."""
    rank: Array
    """A uniform random number over the weight."""

    @classmethod
    def draw(cls, area_m2: Array, expected: Array, given: Array, rng: np.random.Generator) -> Self:
        doubt = np.maximum(np.sqrt(expected * (1 - expected)), LEAST_DOUBT)
        weight = np.where(given == "", area_m2 * doubt, 0)
        rank = np.divide(
            1 - rng.random(len(weight)), weight, out=np.zeros(len(weight)), where=weight > 0
        )
        return cls(expected, weight, rank)

    def waiting(self, given: Array) -> Array:
        """The unanswered candidates, in the order in which they must be asked."""
        unanswered = np.flatnonzero(given == "")
        return np.asarray(unanswered[np.argsort(self.rank[unanswered], kind="stable")])

    def reach(self, given: Array) -> float:
        return float(self.rank[(given == "") & (self.weight > 0)].min(initial=np.inf))

    def size(self, given: Array) -> int:
        return int(np.sum((self.rank < self.reach(given)) & (self.weight > 0)))


class Terms(NamedTuple):
    """Each candidate's part in an estimate. Any group's estimate follows from its own."""

    low: Array
    high: Array
    """Estimates of its being real, with "not sure" taken as no, and as yes."""
    variance_low: Array
    variance_high: Array
    foretold_low: Array
    foretold_high: Array
    """What the scores foretell. A sample that has met no surprise yet has no variance of its own."""
    certain: Array
    possible: Array

    @classmethod
    def of(cls, given: Array, sample: Sample | None) -> Self | None:
        """`None` until there are enough checks, or every candidate is answered."""
        certain, possible = (given == "yes").astype(float), (given != "no").astype(float)
        if (given != "").all():
            none = np.zeros(len(given))
            return cls(certain, possible, none, none, none, none, certain, possible)
        if sample is None or sample.size(given) < FEWEST_CHECKS:
            return None
        reach, drawn_from = sample.reach(given), sample.weight > 0
        chance = np.ones(len(given))
        chance[drawn_from] = np.minimum(1, sample.weight[drawn_from] * reach)
        inside, p = sample.rank < reach, sample.expected
        low, high = (inside * (real - p) / chance for real in (certain, possible))
        others = 1 / chance - 1
        foretold_low, foretold_high = (
            others * _squared_error(p, real, inside * others) for real in (certain, possible)
        )
        variances = (1 - chance) * low**2, (1 - chance) * high**2, foretold_low, foretold_high
        return cls(p + low, p + high, *variances, certain, possible)

    def intervals(self, values: Array, groups: Array, count: int) -> Array:
        """The estimate, its low and its high end, for the sum of `values` in each of `count` groups."""
        low, high, certain, possible = (
            np.bincount(groups, values * term, count)
            for term in (self.low, self.high, self.certain, self.possible)
        )
        below, above = (
            Z * np.sqrt(np.max([np.bincount(groups, values**2 * term, count) for term in terms], 0))
            for terms in (
                (self.variance_low, self.foretold_low),
                (self.variance_high, self.foretold_high),
            )
        )
        return np.asarray(np.clip([(low + high) / 2, low - below, high + above], certain, possible))

    def by_group(self, area_m2: Array, kwp_per_m2: float, groups: Array, count: int) -> dict[str, Array]:
        area, number = (
            self.intervals(values, groups, count) for values in (area_m2, np.ones(len(area_m2)))
        )
        return {
            name.format(end): values
            for name, ends in (
                ("area{}_m2", area),
                ("capacity{}_kwp", area * kwp_per_m2),
                ("installations{}", number),
            )
            for end, values in zip(("", "_low", "_high"), ends, strict=True)
        }

    def less_certain(self, chosen: Array) -> Self:
        """Without the own part of some that are known to be real. What they say of others stays."""
        return type(self)(*(term - chosen * x for term, x in zip(self, _OF_A_REAL_ONE, strict=True)))

    def with_certain(self, count: int) -> Self:
        """With so many more that are known to be real."""
        return type(self)(
            *(np.r_[term, np.full(count, x)] for term, x in zip(self, _OF_A_REAL_ONE, strict=True))
        )


def _squared_error(expected: Array, real: Array, stands_for: Array) -> Array:
    """What each score admits to, and as much more as the checks show that the scores flatter.

    A check counts as often as there are unchecked candidates that it stands for.
    """
    admitted = expected * (1 - expected)
    excess = stands_for @ ((real - expected) ** 2 - admitted) / max(1, stands_for.sum())
    return np.asarray(np.minimum(admitted + max(0, excess), 1 / 4))
