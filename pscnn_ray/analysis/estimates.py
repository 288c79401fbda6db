"""The review's estimate is shared out among districts or buildings."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from pscnn_ray.arrays import Array
from pscnn_ray.inventory.checks import SUMS, Checks, figures_of, intervals_in
from pscnn_ray.inventory.inventory import Inventory, totals_of
from pscnn_ray.method.estimate import LEVEL, Interval

FIGURES = ["area_estimate_m2", "capacity_estimate_kwp", "installations_estimate"] + [
    name.format(end)
    for name in ("area{}_m2", "capacity{}_kwp", "installations{}")
    for end in ("_low", "_high")
]
BASIS = "estimate_from"
OWN_SQUARES, WHOLE_MAP = "own squares", "ratio of the whole map"
# A district with fewer checked squares takes the whole map's ratio.
FEWEST_OWN_SQUARES = 20


def estimates_of(
    sums: pd.DataFrame, inventory: Inventory | None, owners: pd.Series | None
) -> pd.DataFrame:
    """Return the `FIGURES` and their `BASIS` for each row of `sums`, or blanks without an estimate.

    `owners` has the rows that hold each square of the sample, by the square's position.
    """
    if inventory is None or inventory.estimate is None:
        blank = pd.DataFrame(np.nan, sums.index, FIGURES)
        return blank.assign(**{BASIS: pd.Series(None, sums.index, "str")})
    checks = inventory.checks if inventory.checks and inventory.checks.counted else None
    ground_share: Array = np.zeros(len(sums))
    if checks and owners is not None:
        ground_m2 = checks.squares["ground_m2"].to_numpy()
        ground_share = np.bincount(owners, ground_m2[owners.index] / ground_m2.sum(), len(sums))

    intervals, whole = {}, totals_of(inventory.installations)
    for name, total in intervals_in(inventory.estimate).items():
        share = sums[name].to_numpy(float) / (whole[name] or 1)
        variance = checks.scatter(name) * np.maximum(share, ground_share) if checks else 0 * share
        intervals[name] = _by_ratio(total, share, variance)

    basis = np.full(len(sums), WHOLE_MAP, object)
    if checks and owners is not None:
        counts = np.bincount(owners[owners.index < checks.counted], minlength=len(sums))
        own = np.flatnonzero(counts >= FEWEST_OWN_SQUARES)
        basis[own] = OWN_SQUARES
        _by_own_squares(intervals, own, sums, checks, owners)

    kwp_per_m2 = inventory.options.kwp_per_ground_m2
    figures = figures_of(intervals, kwp_per_m2)
    columns = {name: figures[name.replace("_estimate", "")] for name in FIGURES}
    return pd.DataFrame(columns | {BASIS: basis}, sums.index)


def _by_ratio(total: Interval, share: Array, variance: Array) -> Array:
    """Return each row's middle and ends (3, N). It shares the total's error, and has its own too."""
    own_margin = NormalDist().inv_cdf((1 + LEVEL) / 2) * np.sqrt(variance)
    middle = share * total.middle
    low = middle - np.hypot(share * (total.middle - total.low), own_margin)
    high = middle + np.hypot(share * (total.high - total.middle), own_margin)
    return np.array([middle, low.clip(0), high])


def _by_own_squares(
    intervals: dict[str, Array], rows: Array, sums: pd.DataFrame, checks: Checks, owners: pd.Series
) -> None:
    if not len(rows):
        return
    now = checks.sample.squares.contents(checks.installations)
    for row in rows:
        is_own = np.isin(np.arange(len(checks.squares)), owners.index[owners == row])
        for name in SUMS:
            # Squares don't end at the district's border, so its own sum says what lies along that.
            along_border = sums[name].iloc[row] - now[name][is_own].sum()
            intervals[name][:, row] = np.maximum(0, along_border + np.array(checks.total(name, is_own)))
