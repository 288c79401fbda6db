"""Tables whose rows have a position or an outline: CSV however it was saved, and workbooks."""

import csv
import datetime
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import python_calamine
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.vectors.layer import Features, Layer
from pscnn_ray.vectors.names import export_with, position_among, word
from pscnn_ray.vectors.numbers import decimal_mark_of, is_unknown, number_of

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
# Titles and notes may stand above the header, which is looked for in this many rows.
HEADER_WITHIN_ROWS = 100
WKT_COLUMNS = ("wkt", "geometry", "geom", "thegeom", "wktgeom", "geometrywkt", "shape")
_WKT = re.compile(r"\s*(SRID=(\d+);)?\s*((MULTI)?(POINT|POLYGON)|GEOMETRYCOLLECTION)\b", re.I)
_UNIT = re.compile(r"[\[(]?([kM]?W\w{0,4}|°[NE]?|deg\w*|grad|m|met(re|er)s?)[\])]?", re.I)
_NO_SYSTEM = "a table names no coordinate system"

NumberedRows = Iterator[tuple[int, list[str]]]

# The outline of a district is far longer than the cells that Python expects.
csv.field_size_limit(files.MAX_TABLE_BYTES)


def _readers(text: str) -> Iterator[tuple[str, NumberedRows]]:
    text = io.StringIO(text.rstrip("\x1a"), newline=None).read()
    for separator in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        yield separator, enumerate(reader, 1)


def rows_by_separator(text: str) -> Iterator[tuple[str, list[tuple[int, list[str]]]]]:
    """Yield the numbered rows under each usual separator.

    The caller knows the right one by its header.
    """
    for separator, rows in _readers(text):
        with suppress(csv.Error):
            yield separator, list(rows)


def text_layers(path: str, shown: str, name: str, in_metres: bool) -> list[Layer]:
    """Return the one layer of a CSV file, or none if it has no columns that place its rows."""
    for _, rows in _readers(files.read_text(path, shown)):
        with suppress(csv.Error):
            if layers := _layers_of(rows, shown, name, in_metres):
                return layers
    return []


def workbook_layers(path: str, shown: str, in_metres: bool) -> list[Layer]:
    """Return a layer for each sheet that has columns which place its rows."""
    data = files.read(path, files.MAX_TABLE_BYTES, shown)
    layers = []
    try:
        workbook = python_calamine.load_workbook(io.BytesIO(data))
        for name in workbook.sheet_names:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            cells = sheet.to_python(skip_empty_area=False)
            rows = enumerate((list(map(_as_text, row)) for row in cells), 1)
            layers += _layers_of(rows, shown, name, in_metres)
    except python_calamine.CalamineError:
        raise InputError(f"{shown}: can't be read as a workbook (save it again, as CSV)") from None
    return layers


def _as_text(value: object) -> str:
    """Write a workbook's cell so that it can be read in only one way."""
    if isinstance(value, float):
        text = np.format_float_positional(value, trim="-")
        return f"{text}0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _layers_of(rows: NumberedRows, shown: str, name: str, in_metres: bool) -> list[Layer]:
    for _, cells in islice(rows, HEADER_WITHIN_ROWS):
        header = [cell.strip() for cell in cells]
        has_wkt = any(word(cell) in WKT_COLUMNS for cell in header)
        if has_wkt or position_among(header, shown):
            return [Layer(name, "Unknown", partial(_read, shown, header, rows, in_metres))]
    return []


def _read(shown: str, header: list[str], rows: NumberedRows, in_metres: bool) -> Features:
    numbers, body = _body(header, rows)
    position, units = position_among(header, shown), {}
    if body and _is_row_of_units(body[0], position):
        units = dict(zip(header, body[0], strict=True))
        numbers, body = numbers[1:], body[1:]
    columns: dict[str, list[str]] = {}
    for number, name in enumerate(header):
        while name in columns:
            name = f"{name}_again"
        if name:
            columns[name] = [cells[number] for cells in body]

    for name in (name for name in columns if word(name) in WKT_COLUMNS):
        first = next(filter(None, map(_WKT.match, columns[name])), None)
        # Beside a position, a column of points is only a copy of it.
        if first and not (position and first[3].upper() == "POINT"):
            texts = [text.rpartition(";")[2] or None for text in columns.pop(name)]
            geometries = shapely.force_2d(shapely.from_wkt(np.array(texts, object), on_invalid="fix"))
            crs = first[2] and f"EPSG:{first[2]}"
            return Features(geometries, columns, crs, numbers, units, (name,), assumed=_NO_SYSTEM)
    if position is None:
        raise no_position_in(shown)

    x_name, y_name = (header[number] for number in position)
    export = export_with(header)
    points = points_of(columns[x_name], columns[y_name], in_metres or bool(export and export.crs))
    mark = decimal_mark_of(columns[x_name][:1000] + columns[y_name][:1000])
    return Features(points, columns, None, numbers, units, (x_name, y_name), mark, _NO_SYSTEM)


def no_position_in(shown: str) -> InputError:
    return InputError(
        f"{shown}: has no columns of coordinates (call them lon,lat or X,Y; or WKT for outlines)"
    )


def _body(header: list[str], rows: NumberedRows) -> tuple[list[int], list[list[str]]]:
    """Return the rows' numbers and their cells, without blank rows, comments and repeated headers."""
    numbers, body = [], []
    for number, cells in rows:
        padded = [cell.strip() for cell in cells[: len(header)]] + [""] * (len(header) - len(cells))
        is_comment = padded[0].startswith("#") and not padded[-1]
        if any(padded) and padded != header and not is_comment:
            numbers.append(number)
            body.append(padded)
    return numbers, body


def _is_row_of_units(cells: list[str], position: tuple[int, int] | None) -> bool:
    if position and not all(np.isnan(number_of(cells[column])) for column in position):
        return False
    has_numbers = any(np.isfinite(number_of(cell)) for cell in cells)
    return not has_numbers and any(_UNIT.fullmatch(cell) for cell in cells)


def points_of(xs: Sequence[str], ys: Sequence[str], in_metres: bool = False) -> Array:
    """Return a point for each pair of cells, or `None` where either holds no number.

    In metres, 451,200 is a number with grouped digits. It is also taken so, without `in_metres`,
    if most of the pairs can't be degrees.
    """

    def coordinates(grouping_marks: str) -> Array:
        cells = ("" if is_unknown(cell) else cell.removesuffix("°") for cell in (*xs, *ys))
        return np.reshape([number_of(cell, grouping_marks) for cell in cells], (2, -1)).T

    pairs = coordinates(",." if in_metres else "")
    known = np.isfinite(pairs).all(axis=1)
    if not in_metres and known.any() and (np.abs(pairs[known]) > (360, 90)).any(axis=1).mean() > 0.5:
        pairs = coordinates(",.")
    points: Array = np.full(len(pairs), None)
    points[known] = shapely.points(pairs[known])
    return points
