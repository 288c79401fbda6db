"""This file estimates a total and its interval from a random sample of squares of ground.

The map is frozen, and a person corrects it in some squares. If square i held f_i when it was frozen,
holds y_i once it is corrected, and had the chance p_i of being checked, then

    total = sum of f_i over all squares + sum of (y_i - f_i) / p_i over the checked ones

is right on average, however wrong the map is. That is the difference estimator, with the weights of
Horvitz and Thompson (1952). The squares stand in one random order, and the first n are the sample. That
is priority sampling (Duffield, Lund and Thorup, 2007), so no square is asked twice, and n may grow.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from pscnn_ray.arrays import Array

# An interval is meant to hold the truth in this share of all samples.
LEVEL = 0.95
_TAIL = (1 - LEVEL) / 2
# A person overlooks or wrongly removes up to this share of the arrays. Only the upper end allows for
# that, and less so as the sample nears a count of all the ground.
SLIPS = 0.05


class Interval(NamedTuple):
    """An estimate, with the ends of its interval."""

    middle: float
    low: float
    high: float


def weights_of(hints: Array, ground_m2: Array) -> Array:
    """Return each square's weight in the sample: half by its hint of error, and half by its ground.

    By the hints alone, the interval would be narrow and wrong wherever the model is blind. The arguments
    and the result are shaped (N,), and the weights add up to 1.
    """
    evenly = ground_m2 / ground_m2.sum()
    return np.asarray((evenly + hints / hints.sum()) / 2 if hints.any() else evenly)


def random_ranks(weights: Array, rng: np.random.Generator) -> Array:
    """Return each square's rank u / w, with u uniform in (0, 1]. The lowest is asked first."""
    return np.asarray((1 - rng.random(len(weights))) / weights)


def chances_of(weights: Array, ranks: Array, checked: int) -> Array:
    """Return each square's chance of being checked: min(1, w × the first unchecked rank).

    `weights` and `ranks` are shaped (N,), in rising order of rank.
    """
    if checked == len(ranks):
        return np.ones(checked)
    return np.asarray(np.minimum(1, weights * ranks[checked]))


def total_of(frozen: Array, chances: Array, found: Array, usual: float, doubt: Array) -> Interval:
    """Estimate a sum, such as the area or the number of arrays.

    Args:
        frozen: What the frozen map holds in each square, shaped (N,). The checked ones come first.
        chances: Each square's chance of being checked, shaped (N,).
        found: What each checked square really holds, shaped (n,). NaN stands for "can't tell".
        usual: What one array of the kind that a model misses adds to the sum.
        doubt: The share of what each square holds that may be false, shaped (N,).
    """
    checked = len(found)
    is_unclear = np.isnan(found)
    errors = np.where(is_unclear, 0, found - frozen[:checked])
    middle = frozen.sum() + np.sum(errors / chances[:checked])

    # One more missed array, and one more false one, such as the sample might have met but did not.
    unmet_gain = unmet_loss = _Sum(0, 0)
    if checked < len(frozen):
        unmet_gain = _Sum.of(usual, np.median(chances[checked:]))
    if frozen[checked:].any():
        at_stake = np.minimum(frozen, usual) * doubt
        size = np.average(at_stake[checked:], weights=frozen[checked:])
        chance = np.average(chances[checked:], weights=frozen[checked:])
        unmet_loss = _Sum.of(size, chance)
    fewer_gains, more_gains = _margins(errors.clip(min=0), chances[:checked], unmet_gain)
    fewer_losses, more_losses = _margins(-errors.clip(max=0), chances[:checked], unmet_loss)
    overlooked = SLIPS * max(middle, 0) * np.sqrt(1 - checked / len(frozen))
    below = math.hypot(fewer_gains, more_losses)
    above = math.hypot(more_gains, fewer_losses, overlooked)

    # Where the person can't tell, all that is mapped may be false, or an array may be missing.
    below += np.sum(is_unclear * frozen[:checked] / chances[:checked])
    above += np.sum(is_unclear * usual / chances[:checked])
    return at_least(Interval(middle, middle - below, middle + above), float(np.nansum(found)))


class _Sum(NamedTuple):
    """What some errors in checked squares say of those in the unchecked ones."""

    mean: float
    variance: float

    @classmethod
    def of(cls, errors: ArrayLike, chances: ArrayLike) -> Self:
        """Return the mean Σ (1 - p) e / p and the variance Σ (1 - p) (e / p)² of errors e."""
        weighted, unchecked = np.divide(errors, chances), np.subtract(1, chances)
        return cls(float(np.sum(weighted * unchecked)), float(np.sum(weighted**2 * unchecked)))

    def quantile(self, share: float) -> float:
        """Return the quantile of a gamma distribution with this mean and variance."""
        if not self.variance:
            return self.mean
        return float(gammaincinv(self.mean**2 / self.variance, share) * self.variance / self.mean)


def _margins(errors: Array, chances: Array, unmet: _Sum) -> tuple[float, float]:
    """Return how far below and above its estimate a sum of rare, positive errors may lie.

    Such a sum is skewed, so Student's interval holds it too seldom, and a gamma distribution does better
    (Fay and Feuer, 1997). Its upper end allows for one more error like the weightiest, and for half of
    the `unmet` one, as Jeffreys' bound on a Poisson count does.
    """
    met = _Sum.of(errors, chances)
    weightiest = np.argsort((errors / chances) ** 2 * (1 - chances))[-1:]
    again = _Sum.of(errors[weightiest], chances[weightiest])
    with_more = _Sum(*(own + more + half / 2 for own, more, half in zip(met, again, unmet, strict=True)))
    return met.mean - met.quantile(_TAIL), max(0, with_more.quantile(1 - _TAIL) - met.mean)


def at_least(interval: Interval, certain: float) -> Interval:
    """Raise an estimate that lies under what is known to be there."""
    middle = max(interval.middle, certain)
    high = middle + interval.high - interval.middle
    return Interval(float(middle), float(max(interval.low, certain)), float(high))


def scatter_of(frozen: Array, chances: Array, found: Array, total: float) -> float:
    """Estimate the sum of the squared errors that the whole map's ratio makes in unchecked squares.

    That is Σ (y - r f)² (1 / p - 1) over the checked squares, with r = `total` / Σ f. A part of the map
    that takes r for its own has its share of this as a variance. The shapes are those of `total_of`.
    """
    checked = len(found)
    ratio = total / frozen.sum() if frozen.any() else 0
    return float(np.nansum((found - ratio * frozen[:checked]) ** 2 * (1 / chances[:checked] - 1)))
