"""Reading a CSV of images or points with yes/no labels, however it was saved."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.paths import is_image
from pscnn_ray.labels.finder import Finder

MAX_LABELS = 200_000
YES = {"1", "yes", "y", "true", "panels", "panel", "positive", "positives", "pos", "solar", "pv"}
NO = {"0", "no", "n", "false", "none", "negative", "negatives", "neg", "nopanels", "nopanel", "nosolar"}
IMAGE_COLUMNS = ("image", "path", "file", "filename", "imagepath", "filepath", "tile", "images", "name")
LABEL_COLUMNS = ("label", "labels", "panels", "haspanels", "panel", "class", "solar", "pv")
POSITION_COLUMNS = (
    ("x", "y"),
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("lng", "lat"),
    ("long", "lat"),
    ("easting", "northing"),
)


def word(value: object) -> str:
    """A header or a label without its case, spaces, quotes and joining marks."""
    return re.sub(r"[\s_'\"\u200b]|(?<=[a-z])-", "", unicodedata.normalize("NFKC", str(value)).lower())


def yes_or_no(value: object, where: str) -> bool:
    text = re.sub(r"^([01])([.,]0+)?(e\+?0+)?$", r"\1", word(value))
    if value is None or text not in YES | NO:
        shown = "" if value is None else str(value).strip()[:40]
        raise InputError(
            f'{where}: label "{shown}" is neither yes nor no (use 1/0, yes/no or true/false)'
        )
    return text in YES


def column_among(header: Iterable[str], names: Iterable[str], where: str) -> int | None:
    words = [word(cell) for cell in header]
    name = next((name for name in names if name in words), None)
    if name and words.count(name) > 1:
        raise InputError(f'{where}: two columns are called "{name}" (remove one)')
    return words.index(name) if name else None


def require_few_enough(path: str, labels: int) -> None:
    if labels > MAX_LABELS:
        raise InputError(f"{path}: is over the limit of {MAX_LABELS:,} labels (use a sample)")


@dataclass(frozen=True)
class Table:
    """The numbered rows below the header, and which columns hold what."""

    path: str
    rows: list[tuple[int, list[str]]]
    label: int
    image: int | None
    position: tuple[int, int] | None = None

    def cells(self, *columns: int) -> Iterator[tuple[str, list[str]]]:
        """Where each row stands, and its cells in some columns."""
        for number, cells in self.rows:
            label, *wanted = (cells[n].strip() if n < len(cells) else "" for n in (self.label, *columns))
            is_header = word(label) in LABEL_COLUMNS and word(wanted[0]) in (
                *IMAGE_COLUMNS,
                *dict(POSITION_COLUMNS),
            )
            if (
                any(map(str.strip, cells))
                and not is_header
                and not (cells[0].startswith("#") and not label)
            ):
                yield f"{self.path}, row {number}", wanted


def read_table(path: str) -> Table:
    text = io.StringIO(files.read_text(path).rstrip("\x1a"), newline=None).read()
    require_few_enough(path, text.count("\n") // 2)
    for separator in ",;\t| ":
        try:
            rows = list(
                enumerate(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1)
            )
        except csv.Error:
            continue
        for at, (_, cells) in enumerate(rows[:100]):
            no_header = len(cells) == 2 and is_image(cells[0].strip())
            if (
                table := Table(path, rows[at:], 1, 0)
                if no_header
                else _under_header(path, cells, rows[at + 1 :])
            ):
                require_few_enough(path, sum(1 for _, row in table.rows if any(row)))
                return table
    raise InputError(
        f'{path}: has no "image" and "label" columns (add the header image,label; for points, X,Y,label)'
    )


def _under_header(path: str, header: list[str], rows: list[tuple[int, list[str]]]) -> Table | None:
    if (label := column_among(header, LABEL_COLUMNS, path)) is None:
        return None
    image = column_among(header, IMAGE_COLUMNS, path)
    for names in POSITION_COLUMNS:
        x, y = (column_among(header, [name], path) for name in names)
        # Points often have a name, and tiles a position.
        if x is not None and y is not None:
            cells = (row[image].strip() for _, row in rows if image is not None and image < len(row))
            if not any(map(is_image, cells)):
                return Table(path, rows, label, None, (x, y))
    return None if image is None else Table(path, rows, label, image)


def images_of_table(table: Table) -> list[tuple[str, bool, str]]:
    """Each row's image, its label, and where the row stands."""
    assert table.image is not None
    finder, labelled = Finder(os.path.dirname(table.path)), []
    for where, (name, value) in table.cells(table.image, table.label):
        answer = yes_or_no(value, where)
        if (found := finder.find(name)) is None:
            hint = "" if name.isascii() else ", and save the table as UTF-8"
            raise InputError(
                f'{where}: there is no image "{name}" (give its path from the table\'s folder{hint})'
            )
        labelled.append((found, answer, where))
    return labelled
