"""The value of white in imagery of more than 8 bits is settled for a whole survey at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pscnn_ray.arrays import Array

# These quantiles stand for a file. They lie closest together where white is.
_SHARES = np.r_[np.linspace(0.02, 0.96, 48), 1 - np.geomspace(0.02, 1e-5, 32)]
# White is one of these if the values reach `NEARLY_FULL` of it.
FULL_SCALES = (1, *(2**bits - 1 for bits in (8, 10, 11, 12, 14, 16)))
NEARLY_FULL = 0.85
# A value over this many times the 90th percentile is a cloud, a glint or a metal roof.
OUTLIER = 2.5
# The 98th percentile is at least this share of white, as in imagery that is delivered in 8 bits.
DIMMEST = 0.7
# The bulk of the values ends at a gap of this share of that percentile.
GAP = 0.06
# A file this many times darker or brighter than the rest has another bit depth, not other ground.
OTHER_SCALE = 12


class Brightness(NamedTuple):
    """One file's quantiles, with the number of pixels that they stand for."""

    quantiles: Array
    pixels: int

    @classmethod
    def of(cls, values: Array, pixels: int) -> "Brightness":
        return cls(np.quantile(values, _SHARES, method="higher").astype(np.float32), pixels)


def whites_of(files: Sequence[Brightness]) -> list[float]:
    """Return each file's white. All have the same, except those on another scale altogether."""
    whites, left = [0.0] * len(files), list(range(len(files)))
    own = [_white([file]) for file in files]
    while left:
        usual = sorted(own[n] for n in left)[len(left) // 2]
        alike = {n for n in left if 1 / OTHER_SCALE < own[n] / usual < OTHER_SCALE}
        white = _white([files[n] for n in sorted(alike)])
        for n in alike:
            whites[n] = white
        left = [n for n in left if n not in alike]
    return whites


def _white(files: Sequence[Brightness]) -> float:
    """Return where the bulk of the values ends. Bright things beyond it darken nothing."""
    values = np.concatenate([file.quantiles for file in files])
    weights = np.concatenate([np.diff(_SHARES, prepend=0) * file.pixels for file in files])

    def quantile(share: float, among: Array) -> float:
        return float(np.quantile(values[among], share, weights=weights[among], method="inverted_cdf"))

    if (most := quantile(0.9, np.isfinite(values))) <= 0:
        return 1.0
    bright = quantile(0.98, values <= OUTLIER * most)
    if 2 < bright <= 255:  # 8 bits in a wider type.
        return 255.0
    tail = np.unique(values[values >= bright])
    top = min(tail[np.argmax(np.diff(tail, append=np.inf) > GAP * bright)], bright / DIMMEST)
    full = (scale for scale in FULL_SCALES if NEARLY_FULL * scale <= top <= 1.02 * scale)
    # Rounded, so that one more file seldom changes it.
    return float(next(full, f"{top:.2g}"))
