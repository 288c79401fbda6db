"""This file says how far a sample of squares has been checked, and which totals follow from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from pscnn_ray.arrays import Array
from pscnn_ray.inventory.log import CHECKED, DRAWN, UNCLEAR
from pscnn_ray.inventory.outlines import overlaps
from pscnn_ray.inventory.samples import Sample
from pscnn_ray.method.estimate import Interval, at_least, chances_of, scatter_of, total_of

# A round has this many squares. Only whole rounds count, so that nobody can stop on a pleasing square.
ROUND = 30
# These columns are estimated.
SUMS = ("area_m2", "installations")
# A missed array is taken to be this large on a map that holds none to go by.
HOUSE_ARRAY_M2 = 20.0
LEAVES_OUT = (
    "an error in the power of a square metre",
    "arrays that the imagery doesn't show",
    "mistakes in the checks themselves",
)


@dataclass(frozen=True)
class Checks:
    """A sample, with the log's rows about it and the installations as they stand now."""

    sample: Sample
    history: GeoDataFrame
    installations: GeoDataFrame

    @property
    def squares(self) -> GeoDataFrame:
        return self.sample.squares.frame

    @cached_property
    def answers(self) -> list[str]:
        """The squares' answers up to the end of the open round: `CHECKED`, `UNCLEAR` or ""."""
        rows = self._rows[self._rows["stands"]]
        said = dict(zip(rows["id"], rows["answer"], strict=True))
        end = min(self.counted + ROUND, len(self.squares))
        return [said.get(self.sample.id_of(position), "") for position in range(end)]

    @property
    def waiting(self) -> list[int]:
        """The positions of the squares that have yet to be answered."""
        return [position for position, answer in enumerate(self.answers) if not answer]

    @cached_property
    def counted(self) -> int:
        """The number of squares in whole rounds. One that was taken back counts as "can't tell"."""
        answered, count = set(self._rows["id"]), 0
        while count < len(self.squares) and self.sample.id_of(count) in answered:
            count += 1
        return count if count == len(self.squares) else count - count % ROUND

    @cached_property
    def _rows(self) -> GeoDataFrame:
        return self.history[self.history["answer"].isin([CHECKED, UNCLEAR])]

    def chances(self, checked: int) -> Array:
        """Return each square's chance of being among the first `checked`."""
        return chances_of(self.squares["weight"].to_numpy(), self.squares["rank"].to_numpy(), checked)

    @cached_property
    def now(self) -> pd.DataFrame:
        """The `SUMS` of the inventory as it stands, in each square that has `answers`."""
        asked = self.squares.iloc[: len(self.answers)]
        near = self.installations.iloc[np.unique(overlaps(self.installations, asked)["one"])]
        return self.sample.squares.contents(near).iloc[: len(asked)]

    def found(self, name: str) -> Array:
        """Return one of the `SUMS` in each counted square, or NaN where the user couldn't tell."""
        is_checked = np.array(self.answers[: self.counted]) == CHECKED
        return np.where(is_checked, self.now[name].to_numpy()[: self.counted], np.nan)

    def total(self, name: str, among: Array | None = None) -> Interval:
        """Estimate one of the `SUMS`, in all squares or in those that `among` marks."""
        frozen, found = self.squares[name].to_numpy(), self.found(name)
        chances = self.chances(self.counted)
        usual, doubt = usual_array(self.squares, name), self.squares["doubt"].to_numpy()
        if among is not None:
            return total_of(
                frozen[among], chances[among], found[among[: self.counted]], usual, doubt[among]
            )
        # A farm may have been drawn since the map was frozen, in squares that the sample hasn't met.
        drawn = self.installations["area_m2"][self.installations["verdict"] == DRAWN]
        certain = drawn.sum() if name == "area_m2" else len(drawn)
        return at_least(total_of(frozen, chances, found, usual, doubt), certain)

    def scatter(self, name: str) -> float:
        """Return how far single squares stray from the whole map's ratio. See `scatter_of`."""
        frozen, chances = self.squares[name].to_numpy(), self.chances(self.counted)
        return scatter_of(frozen, chances, self.found(name), self.total(name).middle)


def usual_array(frozen: pd.DataFrame, name: str) -> float:
    """Return what a missed array adds to one of the `SUMS`, given the frozen map's squares.

    Models miss small arrays, so its area is the lower quartile of those that were found.
    """
    if name == "installations":
        return 1.0
    held = frozen[frozen["installations"] > 0]
    return (
        float((held["area_m2"] / held["installations"]).quantile(0.25)) if len(held) else HOUSE_ARRAY_M2
    )


def figures_of(intervals: Mapping[str, Iterable[Any]], kwp_per_m2: float) -> dict[str, Any]:
    """Name the middle and the ends of each of the `SUMS` as `summary.json` does."""
    area, number = intervals["area_m2"], intervals["installations"]
    figures = {}
    for end, area_m2, installations in zip(("", "_low", "_high"), area, number, strict=True):
        figures[f"area{end}_m2"] = area_m2
        figures[f"capacity{end}_kwp"] = area_m2 * kwp_per_m2
        figures[f"installations{end}"] = installations
    return figures


def intervals_in(figures: dict[str, float]) -> dict[str, Interval]:
    """Undo `figures_of`."""
    ends = ("", "_low", "_high")
    return {
        "area_m2": Interval(*(figures[f"area{end}_m2"] for end in ends)),
        "installations": Interval(*(figures[f"installations{end}"] for end in ends)),
    }
