"""The classes and colours of a map of districts, the same on paper and in the browser."""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pscnn_ray.report.facts import whole

# From pale yellow to brown, evenly darker, so that they also differ in grey print.
COLOURS = ("#fff7d1", "#fed98e", "#fe9929", "#d95f0e", "#993404")
NO_DATA = "#e3e6ea"


class Classes(NamedTuple):
    """The classes of colour into which a map's values are sorted."""

    # These are the lowest values of each class but the first.
    breaks: list[float]
    # These are the colour and the words of each class, from the lowest on.
    legend: list[tuple[str, str]]

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        """Return up to five classes that hold about as many values each, with round limits."""
        known = values.dropna().round()
        if known.empty:
            return cls([], [])
        # Each value counts once, or a country's many zeros would fill every class.
        distinct = known.drop_duplicates()
        count = min(len(COLOURS), len(distinct))
        quantiles = distinct.quantile(np.arange(1, count) / count)
        rounded = {round(float(f"{limit:.2g}")) for limit in quantiles}
        if known.min() == 0 and (known == 0).mean() > 1 / len(COLOURS):
            rounded = {1, *sorted(rounded)[1:]}  # Those with nothing get a class of their own.
        breaks = sorted(limit for limit in rounded if known.min() < limit <= known.max())
        ranges = pairwise([known.min(), *breaks, known.max() + 1])
        words = [
            whole(low) if low == high - 1 else f"{whole(low)} to {whole(high - 1)}"
            for low, high in ranges
        ]
        colours = [COLOURS[n] for n in np.linspace(0, len(COLOURS) - 1, len(words)).round().astype(int)]
        return cls([float(limit) for limit in breaks], list(zip(colours, words, strict=True)))

    def colour_of(self, value: float) -> str:
        if np.isnan(value) or not self.legend:
            return NO_DATA
        return self.legend[np.searchsorted(self.breaks, round(value), side="right")][0]
