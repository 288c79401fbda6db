"""Labelled tiles, from a table, from two folders, or from points clicked in a GIS."""

import os
from collections.abc import Sequence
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
from pscnn_ray.imagery.vectors import VECTOR_SUFFIXES
from pscnn_ray.labels.points import Points, points_of_table, points_of_vectors, tiles_around
from pscnn_ray.labels.table import NO, YES, images_of_table, read_table, require_few_enough, word

MAX_TILE_M = 80
BLANK_SHARE = 0.95


class Labelled(NamedTuple):
    tile: Tile
    label: bool
    content: str
    """A digest of its pixels as they are stored."""


@dataclass(frozen=True)
class Labels:
    """What the user's file says, before any image is opened."""

    path: str
    images: Sequence[tuple[str, bool, str]] = ()
    """Each image, its label, and where the user said so."""
    points: Points | None = None

    @classmethod
    def read(cls, path: str) -> Self:
        if path.lower().endswith(VECTOR_SUFFIXES):
            return cls(path, points=points_of_vectors(path))
        if files.is_folder(path):
            return cls(path, _images_of_folders(path))
        table = read_table(path)
        return (
            cls(path, images_of_table(table))
            if table.image is not None
            else cls(path, points=points_of_table(table))
        )

    def tiles(
        self, survey: Survey, rasters: Sequence[Source], crs: str | None, point_tile_m: float
    ) -> tuple[list[Labelled], list[str]]:
        """The tiles, in an order that doesn't depend on the user's, and where blank ones stand."""
        require_readable(survey.among([image for image, _, _ in self.images]).rejected, strict=True)
        rows = [
            (Tile.whole(survey.readable[image].source), label, where)
            for image, label, where in self.images
        ]
        if self.points:
            rows = tiles_around(self.points, rasters, crs, point_tile_m)
        rows.sort(key=lambda row: (row[0].source.path, row[0].window))

        labelled: dict[Tile, Labelled] = {}
        seen: dict[str, tuple[bool, str]] = {}
        blank = []
        for tile, label, where in rows:
            if tile.side_m > MAX_TILE_M * 1.01:
                raise InputError(
                    f"{tile.source.path}: covers {tile.side_m:.0f} m, over the limit of "
                    f"{MAX_TILE_M} m for a labelled tile (check --gsd, or label tiles of 10 to 40 m)"
                )
            # By content, so that a copy under another name counts, and a broken file shows now.
            with opened(tile.source.path) as dataset:
                content = files.digest(
                    [dataset.read(list(tile.source.bands), window=tile.window).tobytes()]
                )
                _, missing = read(dataset, *tile)
            if missing.mean() > BLANK_SHARE:
                blank.append(where)
                continue
            earlier, other = seen.setdefault(content, (label, where))
            if earlier != label:
                raise InputError(f"{where}: the same image has the other label in {other} (keep one)")
            labelled[tile] = Labelled(tile, label, content)
        for label, kind in ((True, "with"), (False, "without")):
            if not any(row.label == label for row in labelled.values()):
                but = " that is not blank" if blank else ""
                raise InputError(
                    f"{self.path}: has no tile {kind} panels{but} (label some of both kinds)"
                )
        return list(labelled.values()), blank


def _images_of_folders(path: str) -> list[tuple[str, bool, str]]:
    rows = []
    for image in filter(is_image, find_images([path])):
        files.require_unicode(image)
        folder = os.path.relpath(image, path).split("/")[0]
        if word(folder) not in YES | NO:
            raise InputError(f'{image}: is in neither a "panels" nor a "none" folder (move it to one)')
        rows.append((image, word(folder) in YES, image))
    require_few_enough(path, len(rows))
    return rows
