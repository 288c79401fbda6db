"""The one page's words for the growth between two flights."""

import datetime
from typing import Any

from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray import files
from pscnn_ray.analysis.changes import REAL_CHANGES
from pscnn_ray.errors import counted
from pscnn_ray.report.facts import (
    Column,
    Districts,
    Facts,
    in_words,
    read_districts,
    signed,
    stored_result,
    whole,
)
from pscnn_ray.report.facts_of_map import SYNTHETIC, against_register, footer_of
from pscnn_ray.report.quote import amount, quote_of
from pscnn_ray.store.heading import Heading
from pscnn_ray.store.versions import read_versioned

DAYS_A_YEAR = 365.25


def facts_of_changes(
    folder: str, summary: dict[str, Any], heading: Heading, table: GeoDataFrame, ground: GeoSeries
) -> Facts:
    """Gather the page from a folder of changes, and from its later map if that is still in place."""
    kinds, change_kwp = summary["changes"], summary["change_kwp"]
    flights = flights_of(summary, heading)
    between = f"of {in_words(flights[0])} and {in_words(flights[1])}" if flights else "of two flights"
    beside = [", ".join(f"{kinds[kind]['count']:,} {kind}" for kind in REAL_CHANGES)]
    if flights and flights[1] > flights[0]:
        years = (flights[1] - flights[0]).days / DAYS_A_YEAR
        beside.append(f"{signed(change_kwp / years)} kWp a year, over {years:.1f} years")
    if kwh_per_kwp := summary.get("kwh_per_kwp"):
        beside.append(
            f"{signed(summary['annual_kwh'] / 1000)} MWh of yearly output, at {kwh_per_kwp:,g} "
            f"kWh for each kWp"
        )

    sections = {}
    if files.exists(f"{summary['later']}/summary.json"):
        later = read_versioned(f"{summary['later']}/summary.json")
        quote = quote_of(later)
        beside.append(f"In all at the later flight: {quote.figure or amount(later) + ', unchecked'}")
        sections = against_register(summary["later"])
    changed = table[table["change_kwp"] > 0]
    return Facts(
        title=heading.title or "Growth of solar power",
        subtitle=f"Aerial imagery {between}, with {ground.area.sum() / 1e6:,.2f} km² in common",
        label="Change in mapped solar power",
        figure=f"{signed(change_kwp)} kWp",
        beside_figure=beside,
        cautions=[SYNTHETIC] * summary["synthetic"],
        districts=_districts(folder, ground),
        sections=sections | {"Method and limits": _method(kinds)},
        footer=footer_of(summary),
        ground=ground,
        dots=changed[["geometry"]].assign(value=changed["change_kwp"]),
    )


def flights_of(summary: dict[str, Any], heading: Heading) -> list[datetime.date]:
    """Return both dates, as they were given for the changes or else for each map.

    It is empty without both.
    """
    of_maps = [date for year in ("earlier", "later") for date in Heading.read(summary[year]).flown]
    return heading.flown or (of_maps if len(of_maps) == 2 else [])


def _districts(folder: str, ground: GeoSeries) -> Districts | None:
    found = stored_result(folder, "districts")
    if found is None:
        return None
    rows = read_districts(folder, ground.crs, "new", lambda table: table["change_kwp"])
    columns = [
        Column("New arrays", "new"),
        Column("Uncertain", "uncertain"),
        Column("Added kWp", "added_kwp"),
        Column("Removed kWp", "removed_kwp"),
        Column("Change in kWp", "change_kwp", lambda row: signed(row["change_kwp"])),
    ]
    return Districts(rows, columns, "Change in kWp", found["in_no_district"], found["in_all"])


def _method(kinds: dict[str, dict[str, Any]]) -> list[str]:
    count, confirmed = (
        sum(kinds[kind][name] for kind in REAL_CHANGES) for name in ("count", "confirmed")
    )
    uncertain = kinds["uncertain"]
    sentences = [
        "A neural network outlined the panels in both years.",
        "Where the two maps differ, the two images were compared, so that an array which one map missed "
        "is not taken for a change.",
        f"A person has confirmed {confirmed:,} of the {counted(count, 'change')}.",
    ]
    if uncertain["count"]:
        power = whole(max(uncertain["earlier_kwp"], uncertain["later_kwp"]))
        sentences.append(
            f"Uncertain, and not counted: {counted(uncertain['count'], 'array')} with {power} kWp."
        )
    return [
        *sentences,
        "New arrays that the later map misses are not counted, so the growth is likely too low.",
    ]
