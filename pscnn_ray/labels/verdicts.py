"""`verdicts.csv`: the user's answers, by place and imagery. It is only ever appended to."""

import csv
import io
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import filelock
import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.labels.table import rows_by_separator, word

VERSION = 2
VERDICTS = "verdicts.csv"
ANSWERS = ("yes", "no", "unsure")
MISSED, WITHDRAWN = "missed", "withdrawn"
_END = "."
"""The last cell. A row without it was cut short, and so never shown as taken."""


class Verdict(NamedTuple):
    time: str
    id: str
    answer: str
    sample: str
    """The random sample that it is a check of, if any."""
    source: str
    imagery: str
    """The file as it was then."""
    look: str
    """A tiny picture of the place, by which a copy of the imagery is told from another year's."""
    units: str
    """`degrees`, or `pixels` of the source."""
    area_m2: float
    place: shapely.Geometry


_COLUMNS = ("format_version", *Verdict._fields[:-1], "wkt", "end")


class Verdicts:
    def __init__(self, folder: str) -> None:
        self.path = f"{folder}/{VERDICTS}"

    @property
    def digest(self) -> str:
        return files.digest([files.read(self.path)]) if files.exists(self.path) else ""

    def read(self) -> list[Verdict]:
        """Oldest first, however a spreadsheet has sorted them."""
        _, header, rows = self._table()
        verdicts = []
        for number, cells in rows:
            row = dict(zip(header, map(str.strip, cells), strict=False))
            if any(map(str.strip, cells)) and "end" in row and row["end"] not in ("", "end"):
                verdicts.append(_parsed(row, f"{self.path}, row {number}"))
        return sorted(verdicts, key=lambda verdict: verdict.time)

    def append(self, verdicts: Sequence[Verdict]) -> None:
        """They are on disk when it returns."""
        if files.is_remote(self.path):
            files.extend_remote(self.path, lambda earlier: self._addition(earlier, verdicts))
            return
        lock = f"{os.path.dirname(self.path)}/.verdicts.lock"
        with filelock.FileLock(lock), open(self.path, "a+b") as file:
            file.seek(0)
            file.write(self._addition(file.read(), verdicts))
            file.flush()
            os.fsync(file.fileno())

    def _table(self) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
        """Its separator, its columns and its numbered rows."""
        if not files.exists(self.path) or not (text := files.read_text(self.path)).strip():
            return ",", list(_COLUMNS), []
        known = {word(name): name for name in _COLUMNS}
        for separator, rows in rows_by_separator(text):
            for at, (_, cells) in enumerate(rows[:100]):
                if set(header := [known.get(word(cell), "") for cell in cells]) >= set(_COLUMNS):
                    return separator, header, rows[at + 1 :]
        raise InputError(
            f"{self.path}: lacks the columns {', '.join(_COLUMNS)} (restore it, or move it)"
        )

    def _addition(self, earlier: bytes, verdicts: Sequence[Verdict]) -> bytes:
        """In the file's own layout. It is all ASCII, so it suits any code page."""
        if b"\0" in earlier:
            raise InputError(f"{self.path}: is UTF-16, which can't be added to (save it as UTF-8)")
        (separator, header, _), text = self._table(), io.StringIO()
        writer = csv.DictWriter(text, header, delimiter=separator, lineterminator="\n")
        if not earlier.strip():
            writer.writeheader()
        elif not earlier.endswith((b"\n", b"\r")):
            text.write('"' * (earlier.splitlines()[-1].count(b'"') % 2) + "\n")
        for verdict in verdicts:
            row = verdict._asdict() | {"format_version": VERSION, "end": _END}
            row["wkt"] = shapely.to_wkt(row.pop("place"), 8)
            # Escaped, so that no name is a formula to a spreadsheet.
            writer.writerow(
                row | {"source": quote(verdict.source, "/: "), "area_m2": f"{verdict.area_m2:.2f}"}
            )
        return text.getvalue().encode("ascii")


def _parsed(row: dict[str, str], where: str) -> Verdict:
    if (answer := word(row["answer"])) not in (*ANSWERS, MISSED, WITHDRAWN):
        raise InputError(f'{where}: "{row["answer"][:40]}" is no answer (use {", ".join(ANSWERS)})')
    with suppress(ValueError, shapely.errors.GEOSException):
        version, area_m2 = (float(row[name].replace(",", ".")) for name in ("format_version", "area_m2"))
        place = shapely.make_valid(shapely.from_wkt(row["wkt"]))
        own: dict[str, Any] = row | {
            "answer": answer,
            "source": unquote(row["source"]),
            "units": word(row["units"]),
            "area_m2": area_m2,
            "place": place,
        }
        is_whole = (
            own["units"] in ("degrees", "pixels") and math.isfinite(area_m2) and not place.is_empty
        )
        if version <= VERSION and is_whole:
            return Verdict(**{name: own[name] for name in Verdict._fields})
    raise InputError(f"{where}: is damaged, or from a newer pscnn-ray (restore it, or remove the row)")
