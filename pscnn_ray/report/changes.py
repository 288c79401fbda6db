"""The report of `pscnn changes`: the largest of each kind, with both years side by side."""

import heapq
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from pscnn_ray.analysis.changes import Change, Year, side_of
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.report.page import outlined, write_page

SHOWN, SIDE = 24, 256
TITLES = {"new": "New", "grown": "Grown", "removed": "Removed", "uncertain": "Uncertain"}


def write_changes_report(
    path: str, summary: dict[str, Any], changes: Sequence[Change], years: Sequence[Year]
) -> None:
    def pair(change: Change) -> list[tuple[str, str]]:
        pictures = []
        for name, year, area_m2 in zip(("Earlier", "Later"), years, change[2:], strict=True):
            frame = year.frame(change.geometry, side_of(change.geometry), SIDE)
            drawn = frame.locate(moved(year.own(np.array([change.geometry])), year.metric, LON_LAT))
            rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(drawn)))
            caption = f"{name}: {area_m2:,.0f} m²" if area_m2 else f"{name}: not mapped"
            pictures.append((caption, outlined(year.mosaic.picture(frame)[..., :3].copy(), rings, SIDE)))
        return pictures

    def largest(kind: str) -> list[Change]:
        own = (change for change in changes if change.change == kind)
        return heapq.nlargest(
            SHOWN, own, key=lambda change: abs(change.later_area_m2 - change.earlier_area_m2)
        )

    galleries = {title: list(map(pair, largest(kind))) for kind, title in TITLES.items()}
    write_page(
        path,
        "changes.html",
        summary=summary,
        synthetic=summary["synthetic"],
        warnings=[],
        galleries=galleries,
    )
