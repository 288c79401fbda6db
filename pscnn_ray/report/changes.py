"""`pscnn changes` writes its layers, its summary, and a report with both years side by side."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray.analysis.changes import CHANGES, REAL_CHANGES, View, side_of
from pscnn_ray.analysis.growth import sums_of
from pscnn_ray.inventory.results import discard_totals
from pscnn_ray.report.facts import signed
from pscnn_ray.report.page import outlined, write_page
from pscnn_ray.store.layers import write_layer
from pscnn_ray.store.output import Output
from pscnn_ray.store.stages import Stage
from pscnn_ray.store.styles import by_column
from pscnn_ray.store.versions import write_versioned

SHOWN, SIDE = 24, 256
_COLOURS = ("#ffd60a", "#56b4ff", "#e69f00", "#009e73", "#ffffff", "#cc79a7", "#777777", "#000000")
_FILES = ["changes.parquet", "changes.gpkg", "ground.parquet", "report.html", "summary.json"]


def write_changes(
    folder: str,
    table: GeoDataFrame,
    ground: GeoSeries,
    summary: dict[str, Any],
    views: Sequence[View],
    say: Callable[[str], None],
) -> dict[str, Any]:
    """Write all of the folder's results beside the old ones, swap them in, and return the new summary.

    `ground` is what both years surveyed. The caller must hold the folder's lock.
    """
    summary = summary | sums_of(table)
    plan = {"changes": Stage(recipe={}, files=_FILES, swapped=True)}
    output = Output(folder, "changes", plan, [summary["earlier"], summary["later"]], say)
    output.open()
    with output.replacing("changes") as drafts:
        style = by_column("change", dict(zip(CHANGES, _COLOURS, strict=True)))
        for suffix in ("parquet", "gpkg"):
            write_layer(f"{drafts}/changes.{suffix}", "changes", table, style)
        write_layer(f"{drafts}/ground.parquet", "ground", GeoDataFrame(geometry=ground))
        _write_report(f"{drafts}/report.html", summary, table.to_crs(ground.crs), views)
        write_versioned(f"{drafts}/summary.json", summary)
        discard_totals(output)
    return summary


def caption_of(year: str, row: pd.Series) -> str:
    """Say what the "earlier" or the "later" map has in a row."""
    area_m2 = row[f"{year}_area_m2"]
    return f"{year.capitalize()}: " + (f"{area_m2:,.0f} m²" if area_m2 else "not mapped")


def _write_report(
    path: str, summary: dict[str, Any], table: GeoDataFrame, views: Sequence[View]
) -> None:
    def pair(row: pd.Series) -> list[tuple[str, str]]:
        pictures = []
        for year, view in zip(("earlier", "later"), views, strict=True):
            frame = view.frame(row["geometry"], side_of(row["geometry"]), SIDE)
            rings = shapely.get_rings(shapely.get_parts(view.in_frame(row["geometry"], frame)))
            pixels = np.ascontiguousarray(view.mosaic.picture(frame)[..., :3])
            pictures.append(
                (caption_of(year, row), outlined(pixels, map(shapely.get_coordinates, rings), SIDE))
            )
        return pictures

    sized = table.assign(size=(table["later_area_m2"] - table["earlier_area_m2"]).abs())
    galleries = {
        kind.capitalize(): [
            pair(row) for _, row in sized[sized["change"] == kind].nlargest(SHOWN, "size").iterrows()
        ]
        for kind in (*REAL_CHANGES, "uncertain")
    }
    tiles = [
        (f"{sums['count']:,}", kind.replace("_", " ") + _effect_of(kind, sums))
        for kind, sums in summary["changes"].items()
        if sums["count"] or kind in REAL_CHANGES
    ]
    write_page(
        path,
        "changes.html",
        summary=summary,
        synthetic=summary["synthetic"],
        warnings=[],
        tiles=tiles,
        galleries=galleries,
    )


def _effect_of(kind: str, sums: dict[str, Any]) -> str:
    if kind not in REAL_CHANGES or not sums["count"]:
        return ""
    return f", which makes {signed(sums['change_kwp'])} kWp"
