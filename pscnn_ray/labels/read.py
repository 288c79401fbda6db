"""Labelled tiles come from tables, from folders, or from points and outlines made in a GIS."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.paths import find_images, is_image
from pscnn_ray.imagery.raster import read
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey, require_readable
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.labels.cutting import Marked, tiles_around, tiles_of_mask
from pscnn_ray.labels.finder import Finder
from pscnn_ray.labels.masks import read_mask, require_sound
from pscnn_ray.labels.places import Places, places_of_table, places_of_vectors
from pscnn_ray.labels.power import powers_of_labels
from pscnn_ray.labels.table import NO, YES, Table, read_table, require_few_enough, yes_or_no
from pscnn_ray.vectors.features import is_vector
from pscnn_ray.vectors.names import export_with, word

MAX_TILE_M = 80
BLANK_SHARE = 0.95


class Labelled(NamedTuple):
    """A marked tile whose pixels have been looked at."""

    tile: Tile
    label: bool
    # This is a digest of its pixels as they are stored.
    content: str
    outline: bytes | None = None
    kwp: float | None = None


class LabelledImage(NamedTuple):
    """A file that the user has labelled as a whole."""

    path: str
    label: bool
    # This names the file and the row where the user said so.
    where: str
    # This is the path of its mask, which then stands in for the label.
    mask: str | None = None
    kwp: float | None = None


@dataclass(frozen=True)
class Labels:
    """What the user's file says, before any image is opened."""

    path: str
    images: Sequence[LabelledImage] = ()
    places: Places | None = None

    @classmethod
    def read(cls, path: str) -> Self:
        if is_vector(path):
            return cls(path, places=places_of_vectors(path))
        if files.is_folder(path):
            return cls(path, _images_of_folders(path))
        table = read_table(path)
        if table.image is not None:
            return cls(path, _images_of_table(table))
        is_export = export_with(table.header) is not None
        return cls(path, places=places_of_vectors(path) if is_export else places_of_table(table))

    def marked(
        self, survey: Survey, rasters: Sequence[Source], crs: str | None, point_tile_m: float
    ) -> tuple[list[Marked], int]:
        """Return the tiles, and the number of a register's places that lie off the imagery."""
        if self.places:
            return tiles_around(self.places, rasters, crs, point_tile_m)
        require_readable(survey.among([image.path for image in self.images]).rejected, strict=True)
        sources = [survey.readable[image.path].source for image in self.images]
        pairs = list(zip(self.images, sources, strict=True))
        require_sound([(image.mask, source) for image, source in pairs if image.mask])
        rows: list[Marked] = []
        for image, source in pairs:
            if image.mask:
                mask, *_ = read_mask(image.mask, source)
                rows += tiles_of_mask(source, mask, image.where, point_tile_m)
            else:
                rows.append(Marked(Tile.whole(source), image.label, image.where, kwp=image.kwp))
        require_few_enough(self.path, len(rows))
        return rows, 0


def contents_of(tiles: Sequence[Tile]) -> dict[str, str]:
    """Return a digest for each of one file's tiles, by id, or "" for a blank one."""
    contents = {}
    with opened(tiles[0].source.path) as dataset:
        for tile in tiles:
            stored = dataset.read(list(tile.source.bands), window=tile.window)
            is_blank = read(dataset, *tile)[1].mean() > BLANK_SHARE
            contents[tile.id] = "" if is_blank else files.digest([stored.tobytes()])
    return contents


def labelled_tiles(
    name: str,
    marked: Sequence[Marked],
    look_at: Callable[[Sequence[Tile]], Mapping[str, str]],
) -> tuple[list[Labelled], list[str]]:
    """Return the tiles, in an order that doesn't depend on the user's, and where blank ones stand."""
    rows = sorted(marked, key=lambda row: (row.tile.source.path, row.tile.window, row.outline or b""))
    if large := next((row.tile for row in rows if row.tile.side_m > MAX_TILE_M * 1.01), None):
        raise InputError(
            f"{large.source.path}: covers {large.side_m:.0f} m, over the limit of "
            f"{MAX_TILE_M} m for a labelled tile (check --gsd, or label tiles of 10 to 40 m)"
        )
    contents, blank = look_at([row.tile for row in rows]), []
    labelled: dict[Tile, Labelled] = {}
    seen: dict[str, tuple[bool, str]] = {}
    for tile, label, where, outline, kwp in rows:
        if not (content := contents[tile.id]):
            blank.append(where)
            continue
        earlier, other = seen.setdefault(content, (label, where))  # A copy under another name counts.
        if earlier != label:
            raise InputError(f"{where}: the same image has the other label in {other} (keep one)")
        labelled[tile] = Labelled(tile, label, content, outline, kwp)
    for label, kind in ((True, "with"), (False, "without")):
        if not any(row.label == label for row in labelled.values()):
            but = " that is not blank" if blank else ""
            raise InputError(f"{name}: has no tile {kind} panels{but} (label some of both kinds)")
    return list(labelled.values()), blank


def _images_of_table(table: Table) -> list[LabelledImage]:
    assert table.image is not None
    finder, images = Finder(os.path.dirname(table.path)), []

    def found(kind: str, name: str, where: str) -> str:
        if (path := finder.find(name)) is None:
            hint = "" if name.isascii() else ", and save the table as UTF-8"
            raise InputError(
                f'{where}: there is no {kind} "{name}" (give its path from the table\'s folder{hint})'
            )
        return path

    rows = table.cells(table.image, table.label, table.mask)
    powers = powers_of_labels(table.path, *table.columns()).tolist()
    for (where, (name, value, mask)), kwp in zip(rows, powers, strict=True):
        if mask or table.label is None:
            images.append(
                LabelledImage(found("image", name, where), True, where, found("mask", mask, where))
            )
        else:
            label = yes_or_no(value, where)
            power = kwp if label and kwp > 0 else None
            images.append(LabelledImage(found("image", name, where), label, where, kwp=power))
    return images


def _images_of_folders(path: str) -> list[LabelledImage]:
    rows = []
    for image in filter(is_image, find_images([path])):
        files.require_unicode(image)
        folder = image[len(path) + 1 :].split("/")[0]
        if word(folder) not in YES | NO:
            raise InputError(f'{image}: is in neither a "panels" nor a "none" folder (move it to one)')
        rows.append(LabelledImage(image, word(folder) in YES, image))
    require_few_enough(path, len(rows))
    return rows
