"""Numbers in users' tables: coordinates, and the power of a system."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.labels.table import Table, word

_POWER = re.compile(r".*kwp?\W*")
UNKNOWN = ("", "na", "n/a", "nan", "null", "none", "-", "–", "?", "unknown", "#n/a")


def number_in(cell: str, where: str, meaning: str = "coordinate") -> float:
    text = re.sub(r"[\s']", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    if grouped := re.fullmatch(r"[-+]?\d{1,3}([.,])\d{3}(\1\d{3})*(?!\1)[.,]\d+", text):
        text = text.replace(grouped[1], "")  # With both marks, the first groups thousands.
    # A single mark is the decimal one. A coordinate in which it grouped would miss the imagery.
    if not re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", text):
        raise InputError(
            f'{where}: "{cell[:40]}" is not a {meaning} (write a plain number, such as 8.5417)'
        )
    return float(text.replace(",", "."))


def power_column(path: str, names: Iterable[str]) -> str | None:
    """The column that holds the power in kWp, if there is one."""
    named = [name for name in names if _POWER.fullmatch(word(name))]
    named = [name for name in named if "kwp" in word(name)] or named
    if len(named) > 1:
        raise InputError(f'{path}: both "{named[0]}" and "{named[1]}" may be the power (rename one)')
    return named[0] if named else None


def powers_in(values: Sequence[Any], wheres: Sequence[str]) -> Array:
    """Each cell's kWp, or NaN where it gives none."""
    texts = [re.sub(r"\s*kwp?$", "", str(value).strip(), flags=re.I) for value in values]
    marks = {mark for text in texts for mark in re.findall(r"([.,])(?:\d{1,2}|\d{4,})$", text)}
    powers = []
    for value, text, where in zip(values, texts, wheres, strict=True):
        grouped = isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", text)
        # Other rows show which mark is the decimal one. Without any, a point is.
        if grouped and grouped[1] not in (marks or {"."}):
            raise InputError(
                f'{where}: "{text}" may be thousands or a fraction (write it without grouping)'
            )
        powers.append(np.nan if word(text) in UNKNOWN else number_in(text, where, "power in kWp"))
    return np.where(np.array(powers) > 0, powers, np.nan)


def powers_of_table(table: Table) -> Array:
    """Each row's kWp, or NaN."""
    name = power_column(table.path, table.header)
    rows = list(table.cells(table.header.index(name) if name else None))
    return powers_in([cell for _, (cell,) in rows], [where for where, _ in rows])
