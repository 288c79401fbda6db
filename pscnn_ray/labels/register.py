"""A register lists known systems: where each one is, its power and its date, and whether it counts."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.labels.power import PowerColumn, find_power_column, named_power_column, powers_in
from pscnn_ray.vectors import numbers
from pscnn_ray.vectors.exports import Export
from pscnn_ray.vectors.features import read_features, system_of
from pscnn_ray.vectors.layer import Features
from pscnn_ray.vectors.names import export_with, spelled_in, word
from pscnn_ray.vectors.where import rows_where

# A row may be left out for these reasons, which are tried in order. Each has its words for a message.
REASONS = {
    "not_chosen": "not chosen by --where",
    "not_solar": "not solar",
    "closed": "closed or only planned",
    "newer_than_flight": "newer than the flight",
    "no_position": "with no position",
    "off_imagery": "off the imagery",
}
_START = re.compile(
    r"commission|inbetriebnahme|install|operation|miseenservice|connect|start|built|baujahr"
)
_DATE = re.compile(r"date|datum|year|jahr")
_OTHER_DATE = re.compile(r"decommission|stillleg|closed|closure|updat|aktualis|regist|plan|^end|enddate")


@dataclass(frozen=True)
class Register:
    """The systems of one file. Each array has an entry for each of the file's rows."""

    path: str
    # Its geometries are points and outlines, and `None` where a row has no position.
    layer: Features
    export: Export | None
    # This is a key of `REASONS`, or "" for a system that counts.
    left_out: Array
    power: PowerColumn | None
    # The power is NaN where it is unknown.
    kwp: Array
    # In these rows the power is neither blank nor a number.
    unreadable_powers: list[int]
    date_column: str | None
    # This is when each system first ran, or NaT.
    dates: Array


def read_register(
    path: str,
    crs: str | None = None,
    imagery_crs: str | None = None,
    power: str | None = None,
    where: str | None = None,
    flown: datetime.date | None = None,
) -> Register:
    """Read a public register's export or any other file of systems. The arguments are the flags'."""
    return register_of(path, read_features(path, "Point", crs), crs, imagery_crs, power, where, flown)


def register_of(
    path: str,
    layer: Features,
    crs: str | None = None,
    imagery_crs: str | None = None,
    power: str | None = None,
    where: str | None = None,
    flown: datetime.date | None = None,
) -> Register:
    """Do what `read_register` does, for a layer that has been read."""
    export = export_with(layer.columns)
    geometries = _places(layer.geometries)
    if shapely.is_missing(geometries).all():
        raise InputError(
            f"{path}: has no system with a position (give points, or columns lon,lat or X,Y)"
        )
    system = system_of(path, geometries, layer.crs, crs, export and export.crs, imagery_crs)
    layer = replace(layer, geometries=geometries, crs=system)

    column = _power_column(path, layer, export, power)
    kwp, unreadable = np.full(len(geometries), np.nan), list[int]()
    if column:
        kwp, unreadable = powers_in(
            layer.columns[column.name],
            column.unit,
            lambda index: f"{path}, {layer.place_of(index)}",
            layer.decimal_mark,
        )
    date_column = _date_column(path, layer, export, is_needed=flown is not None)
    dates = np.full(len(geometries), np.datetime64("NaT", "D"))
    if date_column:
        dates = _dates_in(path, layer, date_column, export, flown)

    nothing = np.zeros(len(geometries), bool)
    failing = {
        "not_chosen": ~rows_where(path, layer, where) if where else nothing,
        "not_solar": _has_other_value(layer, export.solar) if export else nothing,
        "closed": _has_other_value(layer, export.running) if export else nothing,
        "newer_than_flight": dates > np.datetime64(flown) if flown else nothing,
        "no_position": shapely.is_missing(geometries),
    }
    left_out = np.select(list(failing.values()), list(failing), "").astype(object)
    return Register(path, layer, export, left_out, column, kwp, unreadable, date_column, dates)


def _places(geometries: Array) -> Array:
    """Return outlines as they are, and a point for all else. A position of 0, 0 stands for none."""
    bounds = shapely.bounds(geometries)
    is_placed = np.isfinite(bounds).all(axis=1) & bounds.any(axis=1)
    places: Array = np.full(len(geometries), None)
    places[is_placed] = shapely.make_valid(geometries[is_placed], method="structure")
    is_flat = shapely.area(places) > 0
    places[~is_flat] = shapely.point_on_surface(places[~is_flat])
    return places


def _has_other_value(layer: Features, column_and_values: tuple[str, ...]) -> Array:
    """Return which rows have a value in a column, but none of the wanted ones."""
    name = spelled_in(layer.columns, column_and_values[0]) if column_and_values else None
    if name is None:
        return np.zeros(len(layer.geometries), bool)
    wanted, values = set(map(word, column_and_values[1:])), layer.columns[name]
    is_other = {
        value: not numbers.is_unknown(value) and word(value).removesuffix(".0") not in wanted
        for value in set(values)
    }
    return np.array([is_other[value] for value in values])


def _power_column(
    path: str, layer: Features, export: Export | None, given: str | None
) -> PowerColumn | None:
    if given:
        column = named_power_column(path, list(layer.columns), layer.units, given)
        return column._replace(unit=export.unit) if export and not column.unit else column
    if export and (name := spelled_in(layer.columns, export.power)):
        return PowerColumn(name, export.unit)
    return find_power_column(
        path, layer.columns, layer.units, "choose with --power COLUMN", by_name=True
    )


def _date_column(path: str, layer: Features, export: Export | None, is_needed: bool) -> str | None:
    """Return the column that says when each system first ran.

    A name that says so comes before "date".
    """
    if export and (name := spelled_in(layer.columns, export.date)):
        return name
    dated = []
    for name, values in layer.columns.items():
        may_be_a_date = _START.search(word(name)) or _DATE.search(word(name))
        if may_be_a_date and not _OTHER_DATE.search(word(name)):
            sample = [value for value in values if not numbers.is_unknown(value)][:50]
            if sum(bool(numbers.date_of(value, True)) for value in sample) > 0.8 * len(sample):
                dated.append(name)
    names = [name for name in dated if _START.search(word(name))] or dated
    if len(names) > 1 and is_needed:
        raise InputError(
            f'{path}: both "{names[0]}" and "{names[1]}" may say when a system first ran '
            "(remove one, or choose the rows with --where)"
        )
    return names[0] if len(names) == 1 else None


def _dates_in(
    path: str, layer: Features, name: str, export: Export | None, flown: datetime.date | None
) -> Array:
    """Return a column as dates. An order of day and month that stays open is an error if it matters."""
    values = layer.columns[name]
    day_first = numbers.day_comes_first(values)
    if day_first is None and export:
        day_first = export.day_first
    dates = {value: numbers.date_of(value, day_first is not False) for value in set(values)}
    if day_first is None and flown:
        for value, date in dates.items():
            other = numbers.date_of(value, day_first=False)
            if date and other and (date > flown) != (other > flown):
                raise InputError(
                    f'{path}, {layer.place_of(values.index(value))}: "{value}" may start with the day '
                    "or with the month (write dates as 2024-05-31)"
                )
    return np.array([dates[value] for value in values], "datetime64[D]")
