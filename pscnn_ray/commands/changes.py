"""`pscnn changes`: what was built and removed between two maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from pscnn_ray import __version__, files
from pscnn_ray.analysis.changes import CHANGES, Change, Year, compare_years, find_shift
from pscnn_ray.analysis.placed import require_georeference, surveyed_ground
from pscnn_ray.errors import InputError
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.outlines import polygons_of
from pscnn_ray.inventory.results import as_corrected
from pscnn_ray.report.changes import write_changes_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.layers import write_layer
from pscnn_ray.store.output import Output, recorded
from pscnn_ray.store.stages import Stage
from pscnn_ray.store.styles import by_column
from pscnn_ray.store.versions import write_versioned

COLOURS = dict(
    zip(CHANGES, ("#ffd60a", "#56b4ff", "#e69f00", "#ffffff", "#cc79a7", "#777777"), strict=True)
)
STAGES = {
    "changes": Stage(recipe={}, files=["changes.parquet", "changes.gpkg", "report.html", "summary.json"])
}


def changes(earlier: files.PathLike, later: files.PathLike, *, out: files.PathLike) -> dict[str, Any]:
    """Compare two maps of one place, and return what `summary.json` holds. It runs no network."""
    folders, out = [files.resolve(earlier), files.resolve(later)], files.resolve(out)
    if (command := recorded(out)[0]) not in (None, "changes"):
        raise InputError(f"{out}: holds the results of `pscnn {command}` (choose another --out)")
    with Cluster(None, out, []) as cluster:
        console = cluster.console
        inventories = [_inventory(console, folder) for folder in folders]
        later_ground = surveyed_ground(inventories[1].stored)
        metric = later_ground.crs.srs
        years = [
            Year(inventories[0], surveyed_ground(inventories[0].stored, metric)),
            Year(inventories[1], later_ground),
        ]
        if not later_ground.sindex.query(years[0].ground, predicate="intersects").size:
            raise InputError(
                f"{folders[0]} and {folders[1]} share no ground (give two maps of one place)"
            )
        output = Output(out, "changes", STAGES, folders, console.say)
        with output.held(), output.making("changes"), console.bar("Comparing the years") as update:
            years[0].shift = find_shift(*years)
            (count, found), rows = compare_years(*years), []
            for row in found:
                rows.append(row)
                update(len(rows) / count)
            summary = {
                "earlier": folders[0],
                "later": folders[1],
                "shift_m": float(np.hypot(*years[0].shift)),
                "changes": {
                    kind: _sums([row for row in rows if row.change == kind]) for kind in CHANGES
                },
                "synthetic": any(
                    source.synthetic for own in inventories for source in own.about.sources
                ),
                "pscnn_version": __version__,
                "model_checksums": [inventory.about.model_checksum for inventory in inventories],
            }
            _write_layers(out, rows, metric, inventories[1].options.out_crs or inventories[1].about.crs)
            write_changes_report(f"{out}/report.html", summary, rows, years)
            write_versioned(f"{out}/summary.json", summary)
        counts = (
            f"{sum(row.change == kind for row in rows):,} {kind.replace('_', ' ')}" for kind in CHANGES
        )
        console.say(f"Changes in {out}: {', '.join(counts)}")
    return summary


def _inventory(console: Console, folder: str) -> Inventory:
    finished = FinishedMap.open(folder)
    require_georeference(folder, finished.about.crs)
    finished.require_imagery()
    return as_corrected(finished, console)


def _sums(rows: Sequence[Change]) -> dict[str, float]:
    return {"count": len(rows)} | {
        name: sum(getattr(row, name) for row in rows) for name in Change._fields[2:]
    }


def _write_layers(out: str, rows: Sequence[Change], metric: str, crs: str | None) -> None:
    table = pd.DataFrame(rows, columns=list(Change._fields)).astype(
        {"change": str} | dict.fromkeys(Change._fields[2:], float)
    )
    layer = GeoDataFrame(table, geometry=[polygons_of(row.geometry) for row in rows], crs=metric).to_crs(
        crs
    )
    for suffix in ("parquet", "gpkg"):
        write_layer(f"{out}/changes.{suffix}", "changes", layer, by_column("change", COLOURS))
