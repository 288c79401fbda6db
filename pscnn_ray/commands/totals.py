"""`pscnn totals`: a finished map by district, by building, and against a register."""

import datetime
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from pscnn_ray import files
from pscnn_ray.analysis.placed import PlacedMap
from pscnn_ray.analysis.register import Matching, warn_of_gaps, write_register
from pscnn_ray.analysis.sheets import SUFFIXES
from pscnn_ray.analysis.sums import write_buildings, write_districts
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.inventory.finished import FinishedMap, require_map
from pscnn_ray.inventory.log import Log
from pscnn_ray.inventory.results import TOTALS_LEDGER, needs_no_rewrite, rewrite
from pscnn_ray.inventory.tables import require_place_for
from pscnn_ray.labels.register import read_register
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.report.map import write_map_report
from pscnn_ray.report.quote import amount, quote_of
from pscnn_ray.report.register import how_it_was_read, power_by_age, share_found
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.about import About
from pscnn_ray.store.migrations import require_candidates
from pscnn_ray.store.output import Output, recorded
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import Stage
from pscnn_ray.store.versions import read_versioned, write_versioned
from pscnn_ray.vectors.features import file_of, read_polygons

_SHEETS = {
    "districts": ["districts"],
    "buildings": ["buildings", "on_no_building"],
    "register": ["unregistered", "unfound"],
}


def totals(
    folder: files.PathLike,
    *,
    by: files.PathLike | None = None,
    buildings: files.PathLike | None = None,
    register: files.PathLike | None = None,
    min_score: float | None = None,
    kwp_per_m2: float | None = None,
    tilt: float | None = None,
    formats: Iterable[str] = (),
    out_crs: str | None = None,
    crs: str | None = None,
    power: str | None = None,
    where: str | None = None,
    flown: str | datetime.date | None = None,
) -> dict[str, Any]:
    """Return what `summary.json` holds, with what `districts`, `buildings` and `register` gave.

    The assumptions that are given replace the map's, and its inventory is written again.
    """
    folder, console, crs = files.resolve(folder), Console(), ImageOptions(crs=crs).crs
    if (power or where) and not register:
        raise InputError("--power and --where are about a register (give it with --register)")
    flight = flight_date(flown) if flown else None
    named = {"districts": by, "buildings": buildings, "register": register}
    paths = {name: files.resolve(path) for name, path in named.items() if path}
    changes = {
        "min_score": min_score,
        "kwp_per_m2": kwp_per_m2,
        "tilt": tilt,
        "formats": tuple(sorted(set(formats))) or None,
        "out_crs": out_crs,
    }
    summary, finished = _brought_up_to_date(folder, {k: v for k, v in changes.items() if v is not None})
    console.say(f"In all: {amount(summary)}. {quote_of(summary).headline}")
    if not paths:
        return summary

    placed, inventory = PlacedMap.read(folder, summary), None
    if finished and summary.get("estimate"):
        inventory = finished.inventory(Log(folder).read(), finished.options)
    imagery_crs = About.read(Parts(folder)).crs if files.exists(Parts(folder).about) else summary["crs"]
    with console.bar("Reading the layers"):
        layers = {
            name: placed.place(path, read_polygons(path, crs, imagery_crs))
            for name, path in paths.items()
            if name != "register"
        }
        systems = None
        if register:
            systems = read_register(paths["register"], crs, imagery_crs, power, where, flight)
    work: dict[str, Callable[[], dict[str, Any]]] = {}
    if by:
        work["districts"] = partial(
            write_districts, placed, inventory, layers["districts"], console.warn
        )
    if buildings:
        work["buildings"] = partial(write_buildings, placed, inventory, layers["buildings"])
    if systems:
        matching = Matching.of(placed, systems, layers.get("buildings"))
        matching = matching.with_plausible_power(summary["tilt_degrees"], console.warn)
        work["register"] = partial(write_register, placed, matching)

    plan = recorded(folder, TOTALS_LEDGER)[1]
    for name in work:
        written = [f"{sheet}.{suffix}" for sheet in _SHEETS[name] for suffix in SUFFIXES]
        plan[name] = Stage(recipe={"table": name}, files=[*written, f"{name}.json"])
    output = Output(folder, "totals", plan, map(file_of, paths.values()), console.say, TOTALS_LEDGER)
    with output.held():
        for name, write in work.items():
            with output.making(name), console.bar(f"Writing the {name}"):
                summary[name] = write()
                write_versioned(f"{folder}/{name}.json", summary[name])
            console.say(_line(name, summary[name], folder))
    if systems:
        warn_of_gaps(systems, summary["register"], flight is not None, console.warn)
    return summary


def flight_date(flown: str | datetime.date) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(flown)[:10])
    except ValueError:
        raise InputError(f'--flown "{flown}": is no date (write it as 2025-06-30)') from None


def _brought_up_to_date(
    folder: str, changes: dict[str, Any]
) -> tuple[dict[str, Any], FinishedMap | None]:
    """The summary with new assumptions and all corrections. Without either, a map needs no `parts`."""
    require_map(folder)
    if not changes and needs_no_rewrite(folder):
        return read_versioned(f"{folder}/summary.json"), None
    finished = FinishedMap.open(folder)
    if "min_score" in changes:
        require_candidates(finished.stored)
    options = MapOptions(**finished.options.model_dump() | changes)
    require_place_for(options, finished.about.sources)
    with Cluster(None, folder, []) as cluster:
        return rewrite(cluster, finished, options, write_map_report), finished


def _line(name: str, found: dict[str, Any], folder: str) -> str:
    if name == "districts":
        rest = amount(found["in_no_district"])
        return f"{counted(found['districts'], 'district')} in {folder}/districts.csv. In none: {rest}"
    if name == "buildings":
        return (
            f"{counted(found['with_panels'], 'building')} with panels in {folder}/buildings.csv. "
            f"In on_no_building.csv: {amount(found['on_no_building'])}"
        )
    fitted = found["fitted_kwp_per_m2"]
    lines = [
        *how_it_was_read(found),
        f"{share_found(found)}; the rest are in {folder}/unfound.csv",
        f"In unregistered.csv: {amount(found['unregistered'])}",
        f"The register fits --kwp-per-m2 {fitted:.3f}" if fitted else "",
        power_by_age(found),
    ]
    return "\n".join(filter(None, lines))
