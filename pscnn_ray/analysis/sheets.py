"""Our figures are written beside the columns of a user's layer, as CSV and GeoPackage."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
from geopandas import GeoDataFrame

from pscnn_ray.store.layers import with_own_columns, write_layer
from pscnn_ray.store.styles import in_one_colour
from pscnn_ray.vectors.layer import Features
from pscnn_ray.vectors.numbers import may_be_grouped

SUFFIXES = ("csv", "gpkg")
BLUE = in_one_colour("#56b4ff")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")
_FRACTION = re.compile(r"-?\d+[.,]\d+")


def columns_of(layer: Features, rows: Sequence[int]) -> pd.DataFrame:
    """Return the user's columns for some of a layer's features, indexed by their numbers."""
    columns = {}
    for name, values in layer.columns.items():
        chosen = [values[row] for row in rows]
        is_table = layer.row_numbers is not None
        columns[name] = _plain(_as_numbers(chosen) if is_table else chosen)
    return pd.DataFrame(columns, pd.Index(rows, dtype=int))


def beside_layer(layer: Features, ours: pd.DataFrame) -> GeoDataFrame:
    """Return the features that are in the index of `ours`, with the user's columns and then ours."""
    sheet = GeoDataFrame(ours, geometry=layer.geometries[ours.index], crs=layer.crs)
    return with_own_columns(sheet, columns_of(layer, ours.index.tolist()))


def write_sheet(
    folder: str, name: str, sheet: GeoDataFrame, style: str = BLUE, kind: str = "MultiPolygon"
) -> None:
    """Write a table in both formats."""
    for suffix in SUFFIXES:
        write_layer(f"{folder}/{name}.{suffix}", name, sheet, style, kind)


def _as_numbers(cells: list[str]) -> list[Any]:
    """Turn a column of text into numbers if no cell loses by it, as 007 or 1.10 would."""
    numbers: list[Any] = []
    for cell in cells:
        dotted = cell.replace(",", ".")
        if not cell:
            numbers.append(None)
        elif _WHOLE_NUMBER.fullmatch(cell):
            numbers.append(int(cell))
        elif _FRACTION.fullmatch(cell) and str(float(dotted)) == dotted and not may_be_grouped(cell):
            numbers.append(float(dotted))
        else:
            return list(cells)
    return numbers


def _plain(values: Sequence[Any]) -> Any:
    """Keep numbers as numbers, and make all else text, which both formats hold."""
    kinds = set(map(type, values)) - {type(None)}
    is_exact = kinds != {int, float} or all(abs(value or 0) < 2**53 for value in values)
    if kinds == {bool} or (kinds and kinds <= {int, float} and is_exact):
        return pd.arrays.ArrowExtensionArray(pa.array(values))
    texts = [None if value is None else str(value) for value in values]
    return pd.arrays.ArrowExtensionArray(pa.array(texts, pa.string()))
