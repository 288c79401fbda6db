"""Each input gets a mask. A whole candidate is drawn from its pixels, and all else from outlines."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.cog import write_cog
from pscnn_ray.imagery.contents import SPARSE_PIXELS
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import area
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.outlines import EARTH, reprojected
from pscnn_ray.inventory.surveyed import missing_in
from pscnn_ray.mapping.pieces import draw_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of


class Content(NamedTuple):
    """What one mask shows."""

    # These are the whole candidates that have pixels in it.
    ids: list[str]
    # These are the other installations that reach into it, in its pixels.
    outlines: list[shapely.Geometry]

    def fingerprint(self, recipe: object) -> str:
        """Return a digest that changes whenever the mask would."""
        return files.digest([recipe, "".join(self.ids), *(outline.wkb for outline in self.outlines)])


class Target(NamedTuple):
    """A mask that is to be written, with the parts that mapped its source."""

    source: Source
    name: str
    parts: Sequence[int]
    sparse: bool
    content: Content


def contents_of(inventory: Inventory) -> dict[str, Content]:
    """Return what each mask shows, by the mask's name."""
    about, installations = inventory.about, inventory.installations
    contents = {path: Content([], []) for path in about.by_path}
    members = inventory.stored.load("members", "id", "source").to_pandas()
    members = members[members["id"].isin(installations["id"][installations["whole"]])]
    for path, ids in members.groupby("source")["id"]:
        contents[path].ids.extend(sorted(ids))
    others = installations[~installations["whole"]]
    for world, place in zip(others["world"], reprojected(others, about.crs, LON_LAT), strict=True):
        for source in about.mosaic.under(place) if world == EARTH else [about.by_path[world].source]:
            contents[source.path].outlines.append(source.grid.in_pixels(place))
    return {about.by_path[path].name: content for path, content in contents.items()}


def write_masks(
    cluster: Cluster, folder: str, inventory: Inventory, contents: dict[str, Content]
) -> None:
    """Write the masks that `contents` names into `folder`."""
    stored = inventory.stored
    holders: dict[str, dict[int, None]] = defaultdict(dict)
    mapped: Counter[str] = Counter()
    for number in range(len(stored.paths("blocks"))):
        for block in stored.read("blocks", number, "source", "window"):
            holders[block["source"]][number] = None
            mapped[block["source"]] += area(window_of(block))
    targets = []
    for path, file in inventory.about.by_path.items():
        if file.name in contents:
            is_sparse = area(file.source.grid.window) > 2 * mapped[path] + SPARSE_PIXELS
            targets.append(
                Target(file.source, file.name, list(holders[path]), is_sparse, contents[file.name])
            )
    if targets:
        cluster.each(
            "Writing masks", _write_all, targets, stored, folder, inventory.options.probabilities
        )


def _write_all(targets: Sequence[Target], stored: Parts, folder: str, probabilities: bool) -> None:
    @lru_cache(maxsize=2)  # Small files share a part.
    def rows_of(table: str, part: int) -> dict[str, list[Any]]:
        by_source = defaultdict(list)
        for row in stored.read(table, part):
            by_source[row["source"]].append(row)
        return by_source

    for target in targets:
        grid, name = target.source.grid, target.name
        write_cog(f"{folder}/masks/{name}.tif", grid, _masks(target, rows_of), IGNORED, target.sparse)
        if probabilities:
            write_cog(
                f"{folder}/probabilities/{name}.tif",
                grid,
                _probabilities(target, rows_of),
                None,
                target.sparse,
            )


# Such a function takes a table's name and a part's number, and gives that part's rows by their source.
RowsOf = Callable[[str, int], dict[str, list[Any]]]


def _masks(target: Target, rows_of: RowsOf) -> Iterator[tuple[Window, Array]]:
    path, ids = target.source.path, set(target.content.ids)
    others = shapely.STRtree(target.content.outlines)
    for part in target.parts:
        pieces = shapely.from_wkb(
            [row["outline"] for row in rows_of("members", part)[path] if row["id"] in ids]
        )
        for block in rows_of("blocks", part)[path]:
            window = window_of(block)
            mask, near = draw_arrays(pieces, window), others.geometries[others.query(box_of(window))]
            if len(near):
                rasterize(near, out=mask, transform=Affine.translation(window.col_off, window.row_off))
            if block["missing"]:
                mask[missing_in(block["missing"], window)] = IGNORED
            yield window, mask


def _probabilities(target: Target, rows_of: RowsOf) -> Iterator[tuple[Window, Array]]:
    for part in target.parts:
        for block in rows_of("blocks", part)[target.source.path]:
            window = window_of(block)
            values = np.frombuffer(zlib.decompress(block["probabilities"]), np.uint8)
            yield window, values.reshape(window.height, window.width)
