"""The facts are what the one page says, in words and figures.

The PDF and the report's section are both drawn from it.
"""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray import files
from pscnn_ray.analysis.joins import NESTED_SHARE, pairs_of
from pscnn_ray.analysis.sums import ALL_IMAGERY
from pscnn_ray.inventory.results import TOTALS_LEDGER
from pscnn_ray.store.output import recorded
from pscnn_ray.store.versions import read_versioned
from pscnn_ray.vectors.features import read_features

_NAME = re.compile(
    r"name|^nom|^naam|^gen$|bezeichnung|label|district|ward|bezirk|gemeinde|quartier", re.I
)


class Column(NamedTuple):
    """A column of the table of districts."""

    title: str
    # This is its name in `districts.csv`.
    name: str
    # This makes a cell from a whole row, where the cell is more than one number.
    write: Callable[[pd.Series], str] | None = None


@dataclass(frozen=True)
class Districts:
    """The districts of the page's map and table."""

    # These are the rows of `districts.gpkg`, from the largest `value` on, with a `label` and whether
    # each `is_group`.
    rows: GeoDataFrame
    columns: list[Column]
    # This says what `value` is.
    legend: str
    # These are the sums of what lies in no district.
    outside: dict[str, Any]
    total: dict[str, Any]

    def cells(self, row: pd.Series) -> list[str]:
        return [
            column.write(row) if column.write else whole(row.get(column.name)) for column in self.columns
        ]

    def lines(self, most: int | None = None) -> list[list[str]]:
        """Return the table's body in at most so many lines. The smallest districts are summed in one."""
        last = (
            [["In no district", *self.cells(pd.Series(self.outside))]]
            if any(self.outside.values())
            else []
        )
        last.append(["In all", *self.cells(pd.Series(self.total))])
        shown = len(self.rows)
        if most is not None and shown + len(last) > most:
            shown = most - len(last) - 1
            others = self.rows[shown:]
            sums = others.loc[~others["is_group"], list(self.outside)].sum()
            last.insert(0, [f"{len(others):,} other districts", *self.cells(sums)])
        return [
            [row["label"] + row["mark"], *self.cells(row)] for _, row in self.rows[:shown].iterrows()
        ] + last

    @property
    def footnote(self) -> str:
        notes = {
            " *": "* Only partly covered by the imagery.",
            " †": "† Includes other districts of this table.",
        }
        return " ".join(
            note
            for mark, note in notes.items()
            if self.rows["mark"].str.contains(mark, regex=False).any()
        )


@dataclass(frozen=True)
class Facts:
    """All that the page shows."""

    title: str
    subtitle: str
    # This says what the `figure` is.
    label: str
    figure: str
    beside_figure: list[str]
    cautions: list[str]
    districts: Districts | None
    # These are sentences, under their headings.
    sections: dict[str, list[str]]
    footer: str
    # This is what a register says of the map's misses.
    second_opinion: str = ""
    # This is the surveyed ground in metres, or `None` without a georeference.
    ground: GeoSeries | None = field(default=None, repr=False)
    # A map without districts shows these, each with a `value` in kWp.
    dots: GeoDataFrame | None = field(default=None, repr=False)


def whole(value: Any) -> str:
    """Write a number without decimals, and a missing one as a dash."""
    return "–" if pd.isna(value) else f"{round(value):,}".replace("-", "−")


def signed(value: Any) -> str:
    """Write a change with its sign."""
    return f"+{whole(value)}" if not pd.isna(value) and round(value) > 0 else whole(value)


def in_words(date: datetime.date) -> str:
    """Write a date with its month's name."""
    return f"{date.day} {date:%B %Y}"


def stored_result(folder: str, name: str) -> dict[str, Any] | None:
    """Return what an earlier `totals` found in one of its steps, if that is still valid."""
    stage = recorded(folder, TOTALS_LEDGER)[1].get(name)
    is_whole = stage and stage.written and all(files.exists(f"{folder}/{own}") for own in stage.written)
    return read_versioned(f"{folder}/{name}.json") if is_whole else None


def read_districts(
    folder: str, metric: Any, first_of_ours: str, value: Callable[[GeoDataFrame], pd.Series]
) -> GeoDataFrame:
    """Read `districts.gpkg` as `Districts.rows`, in the system `metric`.

    Our columns start at `first_of_ours`.
    """
    layer = read_features(f"{folder}/districts.gpkg:districts")
    names = list(layer.columns)
    theirs = {name: layer.columns[name] for name in names[: names.index(first_of_ours)]}
    ours = pd.DataFrame({name: layer.columns[name] for name in names[len(theirs) :]})
    ours = ours.drop(columns="estimate_from", errors="ignore").astype(float)
    rows = GeoDataFrame(ours, geometry=layer.geometries, crs=layer.crs).to_crs(metric)
    rows = rows.set_geometry(
        rows.geometry.where(np.isfinite(rows.bounds).all(axis="columns")).make_valid()
    )

    pairs = pairs_of(rows.geometry, rows.representative_point(), "contains")
    pairs = pairs[pairs["one"] != pairs["other"]]
    outer, inner = (rows.geometry.loc[pairs[side]].array for side in ("one", "other"))
    holds = (outer.intersection(inner).area >= NESTED_SHARE * inner.area) & (outer.area > inner.area)
    is_group = rows.index.isin(pairs["one"][holds])
    is_partial = (rows["imagery_share"] < ALL_IMAGERY) & rows[first_of_ours].notna()
    marks = np.char.add(np.where(is_partial, " *", ""), np.where(is_group, " †", ""))
    rows = rows.assign(
        label=_labels(theirs, len(rows)), value=value(rows), is_group=is_group, mark=marks
    )
    return rows.sort_values("value", ascending=False, kind="stable", ignore_index=True)


def _labels(columns: dict[str, list[Any]], count: int) -> list[str]:
    """Return the districts' names, from the column that looks most like one of names."""

    def merit(name: str) -> tuple[bool, bool, float]:
        values = [value for value in columns[name] if value not in (None, "")]
        has_letters = any(isinstance(value, str) and re.search(r"[^\W\d]", value) for value in values)
        tells_apart = len(set(values)) > count / 2
        return tells_apart and has_letters, bool(tells_apart and _NAME.search(name)), len(set(values))

    best = columns[max(columns, key=merit)] if columns else [None] * count
    return [
        " ".join(str(value).split()) if value not in (None, "") else f"District {n}"
        for n, value in enumerate(best, 1)
    ]
