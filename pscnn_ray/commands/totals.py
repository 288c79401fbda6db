"""`pscnn totals` sums a map or its changes, sets it against a register, and writes one page."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from pscnn_ray import files
from pscnn_ray.analysis.growth import Decisions, read_changes, shared_ground, write_growth_by_district
from pscnn_ray.analysis.placed import PlacedMap, laid_on
from pscnn_ray.analysis.register import Matching, warn_of_gaps, write_register
from pscnn_ray.analysis.sheets import SUFFIXES
from pscnn_ray.analysis.sums import write_buildings, write_districts
from pscnn_ray.analysis.worklist import write_worklist
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.inventory.finished import FinishedMap, require_map
from pscnn_ray.inventory.log import Log
from pscnn_ray.inventory.results import TOTALS_LEDGER, needs_no_rewrite, rewrite
from pscnn_ray.inventory.tables import require_place_for
from pscnn_ray.labels.register import read_register
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.report.facts import Facts, signed
from pscnn_ray.report.facts_of_changes import facts_of_changes
from pscnn_ray.report.facts_of_map import facts_of_map
from pscnn_ray.report.map import write_map_report
from pscnn_ray.report.quote import amount, quote_of
from pscnn_ray.report.section import add_to_report
from pscnn_ray.report.terminal import lines_on
from pscnn_ray.review.changes import ChangeReview
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.about import About
from pscnn_ray.store.heading import Flown, Heading
from pscnn_ray.store.migrations.maps import require_candidates
from pscnn_ray.store.output import Output, recorded
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import Stage
from pscnn_ray.store.versions import read_versioned, write_versioned
from pscnn_ray.vectors.features import file_of, read_polygons

# Each step writes these tables beside its JSON file.
_SHEETS = {
    "districts": ["districts"],
    "buildings": ["buildings", "on_no_building"],
    "register": ["unregistered", "unfound"],
    "worklist": ["worklist"],
}
# For each step, this has what writes its tables and returns its figures.
Work = dict[str, Callable[[], dict[str, Any]]]


def totals(
    folder: files.PathLike,
    *,
    by: files.PathLike | None = None,
    buildings: files.PathLike | None = None,
    register: files.PathLike | None = None,
    power: str | None = None,
    where: str | None = None,
    title: str | None = None,
    flown: Flown | None = None,
    min_score: float | None = None,
    kwp_per_m2: float | None = None,
    tilt: float | None = None,
    kwh_per_kwp: float | None = None,
    formats: Iterable[str] = (),
    out_crs: str | None = None,
    crs: str | None = None,
) -> dict[str, Any]:
    """Sum a map, or the changes between two, and write `summary.pdf`.

    The assumptions that are given replace the map's own, and its inventory is written again.

    Args:
        folder: The `out` of `map_images` or of `changes`.
        by: A vector file of districts.
        buildings: A vector file of footprints.
        register: A table or a vector file of known systems. With it comes the worklist.
        power: The register's column of power, perhaps with its unit, as in "size:MW".
        where: A condition in SQL that chooses the register's rows.
        title: The page's title. It is remembered.
        flown: The flight's date, or for changes both dates. It is remembered.
        min_score: The lowest score of a candidate that counts.
        kwp_per_m2: The peak power of a square metre of panel.
        tilt: The panels' degrees from the horizontal.
        kwh_per_kwp: The yearly yield of one kWp at this place, which gives `annual_kwh`.
        formats: Further copies of the inventory: "geojson" and "csv".
        out_crs: The inventory's coordinate system.
        crs: The coordinate system of files that don't name their own.

    Returns:
        What `summary.json` holds, with the figures of `districts`, `buildings`, `register` and
        `worklist`.
    """
    folder, console, crs = files.resolve(folder), Console(), ImageOptions(crs=crs).crs
    if (power or where) and not register:
        raise InputError("--power and --where are about a register (give it with --register)")
    named = {"districts": by, "buildings": buildings, "register": register}
    paths = {name: files.resolve(path) for name, path in named.items() if path}
    given = {
        "min_score": min_score,
        "kwp_per_m2": kwp_per_m2,
        "tilt": tilt,
        "kwh_per_kwp": kwh_per_kwp,
        "formats": tuple(sorted(set(formats))) or None,
        "out_crs": out_crs,
    }
    assumptions = {name: value for name, value in given.items() if value is not None}
    if recorded(folder)[0] == "changes":
        heading = Heading.read(folder).updated(title, flown, flights=2)
        return _of_changes(console, folder, paths, assumptions, heading, crs)

    require_map(folder)
    heading = Heading.read(folder).updated(title, flown, flights=1)
    summary, finished = _brought_up_to_date(folder, assumptions)
    energy = f", {summary['annual_kwh']:,.0f} kWh a year" if "annual_kwh" in summary else ""
    console.say(f"In all: {amount(summary)}{energy}. {quote_of(summary).headline}")
    for caution in summary.get("cautions", ()):
        console.warn(caution)
    placed = PlacedMap.read(folder, summary) if paths or summary["crs"] else None
    work: Work = {}
    if placed and paths:
        with console.bar("Reading the layers"):
            work = _work_on_map(console, placed, finished, paths, crs, power, where, heading)
    found = _write(
        console, folder, paths, work, heading, partial(facts_of_map, folder, summary, heading, placed)
    )
    return summary | found


def _brought_up_to_date(
    folder: str, assumptions: dict[str, Any]
) -> tuple[dict[str, Any], FinishedMap | None]:
    """Return the summary with new assumptions and all corrections.

    Without either, a map needs no `parts`.
    """
    if not assumptions and needs_no_rewrite(folder):
        return read_versioned(f"{folder}/summary.json"), None
    finished = FinishedMap.open(folder)
    if "min_score" in assumptions:
        require_candidates(finished.stored)
    options = MapOptions(**finished.options.model_dump() | assumptions)
    require_place_for(options, finished.about.sources)
    with Cluster(None, folder, []) as cluster:
        return rewrite(cluster, finished, options, write_map_report), finished


def _work_on_map(
    console: Console,
    placed: PlacedMap,
    finished: FinishedMap | None,
    paths: Mapping[str, str],
    crs: str | None,
    power: str | None,
    where: str | None,
    heading: Heading,
) -> Work:
    """Read all the user's layers, so that a bad one is refused before anything is written."""
    stored, summary = Parts(placed.folder), placed.summary
    imagery_crs = About.read(stored).crs if files.exists(stored.about) else summary["crs"]
    inventory = None
    if finished and (summary.get("estimate") or ("register" in paths and "answers" in summary)):
        inventory = finished.inventory(Log(placed.folder).read(), finished.options)
    layers = {
        name: placed.place(path, read_polygons(path, crs, imagery_crs))
        for name, path in paths.items()
        if name != "register"
    }
    work: Work = {}
    if "districts" in layers:
        work["districts"] = partial(
            write_districts, placed, inventory, layers["districts"], console.warn
        )
    if "buildings" in layers:
        work["buildings"] = partial(write_buildings, placed, inventory, layers["buildings"])
    if "register" in paths:
        register = read_register(paths["register"], crs, imagery_crs, power, where, *heading.flown)
        matching = Matching.of(placed, register, layers.get("buildings"))
        matching = matching.with_plausible_power(summary["tilt_degrees"], console.warn)
        warn_of_gaps(matching.register, bool(heading.flown), console.warn)
        work["register"] = partial(write_register, placed, matching)
        work["worklist"] = partial(write_worklist, placed, inventory, matching, layers.get("buildings"))
    return work


