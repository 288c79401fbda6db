"""The surveyed ground is cut into squares that a person can search at a glance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.source import Source
from pscnn_ray.inventory.outlines import EARTH, outlines_of
from pscnn_ray.inventory.responses import responses_in
from pscnn_ray.inventory.surveyed import missing_in
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.rows import BlockRow
from pscnn_ray.store.tables import window_of

SQUARE_M = 50
WINDOW = ["column", "row", "width", "height"]
# Images with no georeference are set in a column that starts here, beyond all coordinates on Earth.
OFF_EARTH = 1e8


def cut_into_squares(stored: Parts, about: About) -> pd.DataFrame:
    """Return each square's `source`, `WINDOW` and `ground_m2`, and the U-Net's `response_m2`.

    The response is the sum of the probabilities of its pixels, each times its area.
    """

    def of_blocks() -> Iterator[dict[str, Array]]:
        for part in range(len(stored.paths("blocks"))):
            responses = responses_in(stored, about, part)
            for block in stored.read("blocks", part, "source", "window", "ground_m2", "missing"):
                if block["source"] in about.by_path and block["ground_m2"]:
                    response = responses.get((block["source"], window_of(block)))
                    yield _squares_of(block, about.by_path[block["source"]].source, response)

    pieces = list(of_blocks())
    squares = pd.DataFrame({name: np.concatenate([own[name] for own in pieces]) for name in pieces[0]})
    return squares[squares["ground_m2"] > 0].reset_index(drop=True)


def _squares_of(block: BlockRow, source: Source, response: Array | None) -> dict[str, Array]:
    """Cut a block evenly, so that no sliver is left at its edge."""
    window = window_of(block)
    across = _edges(window.width, source.pixel_m[0])
    down = _edges(window.height, source.pixel_m[1])

    def sums(image: Array) -> Array:
        rows = np.add.reduceat(image, down[:-1], axis=0, dtype=np.int32)
        return np.add.reduceat(rows, across[:-1], axis=1, dtype=np.int64).ravel()

    columns, rows = np.meshgrid(window.col_off + across[:-1], window.row_off + down[:-1])
    widths, heights = np.meshgrid(np.diff(across), np.diff(down))
    pixels = (widths * heights).ravel()
    if block["missing"]:
        pixels -= sums(missing_in(block["missing"], window))
    pixel_m2 = block["ground_m2"] / pixels.sum()
    return {
        "source": np.full(len(pixels), source.path, object),
        "column": columns.ravel(),
        "row": rows.ravel(),
        "width": widths.ravel(),
        "height": heights.ravel(),
        "ground_m2": pixels * pixel_m2,
        "response_m2": np.zeros(len(pixels)) if response is None else sums(response) * pixel_m2 / 255,
    }


def _edges(pixels: int, pixel_m: float) -> Array:
    count = int(np.clip(round(pixels * pixel_m / SQUARE_M), 1, pixels))
    return np.linspace(0, pixels, count + 1).round().astype(int)


class Squares:
    """A table with each square's `source` and `WINDOW`, placed among a map's outlines."""

    def __init__(self, about: About, table: pd.DataFrame) -> None:
        left, top, width, height = table[WINDOW].to_numpy().T
        boxes = shapely.box(left, top, left + width, top + height)
        for path, own in table.groupby("source").indices.items():
            boxes[own] = about.by_path[path].source.grid.place(boxes[own], about.crs)
        self.frame = outlines_of(about, table.assign(id=""), boxes)
        heights = pd.Series({source.path: source.grid.height for source in about.sources})
        self._offsets = OFF_EARTH + 2 * heights.cumsum() - heights
        self._tree = shapely.STRtree(self._apart(self.frame))

    def _apart(self, outlines: GeoDataFrame) -> Array:
        """Return their shapes, moved so that those of two images with no georeference never meet."""
        shapes = outlines.geometry.to_numpy().copy()
        unplaced = np.flatnonzero(outlines["world"] != EARTH)
        points, owners = shapely.get_coordinates(shapes[unplaced], return_index=True)
        points[:, 1] += self._offsets[outlines["world"].iloc[unplaced]].to_numpy()[owners]
        shapes[unplaced] = shapely.set_coordinates(shapes[unplaced], points)
        return np.asarray(shapes)

    def shares(self, outlines: GeoDataFrame) -> pd.DataFrame:
        """Return each `outline` and `square` that meet, as positions, with the outline's `share`.

        An outline's shares add up to 1, even where files overlap or it reaches beyond the imagery.
        """
        shapes = self._apart(outlines)
        outline, square = self._tree.query(shapes)
        shared = np.ones(len(outline))
        is_split = np.bincount(outline, minlength=len(shapes))[outline] > 1
        pieces = shapely.intersection(shapes[outline[is_split]], self._tree.geometries[square[is_split]])
        shared[is_split] = shapely.area(pieces)
        pairs = pd.DataFrame({"outline": outline, "square": square, "share": shared})
        pairs = pairs[pairs["share"] > 0]
        return pairs.assign(share=pairs["share"] / pairs.groupby("outline")["share"].transform("sum"))

    def spread(self, shares: pd.DataFrame, values: Array) -> Array:
        """Share out one value for each outline, and return the sum in each square."""
        parts = shares["share"] * values[shares["outline"]]
        return np.bincount(shares["square"], parts, len(self.frame)).astype(float)

    def contents(self, arrays: GeoDataFrame) -> pd.DataFrame:
        """Return the `area_m2` and `installations` in each square. One counts where most of it lies."""
        shares = self.shares(arrays)
        ranked = shares.assign(share=shares["share"].round(6))
        ranked = ranked.sort_values(["share", "square"], ascending=[False, True])
        homes = ranked.drop_duplicates("outline")["square"]
        return pd.DataFrame(
            {
                "area_m2": self.spread(shares, arrays["area_m2"].to_numpy()),
                "installations": np.bincount(homes, minlength=len(self.frame)).astype(float),
            }
        )
