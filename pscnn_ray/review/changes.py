"""A review of the changes between two maps: the user confirms or overrules each one."""

import threading
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from pscnn_ray.analysis.changes import REAL_CHANGES, View
from pscnn_ray.analysis.growth import Decisions, read_changes, shared_ground
from pscnn_ray.errors import InputError
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.report.changes import write_changes
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.lock import locked

# Answers that are not themselves a kind of change. "yes" confirms whichever kind was found.
_PLAIN_ANSWERS = {"no": "same", "unsure": "uncertain"}


class ChangeReview:
    """The review of the changes between two maps. Get one from `open_review`."""

    def __init__(self, folder: str) -> None:
        self.folder, self.decisions, self.lock = folder, Decisions(folder), threading.RLock()
        self._found, self.summary = read_changes(folder)
        self.ground = shared_ground(folder)

    @cached_property
    def views(self) -> list[View]:
        """The imagery of the earlier and of the later year."""
        views = []
        for year, shift in (("earlier", self.summary["shift_east_north_m"]), ("later", (0, 0))):
            finished = FinishedMap.open(self.summary[year])
            finished.require_imagery()
            views.append(View(finished.about.mosaic, self.ground.crs.srs, np.array(shift, float)))
        return views

    @property
    def table(self) -> GeoDataFrame:
        """The rows of `changes.parquet`, with every decision so far."""
        return self.decisions.applied_to(self._found)

    def questions(self) -> GeoDataFrame:
        """Return the rows that were found to be a change or uncertain, from the largest on.

        After them come those that only one map has, but that both years' imagery seemed to show.
        """
        table = self.table
        size = (table["later_kwp"] - table["earlier_kwp"]).abs()
        is_first = table["found"].isin([*REAL_CHANGES, "uncertain"])
        is_one_sided = (table["found"] == "same") & (
            (table["earlier_kwp"] == 0) | (table["later_kwp"] == 0)
        )
        order = pd.DataFrame({"first": is_first, "size": size})[is_first | is_one_sided]
        return table.loc[order.sort_values(["first", "size"], ascending=False, kind="stable").index]

    def next(self, count: int = 24) -> list[dict[str, Any]]:
        """Return the next rows that have no decision, with the columns of `changes.parquet`."""
        questions = self.questions()
        return list(questions[~questions["confirmed"]].head(count).to_wkb().to_dict("records"))

    def answer(self, answers: Mapping[str, str | None]) -> None:
        """Decide changes. They are on disk when it returns.

        Args:
            answers: For each id, a kind of change, "yes" for the one that was found, "no" for
                "same", or "unsure". `None` takes a decision back.
        """
        rows, decisions = self._found.set_index("id"), {}
        for name, answer in answers.items():
            if name not in rows.index:
                raise InputError(f"{name}: is no change of {self.folder} (use the ids of `next`)")
            row = rows.loc[name]
            change = row["found"] if answer == "yes" else _PLAIN_ANSWERS.get(answer or "", answer)
            if change is not None and change not in choices_for(row):
                raise InputError(f'{name}: can\'t be "{answer}" (use {", ".join(choices_for(row))})')
            decisions[name] = change
        with self.lock:
            self.decisions.record(self._found, decisions)

    @property
    def is_saved(self) -> bool:
        """Whether the files follow every decision."""
        return self.decisions.are_in(self._found)

    def save(self) -> dict[str, Any]:
        """Rewrite the layers and the report, and return what `summary.json` holds."""
        with self.lock, locked(self.folder):
            self._found, self.summary = read_changes(self.folder)  # `changes` may have run again since.
            self.ground, table = shared_ground(self.folder), self.table
            self.summary = write_changes(
                self.folder, table, self.ground, self.summary, self.views, Console().say
            )
            self._found = table
        return self.summary


def choices_for(row: pd.Series) -> list[str]:
    """Return what a row can be. An array that the later map lacks has no size, so it can't be new."""
    earlier, later = row["earlier_area_m2"], row["later_area_m2"]
    possible = {
        "new": later > 0,
        "removed": earlier > 0,
        "grown": later > earlier > 0,
        "shrunk": earlier > later > 0,
    }
    return [kind for kind, is_possible in possible.items() if is_possible] + [
        "same",
        "no_array",
        "uncertain",
    ]
