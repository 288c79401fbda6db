"""What the page shows of a review, as JSON and pictures."""

from typing import Any

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, degrees_a_metre, moved
from pscnn_ray.imagery.mosaic import Frame
from pscnn_ray.method.estimate import FEWEST_CHECKS
from pscnn_ray.review.review import Purpose, Review
from pscnn_ray.review.state import LITTLE, RECENT

PICTURE = 384
CONTEXT_M, CONTEXT_SHARE = 12, 1.2
SHAPES = 1500
"""On the map at once: the largest of those in view."""


def status(review: Review) -> dict[str, Any]:
    state = review.state
    change = state.recent_change
    return (
        state.totals()
        | state.findings()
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


def setting(review: Review) -> dict[str, Any]:
    """What no answer changes."""
    placed = [file for file in review.map.about.files if file.source.grid.crs]
    outlines = [file.source.grid.footprint(file.window) for file in placed]
    return {
        "name": review.map.stored.out.rpartition("/")[2],
        "candidates": len(review.candidates),
        "bounds": shapely.total_bounds(outlines).tolist() if placed else None,
    }


def _frame(review: Review, n: int, zoom: float = 1) -> tuple[Frame, float]:
    """Around a candidate, and its side in metres."""
    source, bounds = review.candidates.sources[n], np.reshape(review.candidates.place(n).bounds, (2, 2))
    metres = 1 / degrees_a_metre(bounds[0, 1]) if source.grid.crs else source.pixel_m
    side_m = (CONTEXT_SHARE * (np.ptp(bounds, axis=0) * metres).max() + CONTEXT_M) * zoom
    side = int(np.clip(side_m / min(source.pixel_m), PICTURE, 4 * PICTURE))
    return Frame.around(bounds.mean(0), side_m, side, source), side_m


def picture(review: Review, n: int, zoom: float) -> Array:
    return review.basis.matcher.mosaic.picture(_frame(review, n, zoom)[0])


def card(review: Review, n: int) -> dict[str, Any]:
    """It holds nothing of the model's opinion. Its outline is an SVG path in a square from -1 to 1."""
    frame, side_m = _frame(review, n)
    rings = shapely.get_rings(shapely.get_parts(frame.locate(review.candidates.place(n))))
    points = (2 * shapely.get_coordinates(ring) / frame.side - 1 for ring in rings)
    return {
        "id": review.candidates.ids[n],
        "area_m2": float(review.candidates.area_m2[n]),
        "side_m": side_m,
        "file": review.map.about.by_path[review.candidates.sources[n].path].name,
        "outline": "".join("M" + " ".join(f"{x:.4f},{y:.4f}" for x, y in ring) + "Z" for ring in points),
    }


def screen(review: Review, count: int, purpose: Purpose) -> list[dict[str, Any]]:
    chosen, kept = review.choose(count, purpose), review.state.kept
    return [card(review, n) | ({"kept": bool(kept[n])} if purpose == "teach" else {}) for n in chosen]


def shapes(review: Review, box: shapely.Geometry) -> dict[str, Any]:
    """GeoJSON of the candidates in view, and of the user's own marks."""
    state, candidates = review.state, review.candidates
    near = np.array(candidates.near(box), int)
    shown = near[np.lexsort((-candidates.area_m2[near], ~state.kept[near]))[:SHAPES]]
    places = moved(candidates.tree.geometries[shown], review.map.about.crs, LON_LAT)
    features = [
        (
            place,
            {
                "id": candidates.ids[n],
                "kept": bool(state.kept[n]),
                "answer": state.given[n],
                "area_m2": candidates.area_m2[n],
            },
        )
        for n, place in zip(shown, places, strict=True)
    ]
    features += [
        (verdict.place, {"id": name, "kept": True, "answer": verdict.answer, "own": True})
        for name, (verdict, source) in (state.answers.missed | state.answers.unfound).items()
        if source.grid.crs and verdict.answer in ("yes", "missed") and box.intersects(verdict.place)
    ]
    return {
        "type": "FeatureCollection",
        "left_out": len(near) - len(shown),
        "features": [
            {"type": "Feature", "geometry": g.__geo_interface__, "properties": p} for g, p in features
        ],
    }
