"""Columns are found by their names, however those are spelled."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from pscnn_ray.errors import InputError
from pscnn_ray.vectors.exports import EXPORTS, Export

POSITION_COLUMNS = (
    ("x", "y"),
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("lng", "lat"),
    ("long", "lat"),
    ("easting", "northing"),
    ("längengrad", "breitengrad"),
    *(export.position for export in EXPORTS),
)


def word(value: object) -> str:
    """Return a header or a label without its case, spaces, quotes and joining marks."""
    return re.sub(r"[\s_'\"\u200b]|(?<=[a-z])-", "", unicodedata.normalize("NFKC", str(value)).lower())


def column_among(header: Iterable[str], names: Iterable[str], where: str) -> int | None:
    """Return the number of the column that has the first of these names."""
    words = [word(cell) for cell in header]
    name = next((name for name in map(word, names) if name in words), None)
    if name and words.count(name) > 1:
        raise InputError(f'{where}: two columns are called "{name}" (remove one)')
    return words.index(name) if name else None


def spelled_in(header: Iterable[str], name: str) -> str | None:
    """Return a column's name as the header spells it, or `None` if there is no such column."""
    names = list(header)
    return name if name in names else next((own for own in names if word(own) == word(name)), None)


def position_among(header: Sequence[str], where: str) -> tuple[int, int] | None:
    """Return the numbers of the columns of x and y."""
    for names in POSITION_COLUMNS:
        x, y = (column_among(header, [name], where) for name in names)
        if x is not None and y is not None:
            return x, y
    return None


def export_with(header: Iterable[str]) -> Export | None:
    """Return the public register whose export has these columns, if there is one."""
    words = set(map(word, header))
    return next((export for export in EXPORTS if words.intersection(map(word, export.known_by))), None)
