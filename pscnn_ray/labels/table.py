"""A CSV of images or points with yes/no labels is read here, however it was saved."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.paths import is_image
from pscnn_ray.vectors.names import column_among, position_among, word
from pscnn_ray.vectors.sheets import HEADER_WITHIN_ROWS, rows_by_separator

MAX_LABELS = 200_000
YES = {"1", "yes", "y", "true", "panels", "panel", "positive", "positives", "pos", "solar", "pv"}
NO = {"0", "no", "n", "false", "none", "negative", "negatives", "neg", "nopanels", "nopanel", "nosolar"}
IMAGE_COLUMNS = ("image", "path", "file", "filename", "imagepath", "filepath", "tile", "images", "name")
LABEL_COLUMNS = ("label", "labels", "panels", "haspanels", "panel", "class", "solar", "pv")
MASK_COLUMNS = ("mask", "masks", "maskpath", "maskfile")


def yes_or_no(value: object, where: str) -> bool:
    """Read a label. `where` names its file and row in the message if it is neither."""
    text = re.sub(r"^([01])([.,]0+)?(e\+?0+)?$", r"\1", word(value))
    if value is None or text not in YES | NO:
        shown = "" if value is None else str(value).strip()[:40]
        raise InputError(
            f'{where}: label "{shown}" is neither yes nor no (use 1/0, yes/no or true/false)'
        )
    return text in YES


def require_few_enough(path: str, labels: int) -> None:
    """Refuse more labels than `MAX_LABELS`."""
    if labels > MAX_LABELS:
        raise InputError(f"{path}: is over the limit of {MAX_LABELS:,} labels (use a sample)")


@dataclass(frozen=True)
class Table:
    """The numbered rows below the header, and which columns hold what."""

    path: str
    header: list[str]
    rows: list[tuple[int, list[str]]]
    label: int | None
    image: int | None
    position: tuple[int, int] | None = None
    mask: int | None = None

    def cells(self, *columns: int | None) -> Iterator[tuple[str, list[str]]]:
        """Yield where each row stands, and its cells in some columns. Comments are skipped."""
        header, needed = list(map(word, self.header)), self.position or (self.label or self.mask or 0,)
        for number, cells in self.rows:
            padded = [cell.strip() for cell in cells] + [""] * len(self.header)
            is_comment = padded[0].startswith("#") and not padded[max(needed)]
            if any(padded) and not is_comment and list(map(word, cells)) != header:
                yield f"{self.path}, row {number}", ["" if n is None else padded[n] for n in columns]

    def columns(self) -> tuple[dict[str, list[str]], list[str]]:
        """Return every column by its name, and where each row stands."""
        rows = list(self.cells(*range(len(self.header))))
        columns = {name: [cells[n] for _, cells in rows] for n, name in enumerate(self.header)}
        return columns, [where for where, _ in rows]


def read_table(path: str) -> Table:
    """Read a table, and find its separator, its header and what its columns hold."""
    text = files.read_text(path)
    require_few_enough(path, max(text.count("\n"), text.count("\r")) // 2)
    for _, rows in rows_by_separator(text):
        for at, (_, cells) in enumerate(rows[:HEADER_WITHIN_ROWS]):
            if len(cells) == 2 and is_image(cells[0].strip()):  # It has no header.
                table: Table | None = Table(path, ["image", "label"], rows[at:], 1, 0)
            else:
                table = _under_header(path, cells, rows[at + 1 :])
            if table:
                require_few_enough(path, sum(1 for _, row in table.rows if any(row)))
                return table
    raise InputError(
        f'{path}: has no "image" and "label" columns (add the header image,label; for points, X,Y,label)'
    )


def _under_header(path: str, header: list[str], rows: list[tuple[int, list[str]]]) -> Table | None:
    label = column_among(header, LABEL_COLUMNS, path)
    image = column_among(header, IMAGE_COLUMNS, path)
    # Points often have a name, and tiles a position.
    cells = (row[image].strip() for _, row in rows if image is not None and image < len(row))
    if (position := position_among(header, path)) and not any(map(is_image, cells)):
        return Table(path, header, rows, label, None, position)
    mask = column_among(header, MASK_COLUMNS, path)
    if image is None or (label is None and mask is None):
        return None
    return Table(path, header, rows, label, image, mask=mask)
