"""What the page shows of a review, as JSON and pictures."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, degrees_a_metre, moved
from pscnn_ray.imagery.mosaic import Frame
from pscnn_ray.imagery.source import Source
from pscnn_ray.inventory.inventory import Inventory, totals_of
from pscnn_ray.inventory.log import MISSED
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.method.estimate import FEWEST_CHECKS
from pscnn_ray.review.review import Purpose, Review

# Teaching has settled when so many answers have moved less than this share of the kept area.
RECENT, LITTLE = 24, 0.03
PICTURE = 384
CONTEXT_M, CONTEXT_SHARE = 12, 1.2
SHAPES = 1500
"""On the map at once: the largest of those in view."""


def status(review: Review) -> dict[str, Any]:
    inventory = review.inventory
    change = _recent_change(inventory)
    return (
        totals_of(inventory.installations)
        | inventory.findings()
        | {
            "recent": {
                "answers": RECENT,
                "change": change,
                "settled": change is not None and change < LITTLE,
            },
            "fewest_checks": FEWEST_CHECKS,
            "saved": review.is_saved,
        }
    )


def _recent_change(inventory: Inventory) -> float | None:
    moved_m2 = inventory.taught.moved_m2
    if len(moved_m2) < 2 * RECENT:
        return None
    return sum(moved_m2[-RECENT:]) / max(float(inventory.installations["area_m2"].sum()), 1)


def setting(review: Review) -> dict[str, Any]:
    """What no answer changes."""
    placed = [file for file in review.map.about.files if file.source.grid.crs]
    outlines = [file.source.grid.footprint(file.window) for file in placed]
    return {
        "name": review.map.stored.out.rpartition("/")[2],
        "candidates": len(review.map.candidates),
        "bounds": shapely.total_bounds(outlines).tolist() if placed else None,
    }


def _asked(review: Review, n: int) -> tuple[pd.Series, Source, shapely.Geometry]:
    """A candidate as an answer would be about it, its imagery, and its place in degrees or in pixels."""
    about, outline = review.map.about, review.inventory.outline_of(review.map.candidates["id"].iloc[n])
    assert outline is not None
    source = about.by_path[outline["source"]].source
    return outline, source, moved(outline["geometry"], source.grid.crs and about.crs, LON_LAT)


def _frame(source: Source, place: shapely.Geometry, zoom: float = 1) -> tuple[Frame, float]:
    """Around a place, and its side in metres."""
    bounds = np.reshape(place.bounds, (2, 2))
    metres = 1 / degrees_a_metre(bounds[0, 1]) if source.grid.crs else source.pixel_m
    side_m = (CONTEXT_SHARE * (np.ptp(bounds, axis=0) * metres).max() + CONTEXT_M) * zoom
    side = int(np.clip(side_m / min(source.pixel_m), PICTURE, 4 * PICTURE))
    return Frame.around(bounds.mean(0), side_m, side, source), side_m


def picture(review: Review, n: int, zoom: float) -> Array:
    _, source, place = _asked(review, n)
    return review.map.about.mosaic.picture(_frame(source, place, zoom)[0])


def card(review: Review, n: int) -> dict[str, Any]:
    """It holds nothing of the model's opinion. Its outline is an SVG path in a square from -1 to 1."""
    outline, source, place = _asked(review, n)
    frame, side_m = _frame(source, place)
    rings = shapely.get_rings(shapely.get_parts(frame.locate(place)))
    points = (2 * shapely.get_coordinates(ring) / frame.side - 1 for ring in rings)
    return {
        "id": outline["id"],
        "area_m2": float(outline["area_m2"]),
        "side_m": side_m,
        "file": review.map.about.by_path[source.path].name,
        "outline": "".join("M" + " ".join(f"{x:.4f},{y:.4f}" for x, y in ring) + "Z" for ring in points),
    }


def screen(review: Review, count: int, purpose: Purpose) -> list[dict[str, Any]]:
    chosen, kept = review.choose(count, purpose), review.inventory.kept
    return [card(review, n) | ({"kept": bool(kept[n])} if purpose == "teach" else {}) for n in chosen]


def shapes(review: Review, box: shapely.Geometry) -> dict[str, Any]:
    """GeoJSON of the candidates in view, and of the user's own outlines and marks."""
    inventory, crs = review.inventory, review.map.about.crs
    left, arrays = inventory.corrected
    view = moved(box, LON_LAT, crs)
    near = np.sort(inventory.candidates.sindex.query(view))
    found = left.iloc[near].assign(kept=inventory.kept[near]).rename(columns={"given": "answer"})
    marks = inventory.corrections[inventory.corrections["answer"] == MISSED]
    own = pd.concat([arrays[~arrays["whole"]], marks]).assign(kept=True, own=True)
    own = own[(own["world"] == EARTH) & own.intersects(view)]
    found = found[(found["world"] == EARTH) & ~found.is_empty & ~found["id"].isin(own["id"])]
    shown = found.sort_values(["kept", "area_m2"], ascending=False).head(SHAPES).assign(own=False)
    both = pd.concat([shown, own], ignore_index=True)[
        ["id", "kept", "answer", "area_m2", "own", "geometry"]
    ]
    return {**both.to_crs(LON_LAT).to_geo_dict(drop_id=True), "left_out": len(found) - len(shown)}
