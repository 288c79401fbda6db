"""The file `verdicts.csv` logs the user's corrections, by place. It is only ever appended to."""

import csv
import io
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import filelock
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.labels import table
from pscnn_ray.store import tables
from pscnn_ray.store.versions import FORMAT_VERSION
from pscnn_ray.vectors.names import word
from pscnn_ray.vectors.sheets import rows_by_separator

VERDICTS = "verdicts.csv"
YES, NO, UNSURE = ANSWERS = ("yes", "no", "unsure")
DRAWN, DELETED, MISSED, WITHDRAWN = "drawn", "deleted", "missed", "withdrawn"
# Of a square of a sample, the user says that the map is right in it, or that they can't tell.
CHECKED, UNCLEAR = "checked", "unclear"
SAMPLE_PREFIX, SQUARE_PREFIX = "ground-", "square-"
_SPELLINGS = (
    dict.fromkeys(table.YES, YES)
    | dict.fromkeys(table.NO, NO)
    | dict.fromkeys(("u", "notsure"), UNSURE)
    | {answer: answer for answer in (UNSURE, DRAWN, DELETED, MISSED, WITHDRAWN, CHECKED, UNCLEAR)}
)
# A spreadsheet limits a cell's length. An outline with more corners is stored whole in `outlines/`.
MOST_CORNERS = 500
# With this many decimals, an outline in degrees comes back to within a micrometre.
DECIMALS = 13


class Correction(NamedTuple):
    """What the user said is true of one piece of ground."""

    id: str
    answer: str
    source: str
    # This is the source's identity at the time.
    imagery: str
    # A look is a tiny picture of the place, by which a copy of the imagery is told from another year's.
    look: str
    # The place is in "degrees", or in "pixels" of the source.
    units: str
    area_m2: float
    place: shapely.Geometry
    # This names the sample in whose check it was made, or the edition of the GeoPackage that was edited.
    sample: str = ""
    # The log sets the time.
    time: datetime = datetime.min
    format_version: int = FORMAT_VERSION


# fmt: off
_COLUMNS = (
    "format_version", "time", "id", "answer", "sample", "source",
    "imagery", "look", "units", "area_m2", "wkt",
)
# fmt: on
# The last column holds a dot, which tells a row that was cut short from one that was damaged later.
_END = "end"


def standing(log: Sequence[Correction]) -> list[bool]:
    """Say for each row whether it still holds. A row replaces the earlier ones with its id.

    Ground that was deleted stays so, until its id's answer is taken back or becomes "not sure".
    """
    stands, replaced, cleared = [], set[str](), set[str]()
    for row in reversed(log):
        gone = cleared if row.answer == DELETED else replaced
        stands.append(row.id not in gone and row.answer != WITHDRAWN)
        replaced.add(row.id)
        if row.answer in (WITHDRAWN, UNSURE):
            cleared.add(row.id)
    return stands[::-1]


