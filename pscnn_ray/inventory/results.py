"""A map's masks, tables, report and summary are written beside the old ones, and then swapped in."""

import datetime
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import pandas as pd

from pscnn_ray import __version__, files
from pscnn_ray.errors import InputError, counted
from pscnn_ray.inventory.cautions import cautions_of
from pscnn_ray.inventory.editions import EDITION, Editions
from pscnn_ray.inventory.edits import changed_geopackages, find_edits, take_edits
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.inventory import Inventory, totals_of
from pscnn_ray.inventory.log import VERDICTS, Log
from pscnn_ray.inventory.masks import contents_of, write_masks
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.inventory.own_columns import OwnColumns
from pscnn_ray.inventory.stages import candidates_recipe, raster_folders, result_stages
from pscnn_ray.inventory.tables import write_tables
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.lock import locked
from pscnn_ray.store.migrations.maps import has_candidates, keep_review
from pscnn_ray.store.output import Output, recorded
from pscnn_ray.store.versions import read_versioned, write_versioned

TOTALS_LEDGER = "pscnn-totals.json"
# Such a function takes the page's path, the summary and the inventory.
WriteReport = Callable[[str, dict[str, Any], Inventory], None]


def rewrite(
    cluster: Cluster, finished: FinishedMap, options: MapOptions, report: WriteReport
) -> dict[str, Any]:
    """Make a map's results follow its corrections and these options, and return its summary."""
    folder, about = finished.folder, finished.about
    plan = finished.stages | result_stages(
        finished.stages["about"], [file.name for file in about.files], options
    )
    inputs = [path for file in about.files for path in file.stamps]
    output = Output(folder, "map", plan, inputs, cluster.console.say)
    with locked(folder):
        if FinishedMap.open(folder).stages["about"] != finished.stages["about"]:
            raise InputError(f"{folder}: has been mapped again since (start the review again)")
        output.open()
        return write_results(cluster, output, finished, options, report)


def write_results(
    cluster: Cluster,
    output: Output,
    finished: FinishedMap,
    options: MapOptions,
    report: WriteReport | None,
) -> dict[str, Any]:
    """Write whichever of the masks and the tables are out of date, and return the summary.

    With no `report`, the map is made to be scored, and takes no corrections.
    """
    folder, console = finished.folder, cluster.console
    subfolder = f"{folder}/".removeprefix(f"{output.folder}/")
    masks, tables = f"{subfolder}masks", f"{subfolder}tables"
    takes_corrections = report is not None and has_candidates(finished.stored)
    if takes_corrections:
        if take_edits(finished.stored, finished.about, console):
            output.outdate([tables])
        depend_on_corrections(output)

    if not (output.done(masks) and output.done(tables)):
        inventory = finished.inventory(Log(folder).read() if takes_corrections else [], options)
        finished.placer.matches.save()
        keep_review(folder)
        if not files.exists(f"{folder}/summary.json"):  # A first summary says that all else is there.
            write_versioned(finished.stored.options, options.model_dump())
        with ExitStack() as swaps:  # All is written before anything is swapped in, and the tables last.
            if not output.done(tables):
                new_tables = swaps.enter_context(output.replacing(tables))
            if not output.done(masks):
                _replace_masks(cluster, output, swaps, inventory, subfolder)
            if not output.done(tables):
                with console.bar("Writing the inventory"):
                    edition = _write_tables(
                        f"{new_tables}/{subfolder}".rstrip("/"), finished, inventory, report
                    )
                output.note(tables, {EDITION: edition} if edition else {})
                discard_totals(output)
            if finished.options != options:
                write_versioned(finished.stored.options, options.model_dump())

    summary = read_versioned(f"{folder}/summary.json")
    warn_of_left_out(console, summary.get("answers", {}).get("on_other_imagery", 0))
    return summary


def depend_on_corrections(output: Output) -> None:
    """Make the masks and the tables out of date whenever the user's work changes."""
    output.depend("masks", _answers(output.folder))
    output.depend("tables", _recipe_of_tables(output.folder))


def as_corrected(finished: FinishedMap, console: Console) -> Inventory:
    """Return the inventory with the GeoPackage's edits too, for a command that only reads."""
    log = Log(finished.folder).read()
    if has_candidates(finished.stored):
        for edited in find_edits(finished.stored, finished.about, log, console):
            log += edited.corrections
            edited.announce(console)
    inventory = finished.inventory(log, finished.options)
    warn_of_left_out(console, inventory.left_out)
    return inventory


def warn_of_left_out(console: Console, answers: int) -> None:
    """Tell the user how many of their answers don't apply to this map."""
    if answers:
        console.warn(
            f"left out {counted(answers, 'answer')} of {VERDICTS}, given on other imagery or "
            "outside this map"
        )


