"""Reading labelled points and outlines."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.vectors import read_features
from pscnn_ray.labels.numbers import number_in, power_column, powers_in, powers_of_table
from pscnn_ray.labels.table import (
    LABEL_COLUMNS,
    NO,
    YES,
    Table,
    column_among,
    require_few_enough,
    word,
    yes_or_no,
)


class Places(NamedTuple):
    path: str
    shapes: Array
    """Points, and polygons."""
    labels: list[bool]
    wheres: list[str]
    crs: str | None
    kwp: Array
    """The registered power at each, or NaN."""


def places_of_vectors(path: str) -> Places:
    geometries, columns, crs = read_features(path)
    require_few_enough(path, len(geometries))
    values: Sequence[Any] = [True] * len(geometries)
    if (column := column_among(columns, LABEL_COLUMNS, path)) is not None:
        values = [*columns.values()][column]
    else:
        _require_no_hidden_labels(path, columns)
    powers = np.full(len(geometries), np.nan)
    if name := power_column(path, columns):
        powers = powers_in(columns[name], [f"{path}, feature {n + 1}" for n in range(len(geometries))])
    shapes, labels, wheres, kwp = [], [], [], []
    for n, (geometry, value) in enumerate(zip(geometries, values, strict=True), 1):
        where = f"{path}, feature {n}"
        label = yes_or_no(value, where)
        if geometry is None or geometry.is_empty or shapely.get_dimensions(geometry) == 1:
            raise InputError(f"{where}: is not a point or a polygon (remove it, or use its centroid)")
        parts = shapely.get_parts(shapely.make_valid(geometry, method="structure")).tolist()
        shapes += parts
        labels += [label] * len(parts)
        wheres += [where] * len(parts)
        kwp += [powers[n - 1] / max(1, len(parts))] * len(parts)
    return Places(path, np.array(shapes, object), labels, wheres, crs, np.array(kwp))


def places_of_table(table: Table) -> Places:
    assert table.position
    rows = list(table.cells(*table.position, *[] if table.label is None else [table.label]))
    if table.label is None:
        cells = [cells for _, cells in table.cells(*range(len(table.header)))]
        _require_no_hidden_labels(
            table.path, dict(zip(table.header, zip(*cells, strict=True), strict=False))
        )
    labels = [table.label is None or yes_or_no(cells[2], where) for where, cells in rows]
    return Places(
        table.path, points_of(rows), labels, [where for where, _ in rows], None, powers_of_table(table)
    )


def points_of(rows: Sequence[tuple[str, list[str]]]) -> Array:
    places = [[number_in(cell, where) for cell in cells[:2]] for where, cells in rows]
    return np.asarray(shapely.points(np.reshape(places, (-1, 2))))


def _require_no_hidden_labels(path: str, columns: dict[str, Any]) -> None:
    """With no labels, all are "panels". That would be wrong if they only went by another name."""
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
