"""`pscnn changes` finds what was built and removed between two maps."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from pscnn_ray import __version__, files
from pscnn_ray.analysis.changes import Change, Year, compare_years, find_shift
from pscnn_ray.analysis.growth import Decisions
from pscnn_ray.analysis.placed import require_georeference, surveyed_ground
from pscnn_ray.errors import InputError
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.outlines import polygons_of
from pscnn_ray.inventory.results import as_corrected
from pscnn_ray.report.changes import write_changes
from pscnn_ray.report.facts import signed
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.lock import locked
from pscnn_ray.store.output import recorded


def changes(earlier: files.PathLike, later: files.PathLike, *, out: files.PathLike) -> dict[str, Any]:
    """Compare two maps of one place, and return what `summary.json` holds. It runs no network.

    Args:
        earlier: The folder of the earlier flight's map.
        later: The folder of the later flight's map.
        out: Where the results go. Decisions that a review has stored there are kept.
    """
    folders, out, console = [files.resolve(earlier), files.resolve(later)], files.resolve(out), Console()
    command = recorded(out)[0]
    if command not in (None, "changes"):
        raise InputError(f"{out}: holds the results of `pscnn {command}` (choose another --out)")
    inventories = [_inventory(console, folder) for folder in folders]
    later_ground = surveyed_ground(inventories[1].stored)
    earlier_ground = surveyed_ground(inventories[0].stored, later_ground.crs.srs)
    shared = polygons_of(earlier_ground.union_all().intersection(later_ground.union_all()))
    if shared.is_empty:
        raise InputError(f"{folders[0]} and {folders[1]} share no ground (give two maps of one place)")

    years = [Year(inventories[0], earlier_ground), Year(inventories[1], later_ground)]
    with locked(out), console.bar("Comparing the years") as update:
        years[0].shift = find_shift(*years)
        count, found = compare_years(*years)
        rows = []
        for row in found:
            rows.append(row)
            update(len(rows) / count)
        summary = {
            "earlier": folders[0],
            "later": folders[1],
            "shift_m": float(np.hypot(*years[0].shift)),
            "shift_east_north_m": years[0].shift.tolist(),
            "synthetic": any(source.synthetic for own in inventories for source in own.about.sources),
            "pscnn_version": __version__,
            "date": datetime.date.today().isoformat(),
            "model_checksums": [inventory.about.model_checksum for inventory in inventories],
        }
        table = Decisions(out).applied_to(_table_of(rows, inventories, later_ground.crs))
        ground = GeoSeries([shared], crs=later_ground.crs)
        summary = write_changes(out, table, ground, summary, years, console.say)
    counts = [f"{sums['count']:,} {kind.replace('_', ' ')}" for kind, sums in summary["changes"].items()]
    console.say(
        f"Changes in {out}: {', '.join(counts[:-1])}. In all, {signed(summary['change_kwp'])} kWp"
    )
    return summary


def _inventory(console: Console, folder: str) -> Inventory:
    finished = FinishedMap.open(folder)
    require_georeference(folder, finished.about.crs)
    finished.require_imagery()
    return as_corrected(finished, console)


def _table_of(rows: Sequence[Change], inventories: Sequence[Inventory], metric: Any) -> GeoDataFrame:
    """Return the rows in the later map's coordinate system.

    Both years' power follows the later map's assumptions, or a change of those would pass for growth.
    """
    later = inventories[1]
    table = pd.DataFrame(rows, columns=list(Change._fields)).rename(columns={"change": "found"})
    table = table.astype({"id": str, "found": str, "earlier_area_m2": float, "later_area_m2": float})
    for year in ("earlier", "later"):
        table[f"{year}_kwp"] = table[f"{year}_area_m2"] * later.options.kwp_per_ground_m2
    layer = GeoDataFrame(table, geometry=[polygons_of(row.geometry) for row in rows], crs=metric)
    return layer.to_crs(later.options.out_crs or later.about.crs)
