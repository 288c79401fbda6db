"""The column of a user's table that holds each system's power, and its values in kWp."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.vectors import numbers
from pscnn_ray.vectors.names import spelled_in, word

KW_PER_UNIT = {"W": 0.001, "kW": 1.0, "MW": 1000.0}
# The unit at the end of a name, a cell or a row of units: kW, MWp, kWc, (MWelec), kW DC, kWpeak.
_UNIT = re.compile(r"(k[\s_-]?w|mw|(?<![a-z])w)[\s_-]*(peak|p|c|dc|ac|el|elec|e)?\W*$", re.I)
_POWER_WORDS = re.compile(r"power|capacity|leistung|puissance|potenza|potencia|vermogen", re.I)
# A yield, a price or a heat output is not the modules' power, whatever its unit.
_OTHER_QUANTITY = re.compile(r"wh|(/|\bper[\s_]|_per_|\bpro )\s*[km]w|therm", re.I)


class PowerColumn(NamedTuple):
    """A table's column of power, with its unit."""

    name: str
    # The unit is a key of `KW_PER_UNIT`.
    unit: str


def _unit_in(text: str) -> str | None:
    found = _UNIT.search(text)
    return {unit.lower(): unit for unit in KW_PER_UNIT}[word(found[1])] if found else None


def named_power_column(
    path: str, layer_columns: Sequence[str], units: Mapping[str, str], given: str
) -> PowerColumn:
    """Return the column that `--power NAME` or `--power NAME:MW` means. With no unit, it is in kW."""
    name, unit = given, None
    if not spelled_in(layer_columns, given) and _unit_in(given.rpartition(":")[2]):
        name, unit = given.rpartition(":")[0], _unit_in(given.rpartition(":")[2])
    column = spelled_in(layer_columns, name) if name else None
    if column is None:
        listed = ", ".join(layer_columns[:40])
        raise InputError(f'{path}: has no column "{name or given}" for --power (it has {listed})')
    return PowerColumn(column, unit or _unit_in(units.get(column, "")) or _unit_in(column) or "")


def find_power_column(
    path: str, columns: Mapping[str, Sequence[Any]], units: Mapping[str, str], fix: str, by_name: bool
) -> PowerColumn | None:
    """Return the one column that can be the power. If several can, raise an error that ends in `fix`.

    A column in kWp comes before one in kW. Last, with `by_name`, comes one that has no unit but is
    called power or capacity.
    """
    ranked: dict[int, list[PowerColumn]] = {}
    for name, values in columns.items():
        with_unit = next((text for text in (units.get(name, ""), name) if _unit_in(text)), "")
        label = f"{name} {units.get(name, '')}"
        if _OTHER_QUANTITY.search(label) or all(map(numbers.is_unknown, values)):
            continue
        unit = _unit_in(with_unit)
        if unit and (unit != "W" or _POWER_WORDS.search(name) or "wp" in word(with_unit)):
            is_peak = re.search(r"w(p|c|dc|peak)\W*$", word(with_unit))
            ranked.setdefault(0 if is_peak else 1, []).append(PowerColumn(name, unit))
        elif by_name and _POWER_WORDS.search(name) and any(re.match(r"\d", str(own)) for own in values):
            ranked.setdefault(2, []).append(PowerColumn(name, ""))
    if not ranked:
        return None
    first, *others = ranked[min(ranked)]
    if others:
        raise InputError(f'{path}: both "{first.name}" and "{others[0].name}" may be the power ({fix})')
    return first


def powers_in(
    values: Sequence[Any], unit: str, where: Callable[[int], str], decimal_mark: str | None = None
) -> tuple[Array, list[int]]:
    """Return each cell's kWp or NaN, and the indices of the cells that hold something else.

    A cell may name its own unit. `decimal_mark` is the table's, for when the column shows none.
    """
    cells = [str(value).strip() for value in values]
    texts = [_UNIT.sub("", cell).strip() for cell in cells]
    mark = numbers.decimal_mark_of(texts) or decimal_mark
    powers, unreadable = np.full(len(cells), np.nan), []
    for index, (value, cell, text) in enumerate(zip(values, cells, texts, strict=True)):
        if numbers.is_unknown(text):
            continue
        if mark is None and "," in text and numbers.may_be_grouped(text):
            raise InputError(
                f'{where(index)}: "{text}" may be thousands or a fraction (write it without grouping)'
            )
        grouping = numbers.grouping_mark_beside(mark) if isinstance(value, str) else ""
        powers[index] = numbers.number_of(text, grouping) * KW_PER_UNIT[_unit_in(cell) or unit or "kW"]
        if not np.isfinite(powers[index]):
            unreadable.append(index)
    return np.where(np.isfinite(powers) & (powers > 0), powers, np.nan), unreadable


def powers_of_labels(path: str, columns: Mapping[str, Sequence[Any]], wheres: Sequence[str]) -> Array:
    """Return each label's kWp or NaN.

    A model learns from these, so a cell that can't be read is an error.
    """
    column = find_power_column(path, columns, {}, "rename one", by_name=False)
    if column is None:
        return np.full(len(wheres), np.nan)
    powers, unreadable = powers_in(columns[column.name], column.unit, wheres.__getitem__)
    for index in unreadable[:1]:
        cell = str(columns[column.name][index])[:40]
        raise InputError(
            f'{wheres[index]}: "{cell}" is not a power in kWp (write a plain number, such as 8.5)'
        )
    return powers