class Log:
    """One map's `verdicts.csv`."""

    def __init__(self, folder: str) -> None:
        self.folder, self.path = folder, f"{folder}/{VERDICTS}"
        # A review reads the log again after each answer, so a row is parsed only once.
        self._known: dict[tuple[tuple[str, str], ...], Correction] = {}

    def read(self) -> list[Correction]:
        """Return the corrections from the oldest on, however a spreadsheet has sorted them."""
        _, header, numbered = self._table()
        rows = {
            number: dict(zip(header, map(str.strip, cells), strict=False))
            for number, cells in numbered
            if any(map(str.strip, cells))
        }
        has_ends = any(row.get(_END) for row in rows.values())
        outlines = set(files.listing(f"{self.folder}/outlines"))
        corrections = []
        for number, row in rows.items():
            lacks_its_end = _END in header and (_END not in row or (has_ends and not row[_END]))
            if lacks_its_end and not (row.keys() >= set(_COLUMNS) and _shape(row["wkt"])):
                continue  # Its writer was killed, and so never showed it as taken.
            key = tuple(row.items())
            if key not in self._known:
                self._known[key] = _parsed(row, f"{self.path}, row {number}")
            correction = self._known[key]
            if outlines and (path := self._outline_path(row["id"], row["wkt"])) in outlines:
                whole = tables.load(path)["geometry"][0].as_py()
                correction = correction._replace(place=shapely.from_wkb(whole))
            corrections.append(correction)
        return sorted(corrections, key=lambda correction: correction.time)

    def append(self, corrections: Sequence[Correction]) -> None:
        """Add corrections. They are on disk when it returns."""
        if not corrections:
            return
        if files.is_remote(self.path):
            files.extend_remote(self.path, lambda earlier: self._addition(earlier, corrections))
            return
        with filelock.FileLock(f"{self.folder}/.verdicts.lock"), open(self.path, "a+b", 0) as file:
            file.seek(0)
            earlier = file.read()
            addition = memoryview(self._addition(earlier, corrections))
            try:
                while addition:
                    addition = addition[file.write(addition) :]
                os.fsync(file.fileno())
            except OSError:
                file.truncate(len(earlier))  # Half of a drawing would delete what it replaces.
                raise

    def _table(self) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
        """Return the file's separator, its columns and its numbered rows."""
        text = files.read_text(self.path) if files.exists(self.path) else ""
        if not text.strip():
            return ",", [*_COLUMNS, _END], []
        known = {word(name): name for name in (*_COLUMNS, _END)}
        for separator, rows in rows_by_separator(text):
            for at, (_, cells) in enumerate(rows[:100]):
                header = [known.get(word(cell), "") for cell in cells]
                if set(header) >= set(_COLUMNS):
                    return separator, header, [row for row in rows[at + 1 :] if row[1] != cells]
        raise InputError(
            f"{self.path}: lacks the columns {', '.join(_COLUMNS)} (restore it, or move it)"
        )

    def _addition(self, earlier: bytes, corrections: Sequence[Correction]) -> bytes:
        """Return new rows in the file's own layout. They are all ASCII, so they suit any code page."""
        if b"\0" in earlier:
            raise InputError(f"{self.path}: is UTF-16, which can't be added to (save it as UTF-8)")
        (separator, header, _), text = self._table(), io.StringIO()
        writer = csv.DictWriter(
            text, header, extrasaction="ignore", delimiter=separator, lineterminator="\n"
        )
        if not earlier.strip():
            writer.writeheader()
        elif not earlier.endswith((b"\n", b"\r")):
            text.write('"' * (earlier.splitlines()[-1].count(b'"') % 2) + "\n")
        # A slow clock must not put a correction before the one that it replaces.
        time = max([datetime.now(UTC), *(last.time for last in self.read()[-1:])])
        for correction in corrections:
            time += timedelta(microseconds=1)
            cells = {
                "time": time.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
                # Escaped, so that no name is a formula to a spreadsheet.
                "source": quote(correction.source, "/: "),
                "area_m2": f"{correction.area_m2:.12g}",
                "wkt": self._as_text(correction),
                _END: ".",
            }
            writer.writerow(correction._asdict() | cells)
        return text.getvalue().encode("ascii")

    def _as_text(self, correction: Correction) -> str:
        """Return an outline as WKT. One with too many corners is simplified, and stored whole too."""
        place = correction.place
        tolerance = place.length / MOST_CORNERS / 8
        while shapely.get_num_coordinates(place) > MOST_CORNERS:
            tolerance *= 2
            place = place.simplify(tolerance) if tolerance < place.length else place.envelope
        text: str = shapely.to_wkt(place, DECIMALS)
        if place is not correction.place:
            whole = pa.table({"geometry": [correction.place.wkb]})
            tables.store(self._outline_path(correction.id, text), whole)
        return text

    def _outline_path(self, name: str, text: str) -> str:
        return f"{self.folder}/outlines/{files.digest([name, text])}.parquet"


def _shape(text: str) -> shapely.Geometry | None:
    shape = shapely.from_wkt(text, on_invalid="ignore")
    return shapely.make_valid(shape, method="structure", keep_collapsed=False) if shape else None


def _parsed(row: dict[str, str], where: str) -> Correction:
    answer = _SPELLINGS.get(word(row.get("answer", "")))
    if answer is None:
        shown = row.get("answer", "")[:40]
        raise InputError(f'{where}: "{shown}" is no answer (use {", ".join(ANSWERS)})')
    with suppress(ValueError, KeyError, OverflowError):
        version, area_m2 = (float(row[name].replace(",", ".")) for name in ("format_version", "area_m2"))
        time = datetime.fromisoformat(row["time"])
        fields: dict[str, Any] = row | {
            "format_version": int(version),
            "time": time.replace(tzinfo=time.tzinfo or UTC),
            "answer": answer,
            "source": unquote(row["source"]),
            "units": word(row["units"]),
            "area_m2": area_m2,
            "place": _shape(row["wkt"]),
        }
        is_whole = fields["units"] in ("degrees", "pixels") and math.isfinite(area_m2)
        if version <= FORMAT_VERSION and is_whole and fields["place"]:
            return Correction(**{name: fields[name] for name in Correction._fields})
    raise InputError(f"{where}: is damaged, or from a newer pscnn-ray (restore it, or remove the row)")
