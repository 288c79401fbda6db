"""A map as it stands: all that follows from its candidates, its corrections and its assumptions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.inventory import rule
from pscnn_ray.inventory.log import ANSWERS, DELETED, DRAWN, MISSED, NO, YES
from pscnn_ray.inventory.teaching import Taught
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.method.estimate import Sample, Terms
from pscnn_ray.store import tables
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts


def totals_of(installations: pd.DataFrame) -> dict[str, Any]:
    sums = {name: float(installations[name].sum()) for name in ("area_m2", "capacity_kwp")}
    return {"installations": len(installations)} | sums


@dataclass(frozen=True)
class Inventory:
    """Get one from `FinishedMap.inventory`. It changes nothing on disk."""

    stored: Parts
    about: About
    options: MapOptions
    candidates: GeoDataFrame
    history: GeoDataFrame
    """Every row of the log that is about this map's ground, as `Placer.place` gives them."""
    left_out: int
    """How many answers are about other ground, or about other imagery of this ground."""
    taught: Taught

    @cached_property
    def corrections(self) -> GeoDataFrame:
        return self.history[self.history["stands"]]

    @cached_property
    def corrected(self) -> rule.Corrected:
        return rule.apply(self.candidates, self.corrections, self.about)

    @cached_property
    def installations(self) -> GeoDataFrame:
        found = rule.installations(self.corrected, self.taught.kept, self.score)
        found.insert(4, "capacity_kwp", found["area_m2"] * self.options.kwp_per_ground_m2)
        return found

    @cached_property
    def given(self) -> Array:
        """For each candidate, one of `ANSWERS` or ""."""
        return np.asarray(self.corrected.candidates["given"].to_numpy(str))

    @cached_property
    def kept(self) -> Array:
        """For each candidate, whether the inventory has a row with its id."""
        return np.asarray(self.candidates["id"].isin(self.installations["id"]))

    @cached_property
    def expected(self) -> Array:
        """The chance that each candidate is real."""
        return np.asarray((1 + np.tanh(self.taught.log_odds / 2)) / 2)

    @cached_property
    def score(self) -> Array:
        is_taught = self.corrections["answer"].isin([YES, NO]).any()
        return self.expected if is_taught else np.asarray(self.candidates["score"])

    def outline_of(self, name: str) -> pd.Series | None:
        """What an answer under an id is about, with the `answer` that it has.

        That is what the user sees: the array, or what corrections have left of the candidate.
        """
        left, arrays = self.corrected
        said = self.corrections[self.corrections["id"] == name]
        for rows in (arrays[arrays["id"] == name], said[said["answer"] != DELETED]):
            if len(rows):
                return rows.iloc[-1]
        for rows in (left[left["id"] == name], self.candidates[self.candidates["id"] == name], said):
            if len(rows) and not rows.geometry.iloc[-1].is_empty:
                return rows.assign(answer="").iloc[-1]
        return None

    @cached_property
    def sample_prefix(self) -> str:
        """How the names of the samples that were drawn from these candidates begin."""
        return f"of-{files.digest([''.join(self.candidates['id'])])}-"

    @cached_property
    def sample_name(self) -> str:
        """Of the sample that was checked last."""
        names = (name for name in self.history["sample"][::-1] if name.replace("-", "").isalnum())
        return next((name for name in names if name.startswith(self.sample_prefix)), "")

    @cached_property
    def sample(self) -> Sample | None:
        path = self.stored.sample(self.sample_name)
        if not self.sample_name or not files.exists(path):
            return None
        table = tables.load(path)
        return Sample(*(table[name].to_numpy() for name in Sample._fields))

    @cached_property
    def estimated(self) -> tuple[GeoDataFrame, Terms] | None:
        """The outlines that the estimate sums over, and each one's part in it, given enough checks.

        They are the candidates, and then the user's arrays that are none of them. A real candidate that
        such an array stands for still says how many others are real, but is not counted a second time.
        """
        terms = Terms.of(self.given, self.sample) if len(self.given) else None
        if terms is None:
            return None
        left, arrays = self.corrected
        is_settled = np.isin(self.given, (YES, NO))
        candidates = pd.concat([self.candidates[is_settled], left[~is_settled]]).sort_index()
        is_whole = self.candidates["id"].isin(arrays["id"][arrays["whole"]]).to_numpy()
        others = arrays[~arrays["whole"]]
        outlines = pd.concat([candidates, others], ignore_index=True)[["geometry", "area_m2", "world"]]
        return outlines, terms.less_certain((self.given == YES) & ~is_whole).with_certain(len(others))

    def findings(self) -> dict[str, Any]:
        """What a review adds to `summary.json`."""
        estimate = None
        if self.estimated:
            outlines, terms = self.estimated
            one_group = np.zeros(len(outlines), int)
            sums = terms.by_group(
                outlines["area_m2"].to_numpy(), self.options.kwp_per_ground_m2, one_group, 1
            )
            estimate = {name: float(values[0]) for name, values in sums.items()}
        latest = self.corrections.drop_duplicates("id", keep="last")["answer"]
        counts = {answer: int((latest == answer).sum()) for answer in (*ANSWERS, MISSED)}
        edits = {answer: int((latest == answer).sum()) for answer in (DRAWN, DELETED)}
        counts |= {
            "on_other_imagery": self.left_out,
            "checks": self.sample.size(self.given) if self.sample else 0,
            "unanswered": int(np.sum(self.given == "")),
        }
        return {"estimate": estimate, "answers": counts, "edits": edits}