def _of_changes(
    console: Console,
    folder: str,
    paths: Mapping[str, str],
    assumptions: dict[str, Any],
    heading: Heading,
    crs: str | None,
) -> dict[str, Any]:
    for name in sorted((paths.keys() | assumptions.keys()) - {"districts", "kwh_per_kwp"})[:1]:
        flag = name.replace("_", "-").replace("formats", "format")
        raise InputError(f"{folder}: holds changes, which take no --{flag} (give that to the later map)")
    kwh_per_kwp = MapOptions(**assumptions).kwh_per_kwp
    table, summary = read_changes(folder)
    if not Decisions(folder).are_in(table):
        ChangeReview(folder).save()
        table, summary = read_changes(folder)
    if kwh_per_kwp:
        summary |= {"kwh_per_kwp": kwh_per_kwp, "annual_kwh": kwh_per_kwp * summary["change_kwp"]}
    console.say(f"In all: {signed(summary['change_kwp'])} kWp")

    ground = shared_ground(folder)
    work: Work = {}
    if path := paths.get("districts"):
        districts = laid_on(ground, path, read_polygons(path, crs, table.crs.to_string()))
        work["districts"] = partial(
            write_growth_by_district, folder, table, ground, districts, kwh_per_kwp, console.warn
        )
    gather = partial(facts_of_changes, folder, summary, heading, table, ground)
    return summary | _write(console, folder, paths, work, heading, gather)


def _write(
    console: Console,
    folder: str,
    paths: Mapping[str, str],
    work: Work,
    heading: Heading,
    gather: Callable[[], Facts],
) -> dict[str, Any]:
    """Write each step's tables, then the page from all the tables that the folder has.

    Return the figures.
    """
    from pscnn_ray.report.pdf import write_pdf  # Matplotlib takes a second to load.

    if not work and files.is_local(folder) and not os.access(folder, os.W_OK):
        console.warn(f"{folder}: can't be written, so there is no new summary.pdf")
        return {}
    plan = recorded(folder, TOTALS_LEDGER)[1]
    for name in work:
        written = [f"{sheet}.{suffix}" for sheet in _SHEETS[name] for suffix in SUFFIXES]
        plan[name] = Stage(recipe={"table": name}, files=[*written, f"{name}.json"])
    plan["page"] = Stage(recipe={"table": "page"}, files=["summary.pdf"])
    output = Output(folder, "totals", plan, map(file_of, paths.values()), console.say, TOTALS_LEDGER)
    found = {}
    with output.held():
        heading.write(folder)
        for name, write in work.items():
            with output.making(name), console.bar(f"Writing the {name}"):
                found[name] = write()
                write_versioned(f"{folder}/{name}.json", found[name])
            for line in lines_on(name, found[name], folder):
                console.say(line)
        with output.making("page"), console.bar("Writing the page"):
            facts = gather()
            write_pdf(f"{folder}/summary.pdf", facts, console.warn)
            add_to_report(folder, facts)
    console.say(f"The page to hand on is {folder}/summary.pdf")
    return found
