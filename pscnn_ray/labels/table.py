"""Reading a CSV of images and yes/no labels, however it was saved."""

import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cache

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.paths import IMAGE_SUFFIXES, folded

MAX_LABELS = 200_000
YES = {"1", "yes", "y", "true", "panels", "panel", "positive", "positives", "pos", "solar", "pv"}
NO = {"0", "no", "n", "false", "none", "negative", "negatives", "neg", "nopanels", "nopanel", "nosolar"}
IMAGE_COLUMNS = ("image", "path", "file", "filename", "imagepath", "filepath", "tile", "images", "name")
LABEL_COLUMNS = ("label", "labels", "panels", "haspanels", "panel", "class", "solar", "pv")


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


def read_label_table(path: str) -> list[tuple[str, bool, str]]:
    """Each row's image, its label, and where the row stands."""
    text = io.StringIO(files.read_text(path), newline=None).read()
    if text.count("\n") > 2 * MAX_LABELS:
        raise InputError(f"{path}: is over the limit of {MAX_LABELS:,} labels (use a sample)")
    finder = _Finder(os.path.dirname(path))
    rows, image, label = _body(path, text)
    labelled = []
    for number, cells in rows:
        if not any(cell.strip() for cell in cells):
            continue
        where = f"{path}, row {number}"
        name, value = (cells[n].strip() if n < len(cells) else "" for n in (image, label))
        if (word(name) in IMAGE_COLUMNS and word(value) in LABEL_COLUMNS) or (
            cells[0].startswith("#") and not value
        ):
            continue
        answer = yes_or_no(value, where)
        if (found := finder.find(name)) is None:
            raise InputError(
                f'{where}: there is no image "{name}" (paths start from the table\'s folder)'
            )
        labelled.append((found, answer, where))
    return labelled


def _body(path: str, text: str) -> tuple[list[tuple[int, list[str]]], int, int]:
    """The numbered rows below the header, and which columns hold the image and the label."""
    for separator in ",;\t| ":
        try:
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            rows = list(enumerate(reader, 1))
        except csv.Error:
            continue
        for at, (_, cells) in enumerate(rows[:100]):
            image = column_among(cells, IMAGE_COLUMNS, path)
            label = column_among(cells, LABEL_COLUMNS, path)
            if image is not None and label is not None:
                return rows[at + 1 :], image, label
            if len(cells) == 2 and cells[0].strip().lower().endswith(IMAGE_SUFFIXES):
                return rows[at:], 0, 1  # No header, and no doubt.
    raise InputError(f'{path}: has no "image" and "label" columns (add the header: image,label)')


class _Finder:
    """Finds a file by a path that was written on another system."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.listing = cache(lambda parent: frozenset(files.listing(parent)))
        self.by_folded = cache(self._by_folded)

    def _by_folded(self, parent: str) -> dict[str, str]:
        """Without names that differ only in case, between which nothing can choose."""
        uses = Counter(map(folded, self.listing(parent)))
        return {folded(path): path for path in self.listing(parent) if uses[folded(path)] == 1}

    def find(self, name: str) -> str | None:
        name = name.strip("'\"").replace("\\", "/")
        if not name:
            return None
        path = files.resolve(name, self.folder)
        if path in self.listing(os.path.dirname(path)) or files.exists(path):
            return path
        if twin := self.by_folded(os.path.dirname(path)).get(folded(path)):
            return twin
        parts = [part for part in name.split("/") if part not in ("", ".")]
        # Another machine's absolute path: its longest tail that exists beside the table.
        absolute = re.match(r"/|[A-Za-z]:/", name)
        tails = (self._descend(parts[n:]) for n in range(len(parts) if absolute else 1))
        return next(filter(None, tails), None)

    def _descend(self, parts: list[str]) -> str | None:
        path = self.folder
        for part in parts:
            if part == "..":
                path = os.path.dirname(path)
            elif not (path := self.by_folded(path).get(folded(f"{path}/{part}"), "")):
                return None
        return path
