"""The map on the one page, with its names, legend, scale bar and north arrow."""

from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from matplotlib.patches import Polygon

from pscnn_ray.report.classes import COLOURS, NO_DATA, Classes
from pscnn_ray.report.facts import Districts, Facts, whole
from pscnn_ray.report.paper import MM_A_POINT, SOFT, Paper

LEGEND_WIDTH = 36
NAME_SIZE, SMALL = 7, 7.5
# Of more districts than the first number, only the largest few are named.
ALL_NAMES_UP_TO, MOST_NAMES = 40, 12
MOST_DOTS = 5000
# Outlines are simplified by this many millimetres, which print can't show.
DETAIL = 0.05
LARGEST_DOT = 90


def draw_map(paper: Paper, facts: Facts, left: float, top: float, width: float, height: float) -> None:
    """Draw the districts by their power into a box of the page, or else a dot for each array."""
    assert facts.ground is not None
    rows = facts.districts.rows if facts.districts else None
    # Districts with no imagery may be all the rest of a country.
    shown = facts.ground if rows is None else rows.geometry[rows["value"].notna()]
    west, south, east, north = (facts.ground if shown.empty else shown).total_bounds
    frame = shapely.box(left, top, left + width - LEGEND_WIDTH, top + height)
    scale = 0.97 * min((width - LEGEND_WIDTH) / (east - west), height / (north - south))
    shift = frame.centroid.x - scale * (west + east) / 2, frame.centroid.y + scale * (south + north) / 2

    def on_paper(shapes: GeoSeries) -> GeoSeries:
        moved = shapes.affine_transform([scale, 0, 0, -scale, *shift]).set_crs(None, allow_override=True)
        return moved.simplify(DETAIL).clip_by_rect(*frame.bounds)

    legend_left = left + width - LEGEND_WIDTH + 4
    if facts.districts and rows is not None:
        _draw_districts(
            paper, facts.districts, rows.set_geometry(on_paper(rows.geometry)), legend_left, top
        )
    else:
        assert facts.dots is not None
        _plot(paper, on_paper(facts.ground), color=NO_DATA, edgecolor=NO_DATA, linewidth=0.2)
        dots = facts.dots.nlargest(MOST_DOTS, "value")
        middles = on_paper(dots.representative_point().to_crs(facts.ground.crs))
        _draw_dots(paper, dots.set_geometry(middles), len(facts.dots), legend_left, top)
    _draw_north_arrow(paper, legend_left + 2, top + height - 12)
    _draw_scale_bar(paper, legend_left, top + height - 2, scale)


def _plot(paper: Paper, shapes: GeoSeries, **style: Any) -> None:
    shapes = shapes[shapes.area > 0]
    if len(shapes):
        shapes.plot(ax=paper.page, aspect=None, **style)


def _draw_districts(
    paper: Paper, districts: Districts, rows: GeoDataFrame, left: float, top: float
) -> None:
    """Fill the smallest districts, and only outline those that hold others."""
    leaves = rows[~rows["is_group"] & (rows.area > 0)]
    classes = Classes.of(leaves["value"])
    for colour, own in leaves.groupby(leaves["value"].map(classes.colour_of)):
        _plot(
            paper,
            own.geometry,
            color=colour,
            edgecolor=SOFT,
            linewidth=0.4 if len(leaves) < 50 else 0.15,
        )
    _plot(paper, rows.geometry[rows["is_group"]], facecolor="none", edgecolor="black", linewidth=0.9)

    named = leaves[leaves["value"].notna()]
    if len(named) > ALL_NAMES_UP_TO:
        named = named[named["value"] > 0].head(MOST_NAMES)
    taken: list[shapely.Geometry] = []
    for row in named.itertuples():
        part = max(shapely.get_parts(row.geometry), key=shapely.area)
        x, y = (
            shapely.maximum_inscribed_circle(part).coords[0]
            if part.area < 0.9 * part.convex_hull.area
            else part.centroid.coords[0]
        )
        room = float(np.clip(0.9 * (part.bounds[2] - part.bounds[0]), 20, 45))
        lines = paper.lines_of(row.label, room, NAME_SIZE, most=2)
        step = 1.15 * NAME_SIZE * MM_A_POINT
        across, down = max(paper.width_of(line, NAME_SIZE) for line in lines) / 2, len(lines) * step / 2
        box = shapely.box(x - across - 1, y - down - 0.5, x + across + 1, y + down + 0.5)
        if not shapely.intersects(box, taken).any():  # The larger district keeps its name.
            taken.append(box)
            paper.fill(x - across - 0.6, y - down - 0.2, 2 * across + 1.2, 2 * down + 0.5, "#ffffffd0")
            for number, line in enumerate(lines):
                paper.write(x, y - down + (number + 0.8) * step, line, NAME_SIZE, ha="center")

    paper.write(left, top + 3, districts.legend, SMALL, bold=True)
    entries = classes.legend[::-1] + [(NO_DATA, "No imagery")] * bool(leaves["value"].isna().any())
    for number, (colour, words) in enumerate(entries):
        paper.fill(left, top + 5.5 + 4.6 * number, 5, 3.6, colour)
        paper.write(left + 6.5, top + 8.3 + 4.6 * number, words, SMALL)


def _draw_dots(paper: Paper, dots: GeoDataFrame, count: int, left: float, top: float) -> None:
    """Draw each array as a dot whose area follows its power."""
    dots = dots[~dots.is_empty]
    paper.fill(left, top + 0.2, 5, 3.6, NO_DATA)
    paper.write(left + 6.5, top + 3, "Surveyed", SMALL)
    if dots.empty:
        return
    largest = dots["value"].max()
    style: dict[str, Any] = {"color": COLOURS[3], "edgecolors": "white", "linewidths": 0.2, "zorder": 2}
    paper.page.scatter(
        dots.geometry.x, dots.geometry.y, (LARGEST_DOT * dots["value"] / largest).clip(2), **style
    )
    for number, share in enumerate((1, 0.2)):
        kwp = float(f"{share * largest:.1g}")
        paper.page.scatter(left + 2.5, top + 8 + 5.5 * number, LARGEST_DOT * kwp / largest, **style)
        paper.write(left + 6.5, top + 9 + 5.5 * number, f"{kwp:,g} kWp", SMALL)
    if count > len(dots):
        paper.write(left, top + 21, f"The largest {whole(len(dots))}", SMALL, color=SOFT)


def _draw_north_arrow(paper: Paper, x: float, bottom: float) -> None:
    corners = [(x, bottom - 7), (x + 2, bottom), (x, bottom - 1.8), (x - 2, bottom)]
    paper.page.add_patch(Polygon(corners, facecolor=SOFT))
    paper.write(x, bottom - 8, "N", SMALL, bold=True, ha="center")


def _draw_scale_bar(paper: Paper, left: float, bottom: float, mm_a_metre: float) -> None:
    most = 26 / mm_a_metre
    lengths = [digit * 10 ** np.floor(np.log10(most)) for digit in (1, 2, 5)]
    metres = max(length for length in lengths if length <= most)
    half = metres * mm_a_metre / 2
    paper.fill(left, bottom - 1.2, half, 1.2, SOFT)
    paper.fill(left + half, bottom - 1.2, half, 1.2, "#b4bdc9")
    paper.write(left, bottom - 2.4, "0", SMALL)
    words = f"{metres:g} m" if metres < 1000 else f"{metres / 1000:g} km"
    paper.write(left + 2 * half, bottom - 2.4, words, SMALL, ha="center")
