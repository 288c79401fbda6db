"""An inventory is all that follows from a map's candidates, its corrections and its assumptions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from pscnn_ray.arrays import Array
from pscnn_ray.inventory import rule
from pscnn_ray.inventory.checks import LEAVES_OUT, SUMS, Checks, figures_of, intervals_in
from pscnn_ray.inventory.log import ANSWERS, CHECKED, DELETED, DRAWN, MISSED, NO, UNCLEAR, UNSURE, YES
from pscnn_ray.inventory.samples import Samples
from pscnn_ray.inventory.teaching import Taught
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.method.estimate import LEVEL
from pscnn_ray.store.about import About
from pscnn_ray.store.migrations.maps import estimate_without_squares
from pscnn_ray.store.parts import Parts


def totals_of(installations: pd.DataFrame) -> dict[str, Any]:
    """Count installations, and add up their area, power and energy."""
    names = installations.columns.intersection(["area_m2", "capacity_kwp", "annual_kwh"])
    sums = {name: float(installations[name].sum()) for name in names}
    return {"installations": len(installations)} | sums


@dataclass(frozen=True)
class Inventory:
    """A map as it stands. Get one from `FinishedMap.inventory`. It changes nothing on disk."""

    stored: Parts
    about: About
    options: MapOptions
    candidates: GeoDataFrame
    # These are the candidates' ids.
    ids: pd.Index
    samples: Samples
    # This has every row of the log that is about this map's ground, as `Placer.place` gives them.
    history: GeoDataFrame
    # This many answers are about other ground, or about other imagery of this ground.
    left_out: int
    taught: Taught

    @cached_property
    def corrections(self) -> GeoDataFrame:
        """The rows of the history that still stand."""
        return self.history[self.history["stands"]]

    @cached_property
    def latest_answers(self) -> pd.Series:
        """The answer that stands under each id, from the oldest on."""
        return self.corrections.drop_duplicates("id", keep="last").set_index("id")["answer"]

    @cached_property
    def corrected(self) -> rule.Corrected:
        return rule.apply(self.candidates, self.corrections, self.about)

    @cached_property
    def installations(self) -> GeoDataFrame:
        """The arrays that count, with their area and power."""
        found = rule.installations(self.corrected, self.taught.kept, self.score)
        found.insert(4, "capacity_kwp", found["area_m2"] * self.options.kwp_per_ground_m2)
        if self.options.kwh_per_kwp:
            found.insert(5, "annual_kwh", found["capacity_kwp"] * self.options.kwh_per_kwp)
        return found

    @cached_property
    def given(self) -> Array:
        """Each candidate's answer, which is one of `ANSWERS` or ""."""
        column, given = self.corrected.candidates["given"], np.full(len(self.ids), "", "U6")
        for answer in ANSWERS:  # Ten times as fast as converting each cell.
            given[column == answer] = answer
        return given

    @cached_property
    def kept(self) -> Array:
        """Whether the inventory has a row with each candidate's id."""
        kept = self.taught.kept & ((self.given == "") | (self.given == UNSURE))
        confirmed = self.ids.get_indexer(self.corrected.arrays["id"])
        kept[confirmed[confirmed >= 0]] = True
        return np.asarray(kept)

    @cached_property
    def expected(self) -> Array:
        """The chance that each candidate is real."""
        return np.asarray((1 + np.tanh(self.taught.log_odds / 2)) / 2)

    @cached_property
    def score(self) -> Array:
        """Each candidate's score: the model's until there is a yes or a no, and then as taught."""
        is_taught = self.corrections["answer"].isin([YES, NO]).any()
        return self.expected if is_taught else np.asarray(self.candidates["score"])

    def outline_of(self, name: str) -> pd.Series | None:
        """Return the row that an answer under this id is about, with the `answer` that it has.

        That is what the user sees: the array, or what corrections have left of the candidate.
        """
        left, arrays = self.corrected
        said: Any = []
        if name in self.latest_answers.index:
            said = self.corrections[self.corrections["id"] == name]
            for rows in (arrays[arrays["id"] == name], said[said["answer"] != DELETED]):
                if len(rows):
                    return rows.iloc[-1]
        if name in self.ids:
            position = self.ids.get_loc(name)
            row = (self.candidates if left.geometry.array[position].is_empty else left).iloc[position]
        elif len(said):
            row = said.iloc[-1]
        else:
            return None
        return pd.Series(row.to_dict() | {"answer": ""})

    @cached_property
    def checks(self) -> Checks | None:
        """The checks of that sample of this ground whose squares were answered last."""
        used = self.history["sample"][self.history["answer"].isin([CHECKED, UNCLEAR])]
        used = used[used.isin(self.samples.names())] if len(used) else used
        if used.empty:
            return None
        return Checks(self.samples.load(used.iloc[-1]), self.history, self.installations)

    @cached_property
    def _saved_estimate(self) -> dict[str, Any]:
        return estimate_without_squares(self.stored.out, self.about.imagery_km2)

    @cached_property
    def estimate(self) -> dict[str, Any] | None:
        """The estimate as `summary.json` has it. There is none until a round of squares is whole."""
        leaves_out = list(LEAVES_OUT)
        if self.checks and self.checks.counted:
            intervals = {name: self.checks.total(name) for name in SUMS}
        elif self._saved_estimate:
            intervals = intervals_in(self._saved_estimate["estimate"])
            leaves_out = self._saved_estimate["leaves_out"] + leaves_out
        else:
            return None
        figures = figures_of(intervals, self.options.kwp_per_ground_m2)
        return figures | {"level": LEVEL, "leaves_out": leaves_out}

    def findings(self) -> dict[str, Any]:
        """Return what a review adds to `summary.json`."""
        checks = self.checks.counted if self.checks else 0
        latest = self.latest_answers
        counts = {answer: int((latest == answer).sum()) for answer in (*ANSWERS, MISSED)}
        edits = {answer: int((latest == answer).sum()) for answer in (DRAWN, DELETED)}
        counts |= {
            "on_other_imagery": self.left_out,
            "checks": checks or self._saved_estimate.get("checks", 0),
            "unanswered": int(np.sum(self.given == "")),
        }
        return {"estimate": self.estimate, "answers": counts, "edits": edits}
