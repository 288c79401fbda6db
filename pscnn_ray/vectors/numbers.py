"""Numbers and dates as people write them in tables."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable

import dateutil.parser

UNKNOWN = ("", "na", "n/a", "nan", "null", "none", "-", "–", "?", "unknown", "#n/a")
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_ONE_MARK_BEFORE_THREE_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# Spreadsheets count days from here. A cell that has lost its format shows that count.
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


def is_unknown(value: object) -> bool:
    """Return whether a cell is blank, or says in one of the usual ways that it has no value."""
    return str(value).strip().lower() in UNKNOWN


def _without_spaces(cell: str) -> str:
    return re.sub(r"[\s'’]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")


def may_be_grouped(cell: str) -> bool:
    """Return whether a number such as 1,200 could be read as thousands or as a fraction."""
    return bool(_ONE_MARK_BEFORE_THREE_DIGITS.fullmatch(_without_spaces(cell)))


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """Return "." or "," if the cells that can be read in only one way agree on it."""
    marks = set()
    for cell in map(_without_spaces, set(cells)):
        if may_be_grouped(cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add("." if grouped[1] == "," else ",")
        elif fraction := re.fullmatch(r"[-+]?\d*([.,])\d+", cell):
            marks.add(fraction[1])
    return marks.pop() if len(marks) == 1 else None


def number_of(cell: str, grouping_marks: str = "") -> float:
    """Return the number in a cell, or NaN if there is none.

    A single mark is the decimal one, unless three digits follow and it is among `grouping_marks`.
    """
    if "." not in grouping_marks and _PLAIN.fullmatch(cell):
        return float(cell)
    text = _without_spaces(cell)
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped[1] in grouping_marks or not may_be_grouped(text)):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else math.nan


def grouping_mark_beside(decimal_mark: str | None) -> str:
    """Return the mark that groups thousands where the other is the decimal one."""
    return {".": ",", ",": ".", None: ""}[decimal_mark]


def day_comes_first(cells: Iterable[object]) -> bool | None:
    """Return whether dates with slashes or dashes start with the day, or `None` if none shows it."""
    orders = set()
    for cell in set(map(str, cells)):
        parts = re.match(r"\s*(\d\d?)[/-](\d\d?)[/-]\d", cell)
        if parts and max(int(parts[1]), int(parts[2])) > 12:
            orders.add(int(parts[1]) > 12)
    return orders.pop() if len(orders) == 1 else None


def date_of(value: object, day_first: bool) -> datetime.date | None:
    """Return the date in a cell, or `None`. A year or a month alone stands for its first day."""
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", str(value).strip())
    if re.fullmatch(r"[2-6]\d{4}", text):
        return _SPREADSHEET_EPOCH + datetime.timedelta(int(text))
    if re.match(r"\d{4}", text):
        day_first = False
    elif re.match(r"\d\d?\.", text):
        day_first = True
    try:
        moment = dateutil.parser.parse(
            text, default=datetime.datetime.min, dayfirst=day_first, ignoretz=True
        )
    except (ValueError, OverflowError):
        return None
    return moment.date() if moment.year >= 1900 else None
