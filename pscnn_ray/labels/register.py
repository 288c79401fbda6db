"""A register of known systems: points, perhaps with their power."""

from typing import Any

import numpy as np
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.vectors import Features, is_vector, read_features, system_of
from pscnn_ray.labels.numbers import UNKNOWN, power_column, powers_in
from pscnn_ray.labels.places import points_of
from pscnn_ray.labels.table import Table, position_among, rows_by_separator, word


def read_register(path: str, *systems: str | None) -> tuple[Features, Array]:
    """Its rows, and their kWp or NaN. A row with no position has no geometry."""
    if is_vector(path):
        geometries, columns, crs = read_features(path, "Point")
        wheres = [f"{path}, feature {n}" for n in range(1, len(geometries) + 1)]
        geometries = shapely.point_on_surface(shapely.make_valid(geometries))
    else:
        (geometries, columns, wheres), crs = _of_table(path), None
    if not (placed := ~shapely.is_missing(geometries) & ~shapely.is_empty(geometries)).any():
        raise InputError(
            f"{path}: has no system with a position (give points, or columns lon,lat or X,Y)"
        )
    geometries[~placed] = None
    name = power_column(path, columns)
    power = powers_in(columns[name], wheres) if name else np.full(len(geometries), np.nan)
    return Features(geometries, columns, system_of(path, geometries, crs, *systems)), power


def _of_table(path: str) -> tuple[Array, dict[str, list[Any]], list[str]]:
    for _, rows in rows_by_separator(files.read_text(path)):
        for at, (_, header) in enumerate(rows[:100]):
            if position := position_among(header, path):
                cells = list(
                    Table(path, header, rows[at + 1 :], None, None, position).cells(*range(len(header)))
                )
                positions = [(where, [row[n] for n in position]) for where, row in cells]
                placed = [any(word(cell) not in UNKNOWN for cell in own) for _, own in positions]
                points = np.full(len(cells), None)
                points[placed] = points_of(
                    [own for own, known in zip(positions, placed, strict=True) if known]
                )
                columns = {
                    name.strip(): [row[n] for _, row in cells]
                    for n, name in enumerate(header)
                    if name.strip()
                }
                return points, columns, [where for where, _ in cells]
    raise InputError(f"{path}: has no columns of coordinates (call them lon,lat or X,Y)")
