"""`pscnn changes`: what was built and removed between two maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import moved
from pscnn_ray.labels.verdicts import VERDICTS
from pscnn_ray.mapping.changes import CHANGES, Change, Year, compare_years, find_shift
from pscnn_ray.mapping.placed import Inventory
from pscnn_ray.report.changes import write_changes_report
from pscnn_ray.review.results import FinishedMap
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.layers import ROW_GROUP, Layer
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
        console, inventories = cluster.console, [_inventory(cluster, folder) for folder in folders]
        metric = inventories[1].metric
        years = [Year(inventory, metric) for inventory in inventories]
        if not years[0].ground.query(years[1].ground.geometries, "intersects").size:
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
                "synthetic": any(inventory.summary["synthetic"] for inventory in inventories),
            }
            _write_layers(out, rows, metric, inventories[1].crs)
            write_changes_report(f"{out}/report.html", summary, rows, years)
            write_versioned(f"{out}/summary.json", summary)
        counts = (
            f"{sum(row.change == kind for row in rows):,} {kind.replace('_', ' ')}" for kind in CHANGES
        )
        console.say(f"Changes in {out}: {', '.join(counts)}")
    return summary


def _inventory(cluster: Cluster, folder: str) -> Inventory:
    finished = FinishedMap.open(folder)
    finished.require_imagery()
    if files.exists(f"{folder}/{VERDICTS}"):  # Some may never have been saved.
        finished.rewrite(finished.options, cluster)
    return Inventory.read(folder)


def _sums(rows: Sequence[Change]) -> dict[str, float]:
    return {"count": len(rows)} | {
        name: sum(getattr(row, name) for row in rows) for name in Change._fields[2:]
    }


def _write_layers(out: str, rows: Sequence[Change], metric: str, crs: str) -> None:
    shapes = np.array([shapely.multipolygons(shapely.get_parts(row.geometry)) for row in rows], object)
    schema = pa.schema(
        zip(Change._fields, (pa.string(), pa.binary(), pa.float64(), pa.float64()), strict=True)
    )
    placed = shapely.to_wkb(moved(shapes, metric, crs))
    table = pa.Table.from_pylist(
        [row._asdict() | {"geometry": wkb} for row, wkb in zip(rows, placed, strict=True)], schema
    )
    for suffix in ("parquet", "gpkg"):
        Layer("changes", schema, crs, style=by_column("change", COLOURS)).write(
            f"{out}/changes.{suffix}", table.to_batches(ROW_GROUP)
        )