def is_written(finished: FinishedMap) -> bool:
    """Say whether the results follow every correction in the log."""
    tables = recorded(finished.folder)[1].get("tables")
    wanted = _recipe_of_tables(finished.folder)
    return bool(tables and tables.written and (tables.recipe or {}).items() >= wanted.items())


def needs_no_rewrite(folder: str) -> bool:
    """Say whether a map has no corrections, and whole results of its latest candidates."""
    if (
        files.exists(Log(folder).path)
        or changed_geopackages(folder)
        or not files.exists(f"{folder}/summary.json")
    ):
        return False
    stages = recorded(folder)[1]
    if not stages:
        return True
    if not stages.keys() >= {"about", "masks", "tables"} or not stages["about"].recipe:
        return False
    wanted = candidates_recipe(stages["about"]) | {"answers": ""}
    return all(
        stages[name].written and (stages[name].recipe or {}).items() >= wanted.items()
        for name in ("masks", "tables")
    )


def _answers(folder: str) -> dict[str, str]:
    return {"answers": "".join(files.checksums([Log(folder).path]).values())}


def _recipe_of_tables(folder: str) -> dict[str, str]:
    """Return what the tables depend on of the user's work."""
    own_columns = "".join(files.checksums([OwnColumns(folder).path]).values())
    return _answers(folder) | ({"own columns": own_columns} if own_columns else {})


def _replace_masks(
    cluster: Cluster, output: Output, swaps: ExitStack, inventory: Inventory, subfolder: str
) -> None:
    """Draw those masks again whose content has changed, or whose file is gone."""
    name, contents = f"{subfolder}masks", contents_of(inventory)
    recipe = output.plan[f"{subfolder}about"].recipe or {}
    fingerprints = {
        mask: content.fingerprint(sorted(recipe.items())) for mask, content in contents.items()
    }
    intact = output.intact_files(name)
    before = output.records[name].fingerprints if intact else {}
    output.note(name, fingerprints)
    unchanged: list[str] = []
    for mask, fingerprint in fingerprints.items():
        own = {f"{subfolder}{kind}/{mask}.tif" for kind in raster_folders(inventory.options)}
        if fingerprint == before.get(mask) and own <= intact:
            unchanged += own
            del contents[mask]
    folder = swaps.enter_context(output.replacing(name, unchanged))
    write_masks(cluster, f"{folder}/{subfolder}".rstrip("/"), inventory, contents)


def _write_tables(
    folder: str, finished: FinishedMap, inventory: Inventory, report: WriteReport | None
) -> str | None:
    """Write the tables, the report and the summary, and return the GeoPackage's edition, if any."""
    installations, about = inventory.installations, finished.about
    own_columns, edition = pd.DataFrame(index=installations.index), None
    if report:
        own_columns = OwnColumns(finished.folder).of(installations, about.crs)
        edition = Editions(finished.folder).add(installations, about.crs)
    write_tables(folder, inventory, own_columns, edition)
    summary = summary_of(finished, inventory)
    if report:
        report(f"{folder}/report.html", summary, inventory)
    write_versioned(f"{folder}/summary.json", summary)
    return edition


def summary_of(finished: FinishedMap, inventory: Inventory) -> dict[str, Any]:
    """Return what `summary.json` holds."""
    about, options, installations = finished.about, inventory.options, inventory.installations
    summary = totals_of(installations) | {"crs": about.crs and (options.out_crs or about.crs)}
    if options.kwh_per_kwp:
        summary["kwh_per_kwp"] = options.kwh_per_kwp
    if about.is_mixed:
        summary["in_pixels"] = totals_of(installations[installations["world"] != EARTH])
    summary |= about.model_dump(
        include={"model", "model_checksum", "inputs", "imagery_km2", "precision", "white", "warnings"}
    )
    summary |= {
        "pscnn_version": __version__,
        "date": datetime.date.today().isoformat(),
        "rejected": len(about.rejected),
        "rejected_files": [
            {"source": path, "reason": why} for path, why in sorted(about.rejected.items())
        ],
        "kwp_per_m2": options.kwp_per_m2,
        "tilt_degrees": options.tilt,
        "synthetic": any(source.synthetic for source in about.sources),
        "min_score": finished.min_score(options),
        "cautions": cautions_of(about),
        "estimate": None,
    }
    return summary | (inventory.findings() if len(inventory.history) or inventory.left_out else {})


def discard_totals(output: Output) -> None:
    """Remove the tables and the page of `pscnn totals`, which no longer follow from the folder."""
    names = list(recorded(output.folder, TOTALS_LEDGER)[1])
    if names:
        Output(output.folder, "totals", {}, output.inputs.values(), output.say, TOTALS_LEDGER).open()
        output.say(
            f"Removed the totals that were out of date ({', '.join(names)}). `pscnn totals` "
            f"writes them anew"
        )
