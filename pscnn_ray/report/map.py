"""A map's report shows its totals, its installations on the imagery, and some of them close up."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np
import shapely
from geopandas import GeoDataFrame
from rasterio.windows import Window

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import grown
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import DRAWN, YES
from pscnn_ray.report.overview import Overview
from pscnn_ray.report.page import chart, outlined, picture, write_page
from pscnn_ray.report.quote import quote_of
from pscnn_ray.store.about import About

MOST_SHOWN = 15_000
CORNERS_DRAWN = 12
CROPS = 12
MAX_CROP = 2048
SIZE_CLASSES = (0, 5, 10, 20, 50, 100, 500, np.inf)


class _Shown(TypedDict):
    """An installation as the report draws it."""

    source: str
    area_m2: float
    score: float | None
    # The outline is in its source's pixels.
    outline: shapely.Geometry


def write_map_report(path: str, summary: dict[str, Any], inventory: Inventory) -> None:
    """Write a map's `report.html`."""
    about, overview = inventory.about, Overview(inventory.about)
    installations = inventory.installations
    installations = installations[installations["source"].isin(list(overview.sources))]
    largest = _rows(installations.nlargest(MOST_SHOWN, "area_m2"), about)
    unanswered = installations[~installations["verdict"].isin([YES, DRAWN])]
    doubtful = _rows(unanswered.sort_values(["score", "confidence"]).head(CROPS), about)
    sizes = np.histogram(inventory.installations["area_m2"], SIZE_CLASSES)[0]
    with chart("Area, m²", "Installations") as drawn:
        bounds = pairwise(SIZE_CLASSES[:-1])
        drawn.axes.bar([*(f"{a}–{b}" for a, b in bounds), f"{SIZE_CLASSES[-2]}+"], sizes)
        drawn.axes.tick_params(axis="x", labelsize="small")

    def crops(rows: Sequence[_Shown]) -> list[dict[str, object]]:
        pictured: list[dict[str, object]] = []
        for row in rows:
            file = about.by_path[row["source"]]
            with suppress(InputError, OSError):  # The totals stand without the imagery.
                shown = _crop(file.source, row["outline"])
                pictured.append({**row, "name": file.name, "picture": shown})
        return pictured

    write_page(
        path,
        "map.html",
        summary=summary,
        quote=quote_of(summary),
        synthetic=summary["synthetic"],
        warnings=summary["warnings"],
        overview=overview,
        imagery=picture(overview.picture(inventory.stored)),
        shapes=[
            [round(row["area_m2"]), None if row["score"] is None else round(row["score"], 2), *corners]
            for row, corners in zip(largest, _corners_in(overview, largest), strict=True)
        ],
        sizes=drawn.uri,
        galleries={"The largest": crops(largest[:CROPS]), "The least certain": crops(doubtful)},
    )


def _rows(installations: GeoDataFrame, about: About) -> list[_Shown]:
    """Return installations with each one's `outline` in its source's pixels."""
    outlines = installations.geometry.to_numpy().copy()
    for path, own in installations.groupby("source").indices.items():
        outlines[own] = about.by_path[path].source.grid.in_pixels(outlines[own], about.crs)
    is_single = shapely.get_num_geometries(outlines) == 1
    outlines[is_single] = shapely.get_geometry(outlines[is_single], 0)
    columns = installations[["source", "area_m2", "score"]].astype(object)
    return list(columns.where(columns.notna(), None).assign(outline=outlines).to_dict("records"))


def _rings(outline: shapely.Geometry) -> list[Array]:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(outline))]


def _corners_in(overview: Overview, rows: Sequence[_Shown]) -> list[list[float]]:
    """Return each outline as x, y, x, y and so on, in the overview's pixels."""
    outlines = np.array([row["outline"] for row in rows], object)
    in_parts = shapely.get_type_id(outlines) != shapely.GeometryType.POLYGON
    outlines[in_parts] = shapely.convex_hull(outlines[in_parts])
    outlines = shapely.polygons(shapely.get_exterior_ring(outlines))
    for tolerance in 2 ** np.arange(20):  # Few corners bound the page's size.
        intricate = shapely.get_num_coordinates(outlines) > CORNERS_DRAWN
        outlines[intricate] = shapely.simplify(outlines[intricate], tolerance)
    by_source = defaultdict(list)
    for n, row in enumerate(rows):
        by_source[row["source"]].append(n)
    for path, own in by_source.items():
        outlines[own] = shapely.transform(
            outlines[own], partial(overview.locate, overview.sources[path])
        )
    return [shapely.get_coordinates(outline)[:-1].round(2).ravel().tolist() for outline in outlines]


def _crop(source: Source, outline: shapely.Geometry) -> str:
    left, top, right, bottom = outline.bounds
    half = min(MAX_CROP // 2, round(max(right - left, bottom - top) * 0.6 + 5 / source.pixel_m[0]))
    width, height = source.grid.width, source.grid.height
    centre = np.clip([(left + right) / 2, (top + bottom) / 2], 0, [width - 1, height - 1]).astype(int)
    window = grown(Window(*centre.tolist(), 1, 1), half, width, height)
    pixels, _ = read_window(source, window)
    return outlined(pixels, (ring - window.flatten()[:2] for ring in _rings(outline)))
