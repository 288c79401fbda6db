"""The tables of `pscnn totals`: a user's rows with our columns beside theirs, as CSV and GeoPackage."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.store.layers import ROW_GROUP, Layer
from pscnn_ray.store.styles import in_one_colour

SUFFIXES = ("csv", "gpkg")
_TAKEN = ("geometry", "fid", "lon", "lat")


def write_sheet(
    stem: str,
    shapes: Array,
    crs: str | None,
    theirs: Mapping[str, Sequence[Any]],
    ours: Mapping[str, Any],
    kind: str = "MultiPolygon",
) -> None:
    """A column of theirs whose name is taken gets `given_` before it."""
    columns, taken = {}, {*_TAKEN, *ours}
    for name, values in theirs.items():
        while name.lower() in taken:
            name = f"given_{name}"
        taken.add(name.lower())
        columns[name] = _plain(values)
    table = pa.table(columns | dict(ours) | {"geometry": pa.array(shapely.to_wkb(shapes), pa.binary())})
    style = in_one_colour("#56b4ff") if kind == "MultiPolygon" else ""
    layer = Layer(stem.rpartition("/")[2], table.schema, crs, kind, style)
    for suffix in SUFFIXES:
        layer.write(f"{stem}.{suffix}", table.to_batches(ROW_GROUP))


def _plain(values: Sequence[Any]) -> pa.Array:
    """Numbers stay numbers. All else is text, which both formats hold."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool} or (kinds and kinds <= {int, float}):
        return pa.array(values)
    return pa.array([None if value is None else str(value) for value in values], pa.string())
