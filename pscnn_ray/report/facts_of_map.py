"""The one page's words for a map."""

import datetime
from typing import Any

import pandas as pd

from pscnn_ray import __version__
from pscnn_ray.analysis.placed import PlacedMap
from pscnn_ray.analysis.register import has_many_unplaced
from pscnn_ray.errors import counted
from pscnn_ray.report.facts import (
    Column,
    Districts,
    Facts,
    in_words,
    read_districts,
    stored_result,
    whole,
)
from pscnn_ray.report.quote import amount, quote_of
from pscnn_ray.report.register import power_by_age, second_opinion, share_found
from pscnn_ray.store.heading import Heading

SYNTHETIC = "This imagery is synthetic. Its figures say nothing about real imagery."


def facts_of_map(
    folder: str, summary: dict[str, Any], heading: Heading, placed: PlacedMap | None
) -> Facts:
    """Gather the page from a map's summary and the tables beside it. `placed` needs a georeference."""
    quote, estimate = quote_of(summary), summary.get("estimate")
    cautions = [SYNTHETIC] * summary.get("synthetic", False) + summary.get("cautions", [])
    if estimate and quote.figure:
        figure, _, interval = quote.figure.partition(" (")
        label, kwp = "Installed solar power", estimate["capacity_kwp"]
        beside = [
            interval.removesuffix(")").replace(": ", " range: ") + " kWp" * (": " in interval),
            *quote.details,
        ]
    else:
        label, kwp = "Mapped solar power, not yet checked", summary["capacity_kwp"]
        figure = f"{whole(kwp)} kWp"
        beside = [
            f"{counted(summary['installations'], 'installation')} on {whole(summary['area_m2'])} m²"
        ]
        cautions.append(_why_no_range(estimate))
    if kwh_per_kwp := summary.get("kwh_per_kwp"):
        beside.append(
            f"About {whole(kwp * kwh_per_kwp / 1000)} MWh a year, at {kwh_per_kwp:,g} kWh for each kWp"
        )

    flown = f"Aerial imagery of {in_words(heading.flown[0])}" if heading.flown else "Aerial imagery"
    register = stored_result(folder, "register")
    return Facts(
        title=heading.title or "Solar panel inventory",
        subtitle=f"{flown}, covering {summary['imagery_km2']:,.2f} km²",
        label=label,
        figure=figure,
        beside_figure=beside,
        cautions=cautions,
        districts=_districts(placed, has_total=bool(quote.figure)) if placed else None,
        sections=against_register(folder) | {"Method and limits": _method(summary)},
        footer=footer_of(summary),
        second_opinion=second_opinion(register) if register else "",
        ground=placed and placed.ground,
        dots=placed
        and placed.installations[["geometry"]].assign(value=placed.installations["capacity_kwp"]),
    )


def footer_of(summary: dict[str, Any]) -> str:
    """Say what made the page, and when."""
    date = f" on {in_words(datetime.date.fromisoformat(summary['date']))}" if "date" in summary else ""
    return f"Made with pscnn-ray {__version__}{date}. kWp is the peak power of the modules."


def _why_no_range(estimate: dict[str, Any] | None) -> str:
    if not estimate:
        return "No sample of the ground has been checked, so this sum has no margin of error."
    return (
        f"The checks so far put the true total anywhere from {whole(estimate['capacity_low_kwp'])} to "
        f"{whole(estimate['capacity_high_kwp'])} kWp, which is too wide to quote."
    )


def _districts(placed: PlacedMap, has_total: bool) -> Districts | None:
    found = stored_result(placed.folder, "districts")
    if found is None:
        return None
    value = "capacity_estimate_kwp" if has_total else "capacity_kwp"
    rows = read_districts(placed.folder, placed.ground.crs, "installations", lambda table: table[value])
    columns = [
        Column("Installations", "installations"),
        Column("Mapped m²", "area_m2"),
        Column("Mapped kWp", "capacity_kwp"),
    ]
    if "annual_kwh" in rows:
        columns.append(
            Column("Mapped MWh a year", "annual_kwh", lambda row: whole(row["annual_kwh"] / 1000))
        )
    if has_total:
        columns.append(Column("Estimated kWp (range)", value, _with_range))
    total = {name: placed.summary[name] for name in found["in_no_district"]}
    if has_total:
        estimate = placed.summary["estimate"]
        total |= {value: estimate["capacity_kwp"]}
        total |= {name: estimate[name] for name in ("capacity_low_kwp", "capacity_high_kwp")}
    legend = "Estimated kWp" if has_total else "Mapped kWp"
    return Districts(rows, columns, legend, found["in_no_district"], total)


def _with_range(row: pd.Series) -> str:
    if pd.isna(row.get("capacity_estimate_kwp")):
        return "–"
    return (
        f"{whole(row['capacity_estimate_kwp'])} "
        f"({whole(row['capacity_low_kwp'])}–{whole(row['capacity_high_kwp'])})"
    )


def against_register(folder: str) -> dict[str, list[str]]:
    """Return the section on the gap to the register, or none if the map was not set against one."""
    register, worklist = stored_result(folder, "register"), stored_result(folder, "worklist")
    if register is None or "left_out" not in register:
        return {}
    sentences = [
        f"{share_found(register)}.",
        f"Mapped, but not in the register: {amount(register['unregistered'])}.",
    ]
    if has_many_unplaced(register["left_out"], register["on_imagery"]):
        unplaced = counted(register["left_out"]["no_position"], "registered system")
        sentences.append(f"That is too high, as the register gives no position for {unplaced}.")
    if worklist:
        unregistered, larger = worklist["unregistered"], worklist["larger_than_registered"]
        sentences.append(
            f"Buildings or sites with no entry: {unregistered['places']:,}, of which a person "
            f"has confirmed "
            f"{unregistered['confirmed']:,}. With clearly more than is registered: "
            f"{larger['places']:,}."
        )
    if by_age := power_by_age(register):
        sentences.append(f"{by_age}.")
    return {"Against the register": sentences}


def _method(summary: dict[str, Any]) -> list[str]:
    sentences = [
        "A neural network outlined the panels in the imagery.",
        f"Power is their area times {summary['kwp_per_m2']:g} kWp for a square metre, at a tilt of "
        f"{summary['tilt_degrees']:g}°.",
    ]
    if estimate := summary.get("estimate"):
        sentences += [
            f"A random sample of the ground was then checked "
            f"({counted(summary['answers']['checks'], 'check')}), "
            "and the total allows for the errors that showed there.",
            f"Its range leaves out {'; '.join(estimate['leaves_out'])}.",
        ]
    else:
        sentences.append("Some of its finds are false, and it misses some arrays, above all small ones.")
    return [
        *sentences,
        "Panels on walls or under trees can't be seen, and collectors for hot water may be counted.",
    ]
