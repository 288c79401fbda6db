"""`--where`: choosing rows by a condition in SQL, as a filter in QGIS does."""

import re
import sqlite3
from contextlib import closing
from typing import Any

import numpy as np

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.vectors import numbers
from pscnn_ray.vectors.layer import Features

_ALLOWED = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION)


def rows_where(path: str, layer: Features, condition: str) -> Array:
    """Return for each feature whether the condition holds. Numbers and dates compare by their value."""
    named = {name.lower(): name for name in layer.columns if name.lower() in condition.lower()}
    columns = {name: _comparable(layer, name) for name in named.values()}
    example = "write it as \"Status\" = 'running' AND kWp > 5"
    listed = ", ".join(list(layer.columns)[:40])
    # SQLite takes a name in double quotes that it doesn't know for text, so a typo would pass.
    for quoted in re.findall(r'"([^"]*)"', re.sub(r"'[^']*'", "", condition)):
        if quoted.lower() not in named and not any(quoted in values for values in columns.values()):
            raise InputError(f'{path}: has no column "{quoted}" for --where (it has {listed})')

    definitions = "".join(', "{}" NUMERIC'.format(name.replace('"', '""')) for name in columns)
    rows = zip(range(len(layer.geometries)), *columns.values(), strict=True)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE features (pscnn_row{definitions})")
        database.executemany(f"INSERT INTO features VALUES (?{', ?' * len(columns)})", rows)
        database.set_authorizer(
            lambda action, *_: sqlite3.SQLITE_OK if action in _ALLOWED else sqlite3.SQLITE_DENY
        )
        try:
            query = f"SELECT pscnn_row FROM features WHERE ({condition})"
            chosen = [number for (number,) in database.execute(query)]
        except sqlite3.Error as error:
            raise InputError(
                f"{path}: --where fails with {error} ({example}; it has {listed})"
            ) from None
    if not chosen:
        raise InputError(f"{path}: no row meets --where (check its values; {example})")
    return np.isin(np.arange(len(layer.geometries)), chosen)


def _comparable(layer: Features, name: str) -> list[Any]:
    """Return a column with its numbers as numbers, its dates as 2024-05-01 and its blanks as `None`."""
    values = layer.columns[name]
    texts = {value for value in values if isinstance(value, str)}
    grouping = numbers.grouping_mark_beside(numbers.decimal_mark_of(texts) or layer.decimal_mark)
    day_first = numbers.day_comes_first(texts)
    meanings: dict[str, object] = {}
    for text in texts:
        number = numbers.number_of(text, grouping)
        is_date = re.match(r"\d\d?\.\d\d?\.\d\d", text) or (
            day_first is not None and re.match(r"\d\d?[/-]\d\d?[/-]\d\d", text)
        )
        if is_date and (date := numbers.date_of(text, bool(day_first))):
            meanings[text] = date.isoformat()
        elif np.isfinite(number) and not text.isdigit():
            meanings[text] = number
        else:
            meanings[text] = text or None
    return [
        meanings[value] if isinstance(value, str) else value if _is_plain(value) else str(value)
        for value in values
    ]


def _is_plain(value: object) -> bool:
    return value is None or isinstance(value, int | float)
