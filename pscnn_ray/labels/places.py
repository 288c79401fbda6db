"""Labelled points and outlines are read from vector files and tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.labels.power import powers_of_labels
from pscnn_ray.labels.register import register_of
from pscnn_ray.labels.table import LABEL_COLUMNS, NO, YES, Table, require_few_enough, yes_or_no
from pscnn_ray.vectors.features import read_features
from pscnn_ray.vectors.layer import Features
from pscnn_ray.vectors.names import column_among, export_with, word
from pscnn_ray.vectors.sheets import points_of


class Places(NamedTuple):
    """The labelled places of one file, with where in it each one stands."""

    path: str
    # These are points and polygons.
    shapes: Array
    labels: list[bool]
    wheres: list[str]
    crs: str | None
    # This is the registered power at each, or NaN.
    kwp: Array


def places_of_vectors(path: str) -> Places:
    """Read the places of a vector file, or of a register's export."""
    layer = read_features(path)
    geometries, columns, crs = layer.geometries, layer.columns, layer.crs
    if export_with(columns) and column_among(columns, LABEL_COLUMNS, path) is None:
        return _places_of_export(path, layer)
    require_few_enough(path, len(geometries))
    values: Sequence[Any] = [True] * len(geometries)
    if (column := column_among(columns, LABEL_COLUMNS, path)) is not None:
        values = [*columns.values()][column]
    else:
        _require_no_hidden_labels(path, columns)
    powers = powers_of_labels(
        path, columns, [f"{path}, {layer.place_of(n)}" for n in range(len(geometries))]
    )
    shapes, labels, wheres, kwp = [], [], [], []
    for n, (geometry, value) in enumerate(zip(geometries, values, strict=True), 1):
        where = f"{path}, {layer.place_of(n - 1)}"
        label = yes_or_no(value, where)
        if geometry is None or geometry.is_empty or shapely.get_dimensions(geometry) == 1:
            raise InputError(f"{where}: is not a point or a polygon (remove it, or use its centroid)")
        parts = shapely.get_parts(shapely.make_valid(geometry, method="structure")).tolist()
        shapes += parts
        labels += [label] * len(parts)
        wheres += [where] * len(parts)
        kwp += [powers[n - 1] / max(1, len(parts))] * len(parts)
    return Places(path, np.array(shapes, object), labels, wheres, crs, np.array(kwp))


def _places_of_export(path: str, layer: Features) -> Places:
    """Return a point for each running solar system of a register, whose outlines are of whole sites."""
    register = register_of(path, layer)
    rows = np.flatnonzero(register.left_out == "")
    points = shapely.point_on_surface(register.layer.geometries[rows])
    wheres = [f"{path}, {layer.place_of(row)}" for row in rows.tolist()]
    return Places(path, points, [True] * len(rows), wheres, register.layer.crs, register.kwp[rows])


def places_of_table(table: Table) -> Places:
    """Read the points of a table that has coordinates."""
    assert table.position
    columns, wheres = table.columns()
    xs, ys = (columns[table.header[number]] for number in table.position)
    points = points_of(xs, ys)
    for row in np.flatnonzero(shapely.is_missing(points))[:1].tolist():
        raise InputError(
            f'{wheres[row]}: "{xs[row][:40]}", "{ys[row][:40]}" is not a coordinate pair '
            "(write plain numbers, such as 8.5417)"
        )
    labels = [True] * len(points)
    if table.label is None:
        _require_no_hidden_labels(table.path, columns)
    else:
        labels = list(map(yes_or_no, columns[table.header[table.label]], wheres))
    return Places(
        table.path, points, labels, wheres, None, powers_of_labels(table.path, columns, wheres)
    )


def _require_no_hidden_labels(path: str, columns: dict[str, Any]) -> None:
    """Refuse labels under another name, as with no labels all places count as "panels"."""
    for name, values in columns.items():
        words = {word(value).removesuffix(".0") for value in values if value is not None} - {""}
        if (
            words & YES
            and words & NO
            and word(name) not in ("id", "fid", "index")
            and len(words - YES - NO) < 2
        ):
            raise InputError(
                f'{path}: has no "label" column, but "{name}" holds yes and no (call it "label", '
                "or add such a column with 1 for all)"
            )
