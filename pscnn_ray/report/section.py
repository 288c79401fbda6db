"""The one page's content as a section of `report.html`. It is set into the report that is there."""

import re
from typing import Any

import shapely
from markupsafe import escape

from pscnn_ray import files
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.report.classes import NO_DATA, Classes
from pscnn_ray.report.facts import Districts, Facts
from pscnn_ray.report.page import rendered
from pscnn_ray.store.output import amend, recorded

# Outlines are simplified by this share of the map's width.
DETAIL = 1 / 4000


def add_to_report(folder: str, facts: Facts) -> None:
    """Put the section into the report, in place of an earlier one.

    A report that was deleted stays so.
    """
    if not files.exists(f"{folder}/report.html"):
        return
    page = files.read(f"{folder}/report.html").decode()
    page = re.sub(r'<section id="totals">.*?</section>\n', "", page, flags=re.S)
    section = rendered(
        "totals.html",
        facts=facts,
        has_leaflet='id="leaflet"' in page,
        has_total=recorded(folder)[0] == "map",
        drawn=_drawn(facts.districts) if facts.districts else None,
    )
    page = re.sub(r"(?<=<h1>).*?(?=</h1>)", lambda _: escape(facts.title), page, count=1, flags=re.S)
    page = re.sub(r"(?=<!-- details -->|<footer>)", lambda _: f"{section}\n", page, count=1)
    amend(folder, "report.html", page.encode(errors="replace"))


def _drawn(districts: Districts) -> dict[str, Any]:
    """Return the legend, and each district's outline in degrees with its colour and its words."""
    rows = districts.rows[districts.rows.area > 0]
    classes = Classes.of(rows["value"][~rows["is_group"]])
    west, _, east, _ = rows.total_bounds
    outlines = rows.simplify(DETAIL * (east - west)).to_crs(LON_LAT)
    outlines = shapely.transform(outlines.to_numpy(), lambda degrees: degrees.round(6))
    shapes = [
        {
            "geometry": shapely.geometry.mapping(outline),
            "colour": None if row["is_group"] else classes.colour_of(row["value"]),
            "name": row["label"],
            "words": [
                f"{column.title}: {cell}"
                for column, cell in zip(districts.columns, districts.cells(row), strict=True)
            ],
        }
        for (_, row), outline in zip(rows.iterrows(), outlines, strict=True)
    ]
    return {
        "shapes": shapes,
        "legend": classes.legend + [(NO_DATA, "No imagery")] * bool(rows["value"].isna().any()),
    }
